"""Reading one competition file, which is a matrix of errors by checkpoint and trial.

The rules ask for a row for each checkpoint and a column for each trial, but entrants also transpose
the matrix, and add labels, titles and counts of evaluations. We try each way to read it, and keep
the one that has a suite's number of checkpoints and whose errors never rise.
"""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import dropwhile
from typing import NamedTuple

import numpy as np

from jabc._files.csv_parsing import CUT, Row, fault, is_cut_number, is_number, sniff
from jabc.study._importing import curves
from jabc.study._importing.reading import DENSE_CHECKPOINTS, RENUMBERED, Errors, Reading
from jabc.study._importing.workbook import Page
from jabc.study._suite import suites
from jabc.study._suite.suites import COMPETITIONS, ZERO_ERROR

_ANY_DIM = 10  # The number of a suite's checkpoints does not depend on the dimension.
# These stand where a number should, so their row is damaged data and not a note to skip.
_NO_VALUE = re.compile(r"\s*(-?nan|#?n/?a|#[\w/]+[!?])\s*", re.IGNORECASE)
_COMMENT = re.compile(rf"(?!{_NO_VALUE.pattern}$)#", re.IGNORECASE)
_SUMMARY = re.compile(r"\s*(mean|median|average|avg|std|stdev|sd|total):?\s*", re.IGNORECASE)
_TRIAL_NUMBER = re.compile(r"\b(run|trial)[ \t,;|#]+(\d+:?)(?=[\s,;|])", re.IGNORECASE)
_TRIAL_LABEL = re.compile(r"\s*(run|trial)[\s_#-]*\d*:?\s*", re.IGNORECASE)


class Matrix(NamedTuple):
    """One way to read a file's numbers as trials and checkpoints."""

    errors: np.ndarray  # (trials, checkpoints), or (trials, 1) for final errors alone
    suites: tuple[str, ...]  # those with this number of checkpoints; none for final errors
    max_evals: int | None = None  # if the checkpoints are labelled with evaluation counts
    nfev: np.ndarray | None = None
    last_line: int = 0
    transposed: bool = False

    @property
    def account(self) -> str:
        """Say what the rows and columns were taken for, for a remark to the user."""
        if not self.suites:
            return "each number as a trial's final error" if len(self.errors) > 1 else "one trial"
        trial, checkpoint = ("row", "column") if self.transposed else ("column", "row")
        text = f"a {trial} for each trial, and its best error up to each {checkpoint}'s checkpoint"
        text += f"; the last {checkpoint} as the evaluations used" * (self.nfev is not None)
        return text + f"; one {trial} as the checkpoints' evaluations" * bool(self.max_evals)


