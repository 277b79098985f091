"""A table with a header, long or wide, of trials or of means, as cells."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jabc._files.csv_parsing import fault, unguard
from jabc.study._importing import progress
from jabc.study._importing.header import Header
from jabc.study._importing.reading import Errors, Reading, assumed, listed, named_function, normal
from jabc.study._importing.records import Context, Record, records_of
from jabc.study._importing.table_finding import Table, dim_in
from jabc.study._importing.workbook import Page
from jabc.study._planning.cell import Cell, Measure
from jabc.study._suite import suites

_Key = tuple[str, suites.Function, int, str]  # a cell's algorithm, function, dimension and suite
_GOALS: dict[str, Measure] = {"error": "error", "min": "min", "max": "max"}


def read_table(
    page: Page, table: Table, source: str, context: Context, reading: Reading
) -> list[Cell]:
    """`context` has the keys that the file's name gives. The user and any titles go first."""
    where, header = page.where, table.header
    for origin, text in (("the sheet's name", page.name), ("a title", table.titles)):
        context = context | ({"dim": (dim, origin)} if (dim := dim_in(text)) else {})
    context = context | {key: (n, "--columns") for key, n in reading.columns.constants.items()}
    if not header.numbers:
        raise fault(
            where, header.line, "the header lacks error; name its column with --columns error=NAME"
        )
    if "dim" not in header.keys and "dim" not in context:
        remedy = 'give it as in --columns dim=30, or add that column or a title such as "D = 30"'
        raise fault(where, header.line, f"the header lacks dim; {remedy}")
    records, skipped_lines = records_of(where, table, context, reading)
    if not records:
        raise fault(where, header.line, "no results follow the header; is the file cut short?")
    numbers = Errors(where, (record["text"] for record in records), table.delimiter)

    groups: dict[_Key, list[Record]] = defaultdict(list)
    keys: dict[tuple[object, ...], _Key] = {}
    for record in records:
        spelled = tuple(record.get(key) for key in ("algorithm", "function", "dim", "suite"))
        if spelled not in keys:
            keys[spelled] = _key(where, record, numbers, reading)
        groups[keys[spelled]].append(record)
    if len(names := {suite for *_, suite in groups}) > 1:
        problem = f"it holds the suites {' and '.join(sorted(names))}, which cannot be compared"
        raise fault(where, header.line, f"{problem}; save each in a file of its own")
    if "trial" in header.keys and not page.text.endswith(("\n", "\r")):
        _check_last_cell(where, list(groups.values()), records[-1])
    if header.long and not header.keys.keys() & {"algorithm", "trial"}:
        _check_one_algorithm(where, table, list(groups.values()), reading)
    step = _step(where, header, list(groups.values()), numbers, reading)
    cells = [_cell(where, key, own, step, numbers, reading) for key, own in groups.items()]

    remarks = [_account(source, header, context, records, step, skipped_lines)]
    named = "suite" in header.keys or (named_function(str(records[0]["function"])) or (0, None))[1]
    if reading.suite is None and not named:
        remarks.insert(0, assumed(source, cells[0].suite, False))
    return [replace(cell, remarks=tuple(remarks)) for cell in cells]


def _account(
    source: str,
    header: Header,
    context: Context,
    records: list[Record],
    step: str | None,
    lines: list[int],
) -> str:
    """What each column was taken for."""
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
    taken += [f"{key} from {origin}" for key, (_, origin) in context.items() if key not in given]
    taken += [f"{what} from {listed(map(repr, headings))}" for what, headings in kinds.items()]
    if step:
        taken.append("each trial's last milestone as its result")
    elif "trial" not in given and records[0]["statistic"] == "error":
        taken.append("each row as a trial")
    text = f"Read {source} with {'; '.join(taken)}."
    if skipped := [repr(n) for i, n in enumerate(names) if n and i not in {*used, *keys.values()}]:
        text += f" Skipped the columns {listed(skipped, 20)}."
    return text + (f" Skipped the lines {listed(map(str, lines))}." if lines else "")


