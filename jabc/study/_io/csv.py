"""Our CSV of final errors: one row for each trial."""

import re
from collections.abc import Iterable, Iterator
from itertools import zip_longest
from pathlib import Path

import numpy as np

from jabc.study._io.sheet import Numbers, Row, check_problem, csv_text, fault, split, unguard
from jabc.study._io.text import read_text
from jabc.study._planning.cell import Cell

COLUMNS = ("algorithm", "function", "dim", "trial", "error", "nfev")
_REQUIRED = frozenset(COLUMNS) - {"nfev"}


def trial_rows(cells: Iterable[Cell]) -> Iterator[tuple[str, int, int, int, float, int | None]]:
    """The values of `COLUMNS` for each trial."""
    for cell in cells:
        for trial, error in enumerate(cell.errors[:, -1].tolist()):
            nfev = None if cell.nfev is None else int(cell.nfev[trial])
            yield cell.algorithm, cell.function, cell.dim, trial, error, nfev


def write_csv(cells: Iterable[Cell]) -> str:
    return csv_text([COLUMNS, *trial_rows(cells)])


def has_header(path: Path) -> bool:
    words = re.findall(r"[a-z]+", read_text(path, errors="surrogateescape").lower())
    return _REQUIRED.issubset(words)


def read_csv(path: Path) -> list[Cell]:
    text = read_text(path, errors="surrogateescape")
    delimiter, header, rows = _find_table(path, text)
    rows = [row for row in rows if len(row.fields) > 1 or not row.fields[0].startswith("#")]
    records = [(row.line, _record(path, header, row)) for row in rows]
    if not records:
        raise fault(path, header.line, "no results follow the header; is the file cut short?")
    numbers = Numbers(path, (record["error"] for _, record in records), delimiter)

    trials: dict[tuple[str, int, int], dict[int, tuple[float, int | None]]] = {}
    for line, record in records:
        label = unguard(record["algorithm"])
        function, dim, trial = (numbers.whole(record[name], line, name) for name in COLUMNS[1:4])
        if (label, function, dim) not in trials:
            _check_label(path, line, label)
            check_problem(f"{path}, line {line}", function, dim)
        own = trials.setdefault((label, function, dim), {})
        if trial in own:
            problem = f"trial {trial} of {label!r} on F{function} at D = {dim} appears twice"
            raise fault(path, line, f"{problem}; remove one, or give it another number or label")
        nfev = (
            numbers.whole(record["nfev"], line, "nfev") if record.get("nfev", "").strip() else None
        )
        own[trial] = numbers.error(record["error"], line), nfev

    # A cut within a line can leave a shorter, valid number. The missing trials give it away.
    if not text.endswith(("\n", "\r")):
        counts = [len(other) for key, other in trials.items() if other is not own]
        if counts and len(own) < min(counts):
            problem = f"the file stops after {len(own)} trials, where the rest have {min(counts)}"
            raise fault(path, line, f"{problem}; get it again, or end the line if it is whole")
    return [_cell(*key, own) for key, own in trials.items()]


def _find_table(path: Path, text: str) -> tuple[str, Row, list[Row]]:
    """Find the delimiter and the header, below any title or down the first column."""
    start = "".join(text.splitlines(keepends=True)[:100])
    closest = Row(1, [])
    for delimiter in ",;\t| ":
        top = split(path, start, delimiter)
        for place, row in enumerate(top):
            if _REQUIRED.issubset(names := _names(row.fields)):
                for name in COLUMNS:
                    if names.count(name) > 1:
                        raise fault(path, row.line, f"two columns are named {name}; keep one")
                rows = split(path, text, delimiter)[place + 1 :]
                # Files that were joined repeat the header.
                return delimiter, Row(row.line, names), [r for r in rows if r.fields != row.fields]
            if len(_REQUIRED.intersection(names)) > len(_REQUIRED.intersection(closest.fields)):
                closest = Row(row.line, names)
        sideways = [row for row in top if _names(row.fields[:1])[0] in COLUMNS]
        if _REQUIRED.issubset(names := _names(row.fields[0] for row in sideways)):
            line = sideways[names.index("error")].line
            columns = zip_longest(*(row.fields[1:] for row in sideways), fillvalue="")
            return delimiter, Row(line, names), [Row(line, list(column)) for column in columns]
    missing = ", ".join(name for name in COLUMNS[:-1] if name not in closest.fields)
    raise fault(
        path,
        closest.line,
        f"the header lacks {missing}; a CSV needs the columns {','.join(COLUMNS[:-1])}, "
        "and a competition file a name like Name_1_10.txt",
    )


def _names(fields: Iterable[str]) -> list[str]:
    return [field.strip().lower() for field in fields]


def _record(path: Path, header: Row, row: Row) -> dict[str, str]:
    if len(row.fields) > len(header.fields):
        problem = f"there are {len(row.fields)} fields under {len(header.fields)} column names"
        raise fault(path, row.line, f"{problem}; quote any field that holds the delimiter")
    record = dict(zip(header.fields, row.fields, strict=False))
    if not record.keys() >= _REQUIRED:
        missing = ", ".join(name for name in COLUMNS[:-1] if name not in record)
        raise fault(path, row.line, f"the row lacks {missing}; complete it or remove it")
    return record


def _check_label(path: Path, line: int, label: str) -> None:
    if not label:
        raise fault(path, line, "the algorithm is blank; name it on every row")
    if re.search("[\udc80-\udcff]", label):
        raise fault(path, line, "the algorithm's name is not valid UTF-8; save the file as UTF-8")


def _cell(label: str, function: int, dim: int, trials: dict[int, tuple[float, int | None]]) -> Cell:
    errors, nfev = zip(*(trials[trial] for trial in sorted(trials)), strict=True)
    counts = None if None in nfev else np.array(nfev)
    return Cell(label, function, dim, np.array(errors)[:, None], nfev=counts)
