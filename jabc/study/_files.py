"""Results from files and to files, whichever format they have."""

import os
from dataclasses import replace
from pathlib import Path

from jabc.study._analysis.results import Results
from jabc.study._io.cec import entry_files, is_entry_file, read_entries, write_entries
from jabc.study._io.csv import has_header, read_csv, write_csv
from jabc.study._io.store import is_study, read_study
from jabc.study._io.text import write_text
from jabc.study._planning.cell import Cell


def load(*paths: str | os.PathLike[str]) -> Results:
    """Read study folders, folders of competition files (or single ones) and CSV files.

    If an algorithm has the same cell in two sources, the later source's label gains that source's
    name, as in ``errors/hybrid``.
    """
    if not paths:
        raise ValueError("give at least one study folder, folder of competition files or CSV file")
    sources = {path.resolve(): path for path in (Path(path).expanduser() for path in paths)}
    cells: list[Cell] = []
    for resolved, path in sources.items():
        new = _read(path)
        taken = {(cell.algorithm, cell.function, cell.dim) for cell in cells}
        clashes = {c.algorithm for c in new if (c.algorithm, c.function, c.dim) in taken}
        labels = {cell.algorithm for cell in cells + new}
        renamed = {label: _qualify(label, resolved, labels) for label in clashes}
        cells += [replace(c, algorithm=renamed.get(c.algorithm, c.algorithm)) for c in new]
    return Results(cells)


def _read(path: Path) -> list[Cell]:
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist: give a folder of results or a CSV file")
    if not path.is_dir():
        return _read_file(path)
    if is_study(path):
        if cells := read_study(path):
            return cells
        raise ValueError(f"{path} has no finished cell yet: run its study first")
    if files := entry_files(path):
        return read_entries(files)
    raise ValueError(
        f"{path} holds no study and no files named like Name_1_10.txt: "
        "give a folder that does, or the path of a CSV file"
    )


def _read_file(path: Path) -> list[Cell]:
    # A CSV of ours may happen to have a name like errors_28_10.csv.
    if is_entry_file(path) and not has_header(path):
        return read_entries([path])
    return read_csv(path)


def _qualify(label: str, source: Path, taken: set[str]) -> str:
    for part in (source.stem, *reversed(source.parent.parts)):
        label = f"{part}/{label}"
        if label not in taken:
            break
    return label


def export(results: Results, out: str | os.PathLike[str], *, format: str = "csv") -> list[Path]:
    """Write the final errors to one CSV file, or the competition's files ("cec") to a folder.

    Returns the files written.
    """
    out = Path(out).expanduser()
    match format.lower():
        case "csv":
            texts = {out / "errors.csv" if out.is_dir() else out: write_csv(results.cells)}
        case "cec":
            texts = write_entries(results.cells, out)
        case _:
            raise ValueError(f"unknown format {format!r}: choose csv or cec")
    for path, text in texts.items():
        write_text(path, text)
    return list(texts)