def _key(where: str, record: Record, numbers: Errors, reading: Reading) -> _Key:
    line, label = record["line"], normal(unguard(record["algorithm"]))
    if not label:
        raise fault(where, line, "the algorithm is blank; name it on every row")
    if re.search("[\udc80-\udcff]", label):
        raise fault(where, line, "the algorithm's name is not valid UTF-8; save the file as UTF-8")
    text = str(record["function"]).strip()
    number, year = named_function(text) or (None, None)
    try:
        if stated := record.get("suite", "").strip():
            reading = reading.in_suite(stated)
        elif year and reading.name != suites.OWN:
            reading = reading.in_year(year)
    except ValueError as error:
        raise fault(where, line, str(error)) from None
    dim = dim_in(str(record["dim"])) or numbers.integer(str(record["dim"]), line, "dim")
    if reading.name == suites.OWN:
        return label, normal(unguard(str(record["function"]))), dim, reading.name
    function = numbers.integer(text, line, "function") if number is None else number
    if problem := reading.fault(function, dim):
        raise fault(where, line, problem)
    return label, reading.number(function), dim, reading.name


def _check_last_cell(where: str, cells: list[list[Record]], last: Record) -> None:
    """A cut within a line can leave a shorter, valid number. The missing trials give it away."""
    ours = next(len(own) for own in cells if own[-1] is last)
    others = [len(own) for own in cells if own[-1] is not last]
    if others and ours < min(others):
        problem = f"the file stops after {ours} trials, where the rest have {min(others)}"
        raise fault(where, last["line"], f"{problem}; get it again, or end the line if it is whole")


def _check_one_algorithm(
    where: str, table: Table, cells: list[list[Record]], reading: Reading
) -> None:
    """Without numbers on the trials, nothing else would show that two algorithms were pooled."""
    header, rows = table.header, {row.line: row for row in table.rows}
    placed = {*header.keys.values(), *header.numbers, *reading.columns.skipped(header.names)}
    unplaced = {place: name for place, name in enumerate(header.names) if place not in placed}
    for place, name in unplaced.items():
        for own in cells:
            fields = (rows[record["line"]].field(place).strip() for record in own)
            labels = Counter(field for field in fields if field[:1].isalpha())
            if len(labels) > 1 and min(labels.values()) > 1:
                problem = f"{name!r} could name the algorithms, or all the rows could be of one"
                remedy = f"say which with --columns algorithm={name} or --columns skip={name}"
                raise fault(where, header.line, f"{problem}; {remedy}")


def _step(
    where: str, header: Header, cells: list[list[Record]], numbers: Errors, reading: Reading
) -> str | None:
    """The key that orders each trial's rows, if a trial has several."""
    first, columns = cells[0][0], reading.columns
    if "milestone" in first or columns.counts_rows("milestone"):
        return "milestone" if "milestone" in first else "line"
    if first["statistic"] != "error" or columns.counts_rows("trial"):
        return None

    def errors(own: list[Record]) -> list[float]:
        return [numbers.real(r["text"], r["line"], "error") for r in own]

    def counts(own: list[Record], key: str) -> list[int]:
        return [numbers.integer(r[key], r["line"], key) for r in own]

    # A column that the user has named as nfev is a trial's total, and orders nothing.
    counters = ("iteration",) if "nfev" in columns else ("nfev", "iteration")
    filled = [key for key in counters if all(r.get(key, "").strip() for own in cells for r in own)]
    if "trial" in first:
        return next((key for key in filled if all(_orders(key, own) for own in cells)), None)
    for key in filled:
        trend = progress.trend(
            list(zip(counts(own, key), errors(own), strict=True)) for own in cells
        )
        if trend == "falling":
            return key
        if trend == "rising" and (key == "iteration" or len(cells[0]) > 2):
            name = header.names[header.keys[key]]
            problem = f"{name!r} could count one trial's progress, or the rows could be trials"
            remedy = f"say which with --columns milestone={name} or --columns trial=row"
            raise fault(where, header.line, f"{problem}; {remedy}")
    if progress.is_curve(map(errors, cells)):
        raise fault(where, header.line, progress.CURVE_DOUBT)
    return None


