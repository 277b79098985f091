"""Making cells from a table that has a header.

`records` has already flattened the table's layout. This module groups the records by cell and by
trial, decides whether several rows are the progress of one trial, and refuses a table whose numbers
could be pooled wrongly.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import partial
from itertools import accumulate
from operator import itemgetter

import numpy as np

from jabc._common.grouping import listed
from jabc._files.csv_parsing import CUT, Row, fault, is_cut_row, split, unguard
from jabc.study._importing import curves
from jabc.study._importing.headings import dim_in
from jabc.study._importing.reading import Errors, Reading, assumed, named_function, normal, noted
from jabc.study._importing.records import Context, Record, records_of
from jabc.study._importing.table_finding import Table
from jabc.study._planning.cell import Cell, Measure
from jabc.study._suite import suites

_Key = tuple[str, suites.Function, int, str]  # a cell's algorithm, function, dimension and suite
# A cell's records, by trial number or "mean" or "std", each in the order of its steps.
_Logs = dict[int | str, list[Record]]
_PLURALS = {"error": "errors", "mean": "means", "std": "deviations"}
_GOALS: dict[str, Measure] = {"": "error", "error": "error", "min": "min", "max": "max"}


def read_table(table: Table, source: str, context: Context, reading: Reading) -> list[Cell]:
    """Make the cells of one table, each with a remark that says how the table was read.

    `context` has the keys that the file's name gives. The sheet's name overrides those, a title
    overrides the sheet's name, and the user's `--columns` overrides them all.
    """
    for origin, text in (("the sheet's name", table.page.name), ("a title", table.titles)):
        context = context | ({"dim": (dim, origin)} if (dim := dim_in(text)) else {})
    context = context | {key: (n, "--columns") for key, n in reading.columns.constants.items()}
    return _TableReader(table, context, reading).cells(source)


class _TableReader:
    """Holds one table's records while they are grouped, checked and made into cells."""

    def __init__(self, table: Table, context: Context, reading: Reading) -> None:
        self.table, self.header, self.context, self.reading = table, table.header, context, reading
        self.columns = reading.columns
        self.columns.met(self.header.names)
        if self.header.doubt:
            raise self._fault(self.header.doubt)
        if not self.header.numbers:
            raise self._fault("the header lacks error; name its column with --columns error=NAME")
        headed = all("dim" in meaning.gives for meaning in self.header.numbers.values())
        if not (headed or "dim" in self.header.keys or "dim" in context):
            remedy = 'as in --columns dim=30, or add that column or a title such as "D = 30"'
            raise self._fault(f"the header lacks dim; give it {remedy}")
        self.records, self.skipped_lines = records_of(table, context, reading)
        if not self.records:
            raise self._fault("no results of a numbered function follow; is the file cut short?")
        if not (page := table.page).text.endswith(("\n", "\r")):
            lines = {record["line"] for record in self.records} - {self.header.line}
            rows = split(page.where, page.text, table.delimiter, trim=False)
            results = [row for row in rows if row.line in lines]
            if rows[-1].line in lines and (
                is_cut_row(results, len(self.header.names)) or self._may_lack_violation(results)
            ):
                raise self._fault(CUT, self.records[-1])
        self.numbers = Errors(table.page.where, (r["text"] for r in self.records), table.delimiter)

    def _may_lack_violation(self, rows: list[Row]) -> bool:
        """Whether the unended last row of one of our exports may have lost part of its violation.

        No format would show that. A blank one is whole if the trial before it has none either.
        """
        first = rows[-1].field(self.header.keys.get("trial")) == "0"
        doubtful = first or any(row.field(-1) for row in rows[-2:])
        return doubtful and self.header.names[-2:] == ["goal", "violation"]

    def cells(self, source: str) -> list[Cell]:
        keys: dict[tuple[object, ...], _Key] = {}  # Parsing is slow, so each spelling is kept.
        by_key = defaultdict(list)
        for record in self.records:
            spelled = tuple(map(record.get, ("algorithm", "function", "dim", "suite")))
            keys[spelled] = keys.get(spelled) or self._key(record)
            by_key[keys[spelled]].append(record)
        if len(names := {suite for *_, suite in by_key}) > 1:
            problem = f"it holds the suites {' and '.join(sorted(names))}, which cannot be compared"
            raise self._fault(f"{problem}; save each in a file of its own")
        groups = list(by_key.values())
        if self.header.long and not self.header.keys.keys() & {"algorithm", "trial"}:
            self._check_one_algorithm(groups)
        step = self._step(groups)
        cells = [self._cell(key, records, step) for key, records in by_key.items()]

        _, year = named_function(str(self.records[0]["function"])) or (None, None)
        if not (self.reading.suite or self.records[0].get("suite") or year):
            cells = noted(cells, assumed(source, cells[0].suite, by_shape=False))
        return noted(cells, self._account(source, step))

    def _fault(self, problem: str, record: Record | None = None) -> ValueError:
        """Make an error that names the record's line or, without a record, the header's."""
        return fault(self.table.page.where, record["line"] if record else self.header.line, problem)

    def _error(self, record: Record, signed: bool = False) -> float:
        return self.numbers.error(record["text"], record["line"], signed)

    def _merit(self, record: Record) -> tuple[float, float]:
        """A key that sorts a trial's rows from the best: by any violation, and then by value."""
        violation = record.get("violation", "").strip() or "0"
        value = self._error(record, signed=True) * (-1 if _goal(record) == "max" else 1)
        return self.numbers.real(violation, record["line"], "violation"), value

    def _at(self, record: Record, step: str | None) -> float:
        """How far a row's trial has come."""
        read = self.numbers.real if step == "milestone" else self.numbers.integer
        return read(str(record[step]).rstrip("% "), record["line"], step) if step else 0

    def _account(self, source: str, step: str | None) -> str:
        """Say what each column was taken for, so that the user can notice a wrong guess."""
        header, records = self.header, self.records
        names, uses = header.names, sorted({(r["column"], r["statistic"]) for r in records})
        keys = {k: i for k, i in header.keys.items() if k != "iteration" or step == k}
        taken = [f"{'milestone' if k == step else k} from {names[i]!r}" for k, i in keys.items()]
        kinds = defaultdict(list)
        for i, statistic in uses:
            whose = " and ".join(header.numbers[i].gives)
            kinds[f"each {whose}'s " * bool(whose) + _PLURALS[statistic]].append(names[i])
        given = {*keys, *(key for m in header.numbers.values() for key in m.gives)}
        taken += [f"{k} from {origin}" for k, (_, origin) in self.context.items() if k not in given]
        taken += [f"{what} from {listed(map(repr, headings))}" for what, headings in kinds.items()]
        if step:
            taken.append("each trial's best up to its last milestone as its result")
        elif "trial" not in given and records[0]["statistic"] == "error":
            taken.append("each row as a trial")
        text, placed = f"Read {source} with {'; '.join(taken)}.", {*dict(uses), *keys.values()}
        if skipped := [repr(name) for i, name in enumerate(names) if name and i not in placed]:
            text += f" Skipped the columns {listed(skipped, 20)}."
        lines = listed(map(str, self.skipped_lines))
        return text + (f" Skipped the lines {lines}." if lines else "")

    def _key(self, record: Record) -> _Key:
        """Parse and check the fields that say which cell a record belongs to."""
        line, label, reading = record["line"], normal(unguard(record["algorithm"])), self.reading
        if not label:
            raise self._fault("the algorithm is blank; name it on every row", record)
        if re.search("[\udc80-\udcff]", label):  # These stand for bytes that could not be decoded.
            problem = "the algorithm's name is not valid UTF-8; save the file as UTF-8"
            raise self._fault(problem, record)
        text = str(record["function"]).strip()
        number, year = named_function(text) or (None, None)
        try:
            if stated := record.get("suite", "").strip():
                reading = reading.in_suite(stated)
            elif year and reading.name != suites.USER_SUITE:
                reading = reading.in_year(year)
        except ValueError as error:
            raise self._fault(str(error), record) from None
        dim = dim_in(str(record["dim"])) or self.numbers.integer(str(record["dim"]), line, "dim")
        if reading.name == suites.USER_SUITE:
            return label, normal(unguard(str(record["function"]))), dim, reading.name
        function = self.numbers.integer(text, line, "function") if number is None else number
        if why := reading.why_missing(function, dim):
            raise self._fault(why, record)
        return label, reading.number(function), dim, reading.name

    def _check_one_algorithm(self, groups: list[list[Record]]) -> None:
        """Refuse a table in which a column that we did not recognise could name the algorithms.

        When the trials have no numbers, nothing else would show that two algorithms were pooled.
        """
        header, rows = self.header, {row.line: row for row in self.table.rows}
        placed = {*header.keys.values(), *header.numbers, *self.columns.skipped(header.names)}
        for place, name in enumerate(header.names):
            for records in () if place in placed else groups:
                fields = (rows[record["line"]].field(place).strip() for record in records)
                labels = Counter(field for field in fields if field[:1].isalpha())
                if len(labels) > 1 and min(labels.values()) > 1:
                    problem = f"{name!r} could name the algorithms, or all the rows could be of one"
                    remedy = f"say which with --columns algorithm={name} or --columns skip={name}"
                    raise self._fault(f"{problem}; {remedy}")

    def _step(self, groups: list[list[Record]]) -> str | None:
        """Find the key that orders the rows of a trial. It is None if each trial has one row."""
        first, columns = self.records[0], self.columns
        if "milestone" in first or columns.counts_rows("milestone"):
            return "milestone" if "milestone" in first else "line"
        if first["statistic"] != "error" or columns.counts_rows("trial"):
            return None

        # A column that the user has named as nfev is a trial's total, and orders nothing.
        counters = ("iteration",) if "nfev" in columns.roles else ("nfev", "iteration")
        filled = [key for key in counters if all(r.get(key, "").strip() for r in self.records)]
        if "trial" in first:
            return next((key for key in filled if all(_orders(key, g) for g in groups)), None)
        merits = [[self._merit(record)[1] for record in records] for records in groups]
        for key in filled:
            steps = [[self._at(record, key) for record in records] for records in groups]
            trends = set(map(curves.trend, steps, merits))
            if trends == {"falling"}:
                return key
            ordered = trends <= {"falling", "rising"} and (key == "iteration" or len(steps[0]) > 2)
            if ordered or any(map(curves.differ_in_length, steps, merits)):
                name = self.header.names[self.header.keys[key]]
                problem = f"{name!r} could count one trial's progress, or the rows could be trials"
                remedy = f"say which with --columns milestone={name} or --columns trial=row"
                raise self._fault(f"{problem}; {remedy}")
        if curves.is_curve(merits):
            raise self._fault(curves.CURVE_DOUBT)
        return None

    def _cell(self, key: _Key, records: list[Record], step: str | None) -> Cell:
        """Make one cell from its records: of trials if there are any, and otherwise of a mean."""
        label, function, dim, suite = key
        first, place = records[0], f"{label!r} on {suites.label(function)} at D = {dim}"
        if (measure := _GOALS.get(goal := _goal(first))) is None:
            raise self._fault(f"the goal {goal!r} is not error, min or max; correct it", first)
        signed = measure != "error" or self.reading.subtract_bias
        make = partial(Cell, label, function, dim, suite=suite, measure=measure)
        logs = self._logs(place, records, step)
        if list(logs) == [0] and not ("trial" in first or step or "trial" in self.columns.roles):
            problem = f"this could be the only trial of {place} or a mean"
            remedy = "say which with --columns trial=row or --columns mean=NAME"
            raise self._fault(f"the header lacks trial, so {problem}; {remedy}", first)
        if "std" in logs and "mean" not in logs:
            raise self._fault(f"{place} has a deviation but no mean; add it", first)
        trials = sorted(name for name in logs if isinstance(name, int))
        rows = [logs[trial] for trial in trials] or [logs["mean"]]
        # A log may hold every point, or end with a bad one, so each row gives way to the best yet.
        bests = [list(accumulate(log, partial(min, key=itemgetter("merit")))) for log in rows]
        steps = sorted({record["at"] for record in records})
        for log, best in zip(rows, bests, strict=True):
            # Only a trial that has reached the optimum may stop early.
            solved = measure == "error" and self._error(best[-1], signed) <= suites.ZERO_ERROR
            if step in ("milestone", "iteration") and log[-1]["at"] < steps[-1] and not solved:
                problem = f"this run of {place} lacks the last milestone; complete it or remove it"
                raise self._fault(problem, log[-1])
            # Means that rise do not give the mean of the trials' bests. Trials that never improve
            # were probably maximized.
            worse = best[-1]["merit"] != log[-1]["merit"]
            if worse and (not trials or all(b[-1] is b[0] for b in bests)):
                remedy = "give the best error so far, or a column goal with max if it is maximized"
                raise self._fault(f"{place} ends with a larger error; {remedy}", log[-1])

        # The errors before the last are kept only if every trial has all the suite's checkpoints.
        whole = trials and step == "milestone" and all(len(log) == len(steps) for log in rows)
        start = 0 if whole and len(steps) == len(suites.named(suite).checkpoints(dim, 1)) else -1
        errors = np.array([[self._error(row, signed) for row in best[start:]] for best in bests])
        if not trials:
            return make(errors, deviation=self._error(logs["std"][-1]) if "std" in logs else np.nan)

        def last(key: str, of: list[list[Record]], read: Callable) -> np.ndarray | None:
            filled = all(log[-1].get(key, "").strip() for log in of)
            return np.array([read(r[key], r["line"], key) for *_, r in of]) if filled else None

        nfev = last("nfev", rows, self.numbers.integer)
        return make(errors, nfev=nfev, violations=last("violation", bests, self.numbers.real))

    def _logs(self, place: str, records: list[Record], step: str | None) -> _Logs:
        """Sort a cell's records by trial and step. Trials without numbers are counted in order."""
        for record in records:
            record |= {"at": self._at(record, step), "merit": step and self._merit(record)}
        unnumbered = [r["at"] for r in records if r["statistic"] == "error" and "trial" not in r]
        if len(order := curves.trials_in_order(unnumbered)) < len(unnumbered):
            problem = f"the rows of {place} are out of order, and so show no best error so far"
            raise self._fault(f"{problem}; add a column trial", records[0])
        series, counted = defaultdict[int | str, dict[float, Record]](dict), iter(order)
        for record in records:
            name, at = record["statistic"], record["at"]
            if name == "error" and "trial" in record:
                number = re.sub(r"(?i)^\s*(run|trial)[\s_#-]*", "", record["trial"])
                name = self.numbers.integer(number, record["line"], "trial")
            elif name == "error":
                name = next(counted)
            if at in series[name]:
                what = f"the {name}" if isinstance(name, str) else f"trial {name}"
                remedy = "remove one, or give it another number or label"
                if name == "mean":
                    remedy += ", or if the rows are trials name their column with"
                    remedy += " --columns error=NAME"
                raise self._fault(f"{what} of {place} appears twice; {remedy}", record)
            series[name][at] = record
        return {name: [log[at] for at in sorted(log)] for name, log in series.items()}


def _goal(record: Record) -> str:
    return record.get("goal", "").strip().lower()


def _orders(key: str, records: list[Record]) -> bool:
    """Whether a cell's trials have several rows each, which this key tells apart."""
    trials = {record["trial"] for record in records}
    steps = {(record["trial"], record[key]) for record in records}
    return len(steps) == len(records) >= 2 * len(trials)