def read_matrix(page: Page, reading: Reading, *, upright: bool = False) -> Matrix:
    """Read a file that may be transposed, unless it is known to be `upright`."""
    path, text = page.where, page.text
    # In "Run 1 0.25", the 1 is part of the label.
    if len(_TRIAL_NUMBER.findall(text)) > 1:
        text = _TRIAL_NUMBER.sub(r"\1_\2", text)
    delimiter, rows = next(sniff(path, text, page.delimiter))
    rows = _body(path, rows)
    fields = [field for row in rows for field in row.fields]
    stops_in_a_number = not text[-1].isspace()
    if stops_in_a_number and is_cut_number(fields):
        raise fault(path, rows[-1].line, CUT)
    if delimiter == "," and len(fields) == 2 * len(rows) and not any("." in f for f in fields):
        problem = "the comma could part two trials or mark decimals; write decimals with '.'"
        raise fault(path, rows[0].line, problem)
    numbers, signed = Errors(path, fields, delimiter), reading.subtract_bias
    table = np.array([[numbers.error(f, row.line, signed) for f in row.fields] for row in rows])

    found = [
        matrix._replace(last_line=rows[-1].line, transposed=transposed)
        for transposed in ((False,) if upright else (False, True))
        for matrix in _readings(table if transposed else table.T, reading)
    ]
    # The best error so far never rises, which tells which way a table lies.
    falling = [m for m in found if not _rises(m.errors[:, :-1], m.errors[:, 1:]).any()]
    # A lone row or column is one trial's checkpoints, or every trial's final error.
    if 1 in table.shape and not upright:
        falling = [m for m in falling if reading.name in m.suites and m.nfev is None]
        if not falling or (table.size != 11 and np.ptp(table) == 0):
            return Matrix(_finals(path, table.reshape(-1, 1), reading), (), last_line=rows[-1].line)
    fitting = [m for m in falling if reading.suite is None or reading.name in m.suites]
    if not falling:  # Errors that rise are accepted only in the suite's exact shape.
        fitting = [m for m in found if reading.name in m.suites and m.nfev is None]
    if not fitting:
        raise fault(path, rows[-1].line, _misfit(table, falling, reading))
    # Prefer the competitions' layout: a column for each trial, and one of their counts of trials.
    upright_fits = [m for m in fitting if m.nfev is None and not m.transposed]
    fitting = [m for m in upright_fits if len(m.errors) in (25, 30, 51)] or fitting
    if not np.array_equal(fitting[0].errors, fitting[-1].errors):
        both = " or ".join("{} trials by {} checkpoints".format(*m.errors.shape) for m in fitting)
        remedy = "label each checkpoint with its evaluations"
        remedy += "" if reading.suite else ", or give --suite"
        raise fault(path, rows[0].line, f"this table could lie either way, as {both}; {remedy}")
    matrix, errors = fitting[0], fitting[0].errors
    if (risen := np.flatnonzero(_rises(errors[:, 0], errors[:, -1]))).size:
        line = rows[risen[0] - len(errors) if matrix.transposed else -1].line
        problem = f"trial {risen[0] + 1} ends with a larger error than it had at first"
        raise fault(path, line, f"{problem}; give the best error so far, from first to last")
    if stops_in_a_number and matrix.nfev is not None:
        # A count that has lost a digit is far below those of the trials that ended as it did.
        solved = errors[:, -1] <= ZERO_ERROR
        if 5 * matrix.nfev[-1] < min(matrix.nfev[:-1][solved[:-1] == solved[-1]], default=0):
            raise fault(path, rows[-1].line, CUT)
    best = np.minimum.accumulate(errors, axis=1)
    if best.shape[1] == DENSE_CHECKPOINTS:
        kept = suites.named(reading.name).checkpoints(_ANY_DIM, DENSE_CHECKPOINTS)
        best = best[:, np.array(kept) - 1]
    return matrix._replace(errors=best)


def _finals(path: str, errors: np.ndarray, reading: Reading) -> np.ndarray:
    """Take a lone row or column for final errors, unless it is the progress of one trial."""
    if reading.columns.counts_rows("milestone"):
        return errors.min(keepdims=True)
    if curves.is_curve([errors.ravel().tolist()]) and not reading.columns.counts_rows("trial"):
        raise fault(path, 1, curves.CURVE_DOUBT)
    return errors


def _readings(lying: np.ndarray, reading: Reading) -> Iterator[Matrix]:
    """Yield a reading for each suite whose checkpoints fit the columns, with rows as trials.

    Numbers that are not errors are set aside: a first column that numbers the trials, a last column
    of the evaluations used, and a first or last row that labels the checkpoints.
    """
    layouts: dict[int, list[str]] = {}
    for name, suite in COMPETITIONS.items():
        layouts.setdefault(len(suite.checkpoints(_ANY_DIM, 1)), []).append(name)
    if reading.suite == RENUMBERED:
        layouts[DENSE_CHECKPOINTS] = [reading.name]
    numbered = _counts_up([f"{number:.17g}" for number in lying[:, 0]])
    for count, names in layouts.items():
        errors, nfev, max_evals = lying, None, None
        if errors.shape[1] in (count + 1, count + 2) and numbered:
            errors = errors[:, 1:]
        if errors.shape[1] == count + 1 and _are_counts(errors[:, -1]):
            errors, nfev = errors[:, :-1], errors[:, -1].astype(np.int64)
        if errors.shape[1] != count:
            continue
        for end, rest in ((0, slice(1, None)), (-1, slice(-1))):
            # A "trial" that rises all the way is really the checkpoints' labels.
            labels, rising = errors[end], np.diff(errors).min(axis=1) > 0
            if len(errors) > 1 and rising[end] and rising.sum() == 1:
                counted = labels[-1] > max(100, count) and np.isfinite(labels[-1])
                errors, nfev = errors[rest], None if nfev is None else nfev[rest]
                max_evals = int(labels[-1]) if counted else max_evals
        yield Matrix(errors, tuple(names), max_evals, nfev)


