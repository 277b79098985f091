"""Flattening a table into records, one for each of its numbers.

A number's algorithm, function, dimension and trial may come from its row, from its column's
heading, from a title or from the file's name. A record gathers them all, so that `table` can treat
every layout alike.
"""

import re
from collections.abc import Iterator
from typing import Any

from jabc._files.csv_parsing import Row, fault, is_number
from jabc.study._importing.header import Header
from jabc.study._importing.headings import Meaning, dim_in, statistic_in
from jabc.study._importing.reading import Reading, named_function
from jabc.study._importing.table_finding import Table
from jabc.study._suite import suites

# A number's keys, with its "text", "line" and "column", and its "statistic": error, mean or std.
Record = dict[str, Any]
Context = dict[str, tuple[object, str]]  # each key that no column gives: (its value, its origin)

# A mean with its deviation, and perhaps the paper's mark of a test. B1 is ± in legacy code pages.
_SPREAD = re.compile(r"(.+?)\s*(?:[±\udcb1]|\+/-|\+-|\()\s*([^\s()]*\d)\)?[\s(]*[-+−–≈=~†‡*]*\)?")
_MARKED = re.compile(r"(.*\d)[\s(]*[-+−–≈=~†‡*]+\)?")
_ABSENT = re.compile(r"[-–—]*|n/?a", re.IGNORECASE)
_TOTAL = re.compile(r"\s*(grand )?(totals?|sum):?\s*", re.IGNORECASE)


def records_of(table: Table, context: Context, reading: Reading) -> tuple[list[Record], list[int]]:
    """Return a table's records, and the numbers of the lines that hold none, such as totals."""
    where, header = table.page.where, table.header
    records, skipped = list[Record](), list[int]()
    known: Record = {key: value for key, (value, _) in context.items()}
    # A column without any number holds notes.
    columns = {
        i: meaning
        for i, meaning in header.numbers.items()
        if header.long or any(re.match(r"\W*(\d|inf)", row.field(i).strip()) for row in table.rows)
    }
    rows_are_trials = _rows_are_trials(table, reading)
    above: dict[str, str] = {}
    for row in table.rows:
        if len(row.fields) == 1 and (row.fields[0].startswith(("#", "```")) or not header.long):
            if dim := dim_in(row.fields[0]):  # a title between blocks
                known["dim"] = dim
                continue
            if not (is_number(row.fields[0]) and 0 in columns):
                skipped.append(row.line)
                continue
        if len(row.fields) > len(header.names):
            problem = f"there are {len(row.fields)} fields under {len(header.names)} column names"
            raise fault(where, row.line, f"{problem}; quote any field that holds the delimiter")
        keys = {key: row.fields[i] for key, i in header.keys.items() if i < len(row.fields)}
        if not header.long:  # A merged cell leaves blanks below it.
            above = keys = above | {key: text for key, text in keys.items() if text.strip()}
        if _is_summary(header, row, keys, min(columns, default=0), reading):
            skipped.append(row.line)
            continue
        if header.long:
            _check_whole(where, header, row)
        for i, meaning in columns.items():
            record = {**known, **keys, **meaning.gives}
            record |= {"line": row.line, "column": i, "text": row.field(i).strip()}
            record["statistic"] = _statistic(meaning, record, rows_are_trials)
            if record["statistic"] != "skip":
                records += [record] if header.long else _unpacked(record)
    return records, skipped


def _rows_are_trials(table: Table, reading: Reading) -> bool:
    """Whether each row is a trial, although no column numbers the trials.

    mealpy writes such tables: a column for each function, several rows, and no column of keys.
    """
    if any(map(reading.columns.counts_rows, ("trial", "milestone"))):
        return True
    if table.header.keys.keys() & {"algorithm", "function", "statistic", "dim"}:
        return False
    if any(len(row.fields) == 1 and dim_in(row.fields[0]) for row in table.rows):
        return False  # Titles divide the rows by dimension.
    return sum(len(row.fields) > 1 or is_number(row.fields[0]) for row in table.rows) > 1


def _is_summary(header: Header, row: Row, keys: Record, first: int, reading: Reading) -> bool:
    """Whether a row holds units, or totals, ranks or statistics of the rows above it."""
    function = keys.get("function", "" if "function" in header.keys else "1").strip()
    if header.long:
        units = not (keys.get("algorithm") or any(re.search(r"\d", field) for field in row.fields))
        return units or bool(_TOTAL.fullmatch(row.fields[0]))
    # A summary's label stands first or, where a row's function is blank, before its `first` number.
    blank = "function" in header.keys and not row.field(header.keys["function"])
    labels = row.fields[: first if blank else min(first, 1)]
    texts = [text for i, text in enumerate(labels) if i not in header.keys.values()]
    if any(statistic_in(t) or _TOTAL.fullmatch(t) for t in [*texts, keys.get("trial", "")]):
        return True
    could_be_any_name = reading.name == suites.USER_SUITE or "suite" in keys
    return not (could_be_any_name or is_number(function) or named_function(function))


def _check_whole(where: str, header: Header, row: Row) -> None:
    """Refuse a trial's row that ends before its keys and its error."""
    places = {key: header.keys.get(key, 0) for key in ("algorithm", "function", "dim", "trial")}
    places["error"] = min(header.numbers)
    if missing := ", ".join(key for key, i in places.items() if i >= len(row.fields)):
        raise fault(where, row.line, f"the row lacks {missing}; complete it or remove it")


def _statistic(meaning: Meaning, record: Record, rows_are_trials: bool) -> str:
    """Decide whether a number is a trial's "error", a "mean" or a "std", or one to "skip"."""
    if meaning.role in ("mean", "std"):
        return meaning.role
    if "statistic" in record:
        return statistic_in(record["statistic"]) or "skip"
    is_trial = meaning.role == "error" or "trial" in record or rows_are_trials
    return "error" if is_trial else "mean"


def _unpacked(record: Record) -> Iterator[Record]:
    """Yield the records in a field of a paper's table.

    "1.2 ± 0.3 +" gives a mean and a deviation, without the mark of the test. A dash gives nothing.
    """
    if match := _SPREAD.fullmatch(record["text"]):
        yield record | {"text": match[1], "statistic": "mean"}
        yield record | {"text": match[2], "statistic": "std"}
    elif match := _MARKED.fullmatch(record["text"]):
        yield record | {"text": match[1]}
    elif not _ABSENT.fullmatch(record["text"]):
        yield record
