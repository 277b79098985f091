"""The inside of one competition file: errors at 11 checkpoints, with a column for each trial."""

import re
from collections import Counter
from itertools import dropwhile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jabc.study._io.sheet import Numbers, Row, fault, is_number, split
from jabc.study._io.text import read_text
from jabc.study._planning.cell import CHECKPOINT_PERCENTS, ZERO_ERROR

_CHECKPOINTS = len(CHECKPOINT_PERCENTS)
# These stand where a number should, so their row is damaged data and not a note to skip.
_NO_VALUE = re.compile(r"\s*(-?nan|#?n/?a|#[\w/]+[!?])\s*", re.IGNORECASE)
_COMMENT = re.compile(rf"(?!{_NO_VALUE.pattern}$)#", re.IGNORECASE)
_SUMMARY = re.compile(r"\s*(mean|median|average|avg|std|stdev|sd|total):?\s*", re.IGNORECASE)


class ErrorTable(NamedTuple):
    errors: np.ndarray  # (trials, 11)
    max_evals: int | None  # if the checkpoints are labelled with evaluation counts
    last_line: int
    transposed: bool


def write_table(errors: np.ndarray) -> str:
    # Seventeen digits give back the same float64.
    return "".join(" ".join(f"{error:.16e}" for error in row) + "\n" for row in errors.T)


def read_table(path: Path, *, upright: bool = False) -> ErrorTable:
    """Read a file that may be transposed, unless it is known to be `upright`."""
    text = read_text(path, errors="surrogateescape")
    delimiter = _delimiter(text)
    rows = _body(path, split(path, text, delimiter))
    if not text[-1].isspace():
        _check_last_number(path, rows)
    fields = [field for row in rows for field in row.fields]
    if delimiter == "," and len(fields) == 2 * len(rows) and not any("." in f for f in fields):
        problem = "the comma could part two trials or mark decimals; write decimals with '.'"
        raise fault(path, rows[0].line, problem)
    numbers = Numbers(path, fields, delimiter)
    table = np.array([[numbers.error(field, row.line) for field in row.fields] for row in rows])

    readings = [
        reading
        for transposed in ((False,) if upright else (False, True))
        if (reading := _reading(table, transposed, rows[-1].line))
    ]
    if not readings:
        problem = f"the table ends at {len(rows)} by {table.shape[1]} numbers"
        raise fault(path, rows[-1].line, f"{problem}; it needs a row for each of 11 checkpoints")
    # The best error so far never rises, which tells which way a square table lies.
    falling = [r for r in readings if not _rises(r.errors[:, :-1], r.errors[:, 1:]).any()]
    readings = falling or readings
    if not np.array_equal(readings[0].errors, readings[-1].errors):
        problem = "this square table could lie either way"
        raise fault(path, rows[0].line, f"{problem}; label each checkpoint with its evaluations")
    errors = readings[0].errors
    if (risen := np.flatnonzero(_rises(errors[:, 0], errors[:, -1]))).size:
        line = rows[risen[0] - len(errors) if readings[0].transposed else -1].line
        problem = f"trial {risen[0] + 1} ends with a larger error than it had at 1% of the budget"
        raise fault(path, line, f"{problem}; give the best error so far, from 1% to 100%")
    return readings[0]


def _delimiter(text: str) -> str:
    # The line with the most digits is data, whatever a title may hold.
    line = max(text.split("\n"), key=lambda line: len(re.findall(r"\d", line))).strip()
    if ";" in line:
        return ";"
    if "|" in line:
        return "|"
    if re.search(r"\d\"?\s+\"?[-+−.\d]", line) or "," not in line:
        return "\t" if "\t" in line and "\t\t" not in line and " " not in line else " "
    return ","


def _body(path: Path, rows: list[Row]) -> list[Row]:
    """The rows of numbers, without the titles, notes and labels around them."""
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
    fields = [field for field in row.fields if field.strip()]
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
    runs = ([str(first + n) for n in range(len(fields))] for first in (0, 1))
    return len(fields) > 1 and [field.strip() for field in fields] in runs


def _check_last_number(path: Path, rows: list[Row]) -> None:
    """Catch a cut that leaves a shorter number, where all the others have one format."""
    *others, last = (
        re.sub(r"\d", "0", field.strip()).replace("-", "+").lstrip("+")
        for row in rows
        for field in row.fields
    )
    if len(set(others)) == 1 and others[0] != last and others[0].startswith(last):
        problem = f"the file stops inside the number {rows[-1].fields[-1]}"
        raise fault(path, rows[-1].line, f"{problem}; get it again, or end the line if it is whole")


def _reading(table: np.ndarray, transposed: bool, last_line: int) -> ErrorTable | None:
    """The table read one way, without a numeric label for each checkpoint or trial."""
    errors, max_evals = table if transposed else table.T, None
    if errors.shape[1] == _CHECKPOINTS + 1 and _is_index(errors[:, 0]):
        errors = errors[:, 1:]
    if errors.shape[1] != _CHECKPOINTS:
        return None
    if len(errors) > 1:
        head = errors[0]
        if 0 < head[-1] < np.inf and np.allclose(100 * head / head[-1], CHECKPOINT_PERCENTS):
            errors, max_evals = errors[1:], int(head[-1]) if head[-1] > 100 else None
        elif _is_index(head):
            errors = errors[1:]
    return ErrorTable(errors, max_evals, last_line, transposed)


def _is_index(values: np.ndarray) -> bool:
    return len(values) > 1 and values[0] in (0, 1) and bool((values[1:] == values[:-1] + 1).all())


def _rises(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    return after > before + ZERO_ERROR
