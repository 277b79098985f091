"""The public `load` and `export`, which read results from files and write them to files.

`load` picks the reader for each source and joins the sources into one `Results`. The formats
themselves are in `_io` and `_importing`.
"""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from jabc._files.text import write_text
from jabc.study._importing.columns import Columns
from jabc.study._importing.reading import Reading, normal
from jabc.study._importing.sources import read_source
from jabc.study._io.entries import write_csv, write_entries
from jabc.study._io.store import is_study, read_study
from jabc.study._planning.cell import Cell
from jabc.study._results import Results


def load(
    *paths: str | os.PathLike[str],
    suite: str | int | None = None,
    subtract_bias: bool = False,
    columns: str | Mapping[str, str | int] | None = None,
) -> Results:
    """Read study folders, competition files or their folders, CSV files and workbooks.

    If an algorithm has the same cell in two sources, the later source's label gains that source's
    name, as in ``errors/hybrid``.

    Args:
        *paths: The sources, at least one. All must be of the same suite.
        suite: For files that do not name theirs. "cec2024" is CEC 2017 as numbered from 2024 on.
        subtract_bias: For files of values that still hold their functions' biases.
        columns: Which column of a table has which role, as in ``{"error": "final_error"}`` or
            ``"error=final_error,trial=run"``.

    Returns:
        The cells of all the sources. Printing them also says how each file was read.
    """
    if not paths:
        raise ValueError("give at least one study folder, folder of competition files or CSV file")
    sources = {path.resolve(): path for path in (Path(path).expanduser() for path in paths)}
    reading, cells = Reading(None, subtract_bias, Columns(columns)).in_suite(suite), list[Cell]()
    for resolved, path in sources.items():
        new = _read(path, reading)
        expected = reading.name if suite else (cells or new)[0].suite
        if stray := next((cell for cell in new if cell.suite != expected), None):
            raise ValueError(
                f"{path} has results of the suite {stray.suite}, which cannot be compared with "
                f"{expected}: report them apart or, if a file names no suite, give --suite"
            )
        spellings = {normal(cell.algorithm): cell.algorithm for cell in cells}
        new = [replace(c, algorithm=spellings.get(normal(c.algorithm), c.algorithm)) for c in new]
        taken = {(cell.algorithm, cell.function, cell.dim) for cell in cells}
        clashes = {c.algorithm for c in new if (c.algorithm, c.function, c.dim) in taken}
        labels = {cell.algorithm for cell in cells + new}
        renamed = {label: _qualify(label, resolved, labels) for label in clashes}
        cells += [replace(c, algorithm=renamed.get(c.algorithm, c.algorithm)) for c in new]
    reading.columns.check()
    return Results(cells)


def _read(path: Path, reading: Reading) -> list[Cell]:
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist: give a folder of results or a CSV file")
    if not (path.is_dir() and is_study(path)):
        return read_source(path, reading)
    if cells := read_study(path):
        return cells
    raise ValueError(f"{path} has no finished cell yet: run its study first")


def _qualify(label: str, source: Path, taken: set[str]) -> str:
    """Make a label unique by putting its source's name before it, and folders if need be."""
    for part in (source.stem, *reversed(source.parent.parts)):
        label = f"{part}/{label}"
        if label not in taken:
            break
    return label


def export(results: Results, out: str | os.PathLike[str], *, format: str = "csv") -> list[Path]:
    """Write results as one CSV file, or as the competition's files.

    Args:
        results: From `run` or `load`.
        out: For "csv", a file, or an existing folder to hold errors.csv. For "cec", a folder.
        format: "csv" for each trial's final error, or "cec" for each cell's checkpoints.

    Returns:
        The files written.
    """
    out = Path(out).expanduser()
    match format.lower():
        case "csv" if out.suffix.lower() in (".xlsx", ".xlsm", ".xls", ".ods") and not out.is_dir():
            raise ValueError(
                f"{out} is a workbook's name, and a CSV is no workbook: write {out.stem}.csv, "
                "which a spreadsheet opens too"
            )
        case "csv":
            texts = {out / "errors.csv" if out.is_dir() else out: write_csv(results.cells)}
        case "cec":
            texts = write_entries(results.cells, out)
        case _:
            raise ValueError(f"unknown format {format!r}: choose csv or cec")
    for path, text in texts.items():
        write_text(path, text)
    return list(texts)
