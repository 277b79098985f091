"""Making cells from a table that has a header.

`records` has already flattened the table's layout. This module groups the records by cell and by
trial, decides whether several rows are the progress of one trial, and refuses a table whose numbers
could be pooled wrongly.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import partial

import numpy as np

from jabc._common.grouping import listed
from jabc._files.csv_parsing import fault, unguard
from jabc.study._importing import curves
from jabc.study._importing.reading import Errors, Reading, assumed, named_function, normal, noted
from jabc.study._importing.records import Context, Record, records_of
from jabc.study._importing.table_finding import Table, dim_in
from jabc.study._planning.cell import Cell, Measure
from jabc.study._suite import suites

_Key = tuple[str, suites.Function, int, str]  # a cell's algorithm, function, dimension and suite
# A cell's records, by trial number or "mean" or "std", and then by the step within the trial.
_Series = dict[int | str, dict[float, Record]]
_GOALS: dict[str, Measure] = {"error": "error", "min": "min", "max": "max"}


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
        if not self.header.numbers:
            raise self._fault("the header lacks error; name its column with --columns error=NAME")
        if "dim" not in self.header.keys and "dim" not in context:
            remedy = 'as in --columns dim=30, or add that column or a title such as "D = 30"'
            raise self._fault(f"the header lacks dim; give it {remedy}")
        self.records, self.skipped_lines = records_of(table, context, reading)
        if not self.records:
            raise self._fault("no results follow the header; is the file cut short?")
        self.numbers = Errors(table.page.where, (r["text"] for r in self.records), table.delimiter)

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
        if "trial" in self.header.keys and not self.table.page.text.endswith(("\n", "\r")):
            self._check_last_cell(groups)
        if self.header.long and not self.header.keys.keys() & {"algorithm", "trial"}:
            self._check_one_algorithm(groups)
        step = self._step(groups)
        cells = [self._cell(key, records, step) for key, records in by_key.items()]

        _, year = named_function(str(self.records[0]["function"])) or (None, None)
        if self.reading.suite is None and "suite" not in self.header.keys and not year:
            cells = noted(cells, assumed(source, cells[0].suite, by_shape=False))
        return noted(cells, self._account(source, step))

    def _fault(self, problem: str, record: Record | None = None) -> ValueError:
        """Make an error that names the record's line or, without a record, the header's."""
        return fault(self.table.page.where, record["line"] if record else self.header.line, problem)

    def _error(self, record: Record, signed: bool = False) -> float:
        return self.numbers.error(record["text"], record["line"], signed)

    def _account(self, source: str, step: str | None) -> str:
        """Say what each column was taken for, so that the user can notice a wrong guess."""
        header, records = self.header, self.records
        used, names = {record["column"] for record in records}, header.names
        keys = {k: i for k, i in header.keys.items() if k != "iteration" or step == k}
        taken = [f"{'milestone' if k == step else k} from {names[i]!r}" for k, i in keys.items()]
        kinds = defaultdict(list)
        for i in sorted(used):
            role, _, gives, _ = header.numbers[i]
            what = {"mean": "means", "std": "deviations"}.get(role, "errors")
            if role == "numbers" and all(r["statistic"] != "error" for r in records):
                what = "means"
            kinds[f"each {gives[0]}'s {what}" if gives else what].append(names[i])
        given = {*keys, *(m.gives[0] for m in header.numbers.values() if m.gives)}
        taken += [f"{k} from {origin}" for k, (_, origin) in self.context.items() if k not in given]
        taken += [f"{what} from {listed(map(repr, headings))}" for what, headings in kinds.items()]
        if step:
            taken.append("each trial's last milestone as its result")
        elif "trial" not in given and records[0]["statistic"] == "error":
            taken.append("each row as a trial")
        text, placed = f"Read {source} with {'; '.join(taken)}.", {*used, *keys.values()}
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

    def _check_last_cell(self, groups: list[list[Record]]) -> None:
        """Refuse a file that stops within a line, if its last cell has fewer trials than the rest.

        A cut within a line can leave a shorter number that is still valid.
        """
        last = self.records[-1]
        count = next(len(records) for records in groups if records[-1] is last)
        least = min((len(records) for records in groups if records[-1] is not last), default=0)
        if count < least:
            problem = f"the file stops after {count} trials, where the rest have {least}"
            raise self._fault(f"{problem}; get it again, or end the line if it is whole", last)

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

        def errors(records: list[Record]) -> list[float]:
            return [self.numbers.real(r["text"], r["line"], "error") for r in records]

        def curve(records: list[Record], key: str) -> list[tuple[float, float]]:
            counts = [self.numbers.integer(r[key], r["line"], key) for r in records]
            return list(zip(counts, errors(records), strict=True))

        # A column that the user has named as nfev is a trial's total, and orders nothing.
        counters = ("iteration",) if "nfev" in columns else ("nfev", "iteration")
        filled = [key for key in counters if all(r.get(key, "").strip() for r in self.records)]
        if "trial" in first:
            return next((key for key in filled if all(_orders(key, g) for g in groups)), None)
        for key in filled:
            trend = curves.trend(curve(records, key) for records in groups)
            if trend == "falling":
                return key
            if trend == "rising" and (key == "iteration" or len(groups[0]) > 2):
                name = self.header.names[self.header.keys[key]]
                problem = f"{name!r} could count one trial's progress, or the rows could be trials"
                remedy = f"say which with --columns milestone={name} or --columns trial=row"
                raise self._fault(f"{problem}; {remedy}")
        if curves.is_curve(map(errors, groups)):
            raise self._fault(curves.CURVE_DOUBT)
        return None

    def _cell(self, key: _Key, records: list[Record], step: str | None) -> Cell:
        """Make one cell from its records: of trials if there are any, and otherwise of a mean."""
        label, function, dim, suite = key
        first, place = records[0], f"{label!r} on {suites.label(function)} at D = {dim}"
        goal = first.get("goal", "").strip().lower() or "error"
        if (measure := _GOALS.get(goal)) is None:
            raise self._fault(f"the goal {goal!r} is not error, min or max; correct it", first)
        signed = measure != "error" or self.reading.subtract_bias
        make = partial(Cell, label, function, dim, suite=suite, measure=measure)
        series = self._series(place, records, step)
        if list(series) == [0] and not ("trial" in first or step or "trial" in self.columns):
            problem = f"this could be the only trial of {place} or a mean"
            remedy = "say which with --columns trial=row or --columns mean=NAME"
            raise self._fault(f"the header lacks trial, so {problem}; {remedy}", first)

        steps = sorted({at for by_step in series.values() for at in by_step})
        lasts = {name: by_step[max(by_step)] for name, by_step in series.items()}
        for name, last in lasts.items() if step in ("milestone", "iteration") else ():
            # Only a trial that has reached the optimum may stop early.
            if steps[-1] not in series[name] and self._error(last, signed) > suites.ZERO_ERROR:
                problem = f"this run of {place} lacks the last milestone; complete it or remove it"
                raise self._fault(problem, last)
        if "std" in series and "mean" not in series:
            raise self._fault(f"{place} has a deviation but no mean; add it", first)
        if not (trials := sorted(name for name in series if isinstance(name, int))):
            errors = np.array([[self._error(lasts["mean"], signed)]])
            deviation = self._error(lasts["std"]) if "std" in lasts else math.nan
            return make(errors, deviation=deviation)

        # The errors before the last are kept only if every trial has all the suite's checkpoints.
        whole = step == "milestone" and all(len(series[trial]) == len(steps) for trial in trials)
        whole &= len(steps) == len(suites.named(suite).checkpoints(dim, 1))
        rows = [[series[t][at] for at in steps] if whole else [lasts[t]] for t in trials]
        errors = np.array([[self._error(record, signed) for record in row] for row in rows])

        def column(key: str, read: Callable[[str, int, str], float]) -> np.ndarray | None:
            if all(row[-1].get(key, "").strip() for row in rows):
                return np.array([read(row[-1][key], row[-1]["line"], key) for row in rows])
            return None

        nfev = column("nfev", self.numbers.integer)
        return make(errors, nfev=nfev, violations=column("violation", self.numbers.real))

    def _series(self, place: str, records: list[Record], step: str | None) -> _Series:
        """Sort a cell's records by trial and step. Trials without numbers are counted in order."""
        series: _Series = defaultdict(dict)
        seen: dict[float, int] = defaultdict(int)
        for record in records:
            line, name, at = record["line"], record["statistic"], 0.0
            if step:
                read = self.numbers.real if step == "milestone" else self.numbers.integer
                at = read(str(record[step]).rstrip("% "), line, step)
            if name == "error" and "trial" in record:
                number = re.sub(r"(?i)^\s*(run|trial)[\s_#-]*", "", record["trial"])
                name = self.numbers.integer(number, line, "trial")
            elif name == "error":
                name, seen[at] = seen[at], seen[at] + 1
            if at in series[name]:
                what = f"the {name}" if isinstance(name, str) else f"trial {name}"
                remedy = "remove one, or give it another number or label"
                if name == "mean":
                    remedy += ", or if the rows are trials name their column with"
                    remedy += " --columns error=NAME"
                raise self._fault(f"{what} of {place} appears twice; {remedy}", record)
            series[name][at] = record
        return series


def _orders(key: str, records: list[Record]) -> bool:
    """Whether a cell's trials have several rows each, which this key tells apart."""
    trials = {record["trial"] for record in records}
    steps = {(record["trial"], record[key]) for record in records}
    return len(steps) == len(records) >= 2 * len(trials)