def _orders(key: str, records: list[Record]) -> bool:
    """Whether a cell's trials have several rows each, which this key tells apart."""
    trials = {record["trial"] for record in records}
    steps = {(record["trial"], record[key]) for record in records}
    return len(steps) == len(records) >= 2 * len(trials)


def _cell(
    where: str,
    key: _Key,
    records: list[Record],
    step: str | None,
    numbers: Errors,
    reading: Reading,
) -> Cell:
    label, function, dim, suite = key
    first, place = records[0], f"{label!r} on {suites.label(function)} at D = {dim}"
    goal = first.get("goal", "").strip().lower() or "error"
    if (measure := _GOALS.get(goal)) is None:
        raise fault(where, first["line"], f"the goal {goal!r} is not error, min or max; correct it")
    signed = measure != "error" or reading.subtract_bias
    series = _series(where, place, records, step, numbers)
    if list(series) == [0] and not ("trial" in first or step or "trial" in reading.columns):
        problem = f"the header lacks trial, so this could be the only trial of {place} or a mean"
        remedy = "say which with --columns trial=row or --columns mean=NAME"
        raise fault(where, first["line"], f"{problem}; {remedy}")

    steps = sorted({step for own in series.values() for step in own})
    lasts = {name: own[max(own)] for name, own in series.items()}
    for name, own in series.items() if step in ("milestone", "iteration") else ():
        last = lasts[name]
        if (
            steps[-1] not in own
            and numbers.error(last["text"], last["line"], signed) > suites.ZERO_ERROR
        ):
            problem = f"this run of {place} lacks the last milestone; complete it or remove it"
            raise fault(where, last["line"], problem)
    if "mean" in series or "std" in series:
        if "mean" not in series:
            raise fault(where, first["line"], f"{place} has a deviation but no mean; add it")
        if not (trials := [name for name in series if isinstance(name, int)]):
            mean, std = lasts["mean"], lasts.get("std")
            errors = np.array([[numbers.error(mean["text"], mean["line"], signed)]])
            deviation = numbers.error(std["text"], std["line"]) if std else math.nan
            return Cell(*key[:3], errors, suite=suite, deviation=deviation, measure=measure)
        series = {name: series[name] for name in trials}

    whole = step == "milestone" and all(len(own) == len(steps) for own in series.values())
    whole &= len(steps) == len(suites.named(suite).checkpoints(dim, 1))
    rows = [[series[name][s] for s in steps] if whole else [lasts[name]] for name in sorted(series)]
    errors = np.array([[numbers.error(r["text"], r["line"], signed) for r in row] for row in rows])

    def column(key: str, read: Callable[[str, int, str], float]) -> np.ndarray | None:
        if all(row[-1].get(key, "").strip() for row in rows):
            return np.array([read(row[-1][key], row[-1]["line"], key) for row in rows])
        return None

    nfev, violations = column("nfev", numbers.integer), column("violation", numbers.real)
    return Cell(*key[:3], errors, nfev=nfev, suite=suite, measure=measure, violations=violations)


def _series(
    where: str, place: str, records: list[Record], step: str | None, numbers: Errors
) -> dict[int | str, dict[float, Record]]:
    """Each statistic's or trial's records, by step. Trials without numbers come in order."""
    series: dict[int | str, dict[float, Record]] = defaultdict(dict)
    seen: dict[float, int] = defaultdict(int)
    for record in records:
        line, name, at = record["line"], record["statistic"], 0.0
        if step:
            read = numbers.real if step == "milestone" else numbers.integer
            at = read(str(record[step]).rstrip("% "), line, step)
        if name == "error" and "trial" in record:
            number = re.sub(r"(?i)^\s*(run|trial)[\s_#-]*", "", record["trial"])
            name = numbers.integer(number, line, "trial")
        elif name == "error":
            name, seen[at] = seen[at], seen[at] + 1
        if at in series[name]:
            what = f"the {name}" if isinstance(name, str) else f"trial {name}"
            remedy = "remove one, or give it another number or label"
            if name == "mean":
                remedy += ", or if the rows are trials name their column with --columns error=NAME"
            raise fault(where, line, f"{what} of {place} appears twice; {remedy}")
        series[name][at] = record
    return series