def _misfit(table: np.ndarray, falling: list[Matrix], reading: Reading) -> str:
    """Explain that a matrix does not have the suite's shape, and name any suite that it fits."""
    count = str(len(suites.named(reading.name).checkpoints(_ANY_DIM, 1)))
    count += f" or {DENSE_CHECKPOINTS:,}" * (reading.suite == RENUMBERED)
    others = [name for matrix in falling for name in matrix.suites]
    others += [RENUMBERED] * bool({DENSE_CHECKPOINTS, DENSE_CHECKPOINTS + 1} & set(table.shape))
    others = [name for name in others if name not in (reading.name, reading.suite)]
    remedy = f", or give --suite {' or '.join(others)}, whose shape it has" if others else ""
    problem = f"the table ends at {len(table)} by {table.shape[1]} numbers"
    return f"{problem}; it needs a row for each of {count} checkpoints{remedy}"


def _are_counts(values: np.ndarray) -> bool:
    """Whether the values could be counts of evaluations."""
    return bool(((values >= 0) & (values < 2**62) & (values == np.floor(values))).all())


def _body(path: str, rows: list[Row]) -> list[Row]:
    """Keep the rows of numbers, without the titles, notes and labels around them."""
    rows = [row for row in rows if not _COMMENT.match(row.fields[0])]
    widths = Counter(len(row.fields) for row in rows if _holds_numbers(row))
    if not widths:
        raise fault(path, 1, "there is no table of numbers; is the file empty or cut short?")
    width = widths.most_common(1)[0][0]
    for line, fields in rows:
        if len(fields) >= width - 1 > 9 and any(map(_SUMMARY.fullmatch, fields)):
            raise fault(path, line, "a summary would be read as a trial; leave only the trials")

    def is_title(row: Row) -> bool:
        worded = not all(map(is_number, row.fields))
        return not _holds_numbers(row) or (worded and 2 * len(row.fields) < width)

    rows = list(dropwhile(is_title, rows))
    while not _holds_numbers(rows[-1]):
        rows.pop()
    while _has_labels(rows):
        # A header that numbers the columns may have no label of its own.
        rows = [
            Row(line, fields if place == 0 and is_number(fields[0]) else fields[1:])
            for place, (line, fields) in enumerate(rows)
        ]
        width -= 1
    if len(rows[0].fields) >= width - 1 and _counts_up(list(filter(is_number, rows[0].fields))):
        rows = rows[1:] or rows
    for row in rows:
        if len(row.fields) != width:
            problem = f"there are {len(row.fields)} values where other rows have {width}"
            raise fault(path, row.line, f"{problem}; is the file cut short or damaged?")
    return rows


def _holds_numbers(row: Row) -> bool:
    """Whether a row is data: most of its fields are numbers, or it is like "Run 1: 0.25"."""
    fields = [field for field in row.fields if field.strip()]
    if len(fields) == 2 and is_number(fields[1]) and _TRIAL_LABEL.fullmatch(fields[0]):
        return True
    return 2 * sum(is_number(f) or bool(_NO_VALUE.fullmatch(f)) for f in fields) > len(fields)


def _has_labels(rows: list[Row]) -> bool:
    """Whether the first column is text, or numbers the rows under a heading."""
    if any(len(row.fields) < 2 for row in rows):
        return False
    corner, *below = (row.fields[0] for row in rows)
    if any(map(_NO_VALUE.fullmatch, below)):
        return False
    if below and not any(map(is_number, below)):
        return True
    return not is_number(corner) and _counts_up(below)


def _counts_up(fields: list[str]) -> bool:
    """Whether the fields are 0, 1, 2 and so on, or 1, 2, 3 and so on."""
    runs = ([str(first + n) for n in range(len(fields))] for first in (0, 1))
    return len(fields) > 1 and [field.strip() for field in fields] in runs


def _rises(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    return after > before + ZERO_ERROR
