"""Reading one source, which is a file or a folder of other people's results, as cells.

This module decides which files to read and with which reader. A folder often holds other files too,
so a bad file does not stop the rest, but a remark names everything that was skipped.
"""

import logging
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from jabc._common.grouping import group, listed
from jabc.study._importing.competition import read_entry
from jabc.study._importing.headings import dim_in
from jabc.study._importing.reading import Reading, normal, noted
from jabc.study._importing.records import Context
from jabc.study._importing.table import read_table
from jabc.study._importing.table_finding import find_table
from jabc.study._importing.workbook import is_workbook, pages
from jabc.study._io.entries import COLUMNS, FILE_NAME, MANIFEST
from jabc.study._planning.cell import Cell

_VAGUE = re.compile(
    r"(results?|errors?|data|table|sheet|means?|summary|final|f)?[\s\d_-]*", re.IGNORECASE
)
_NOT_A_NAME = re.compile(
    r"(?i)(^|[\s_-]+)(cec[\s_-]?\d+|d(im)?[\s=_]*\d+|\d+d?|best_fit)(?=$|[\s_-])"
)
_OUR_OUTPUT = (MANIFEST, "report.html", "tables", "figures")
_MOST_REFUSALS = 10  # The errors of further bad files are not given in full.


def read_source(path: Path, reading: Reading) -> list[Cell]:
    """Read all the results in a file or a folder."""
    source, refusals = path.name or str(path), list[ValueError]()
    named, tables, others = _listing(path)
    if named == [path] and (cells := _with_header(path, source, reading, path.stem, must=False)):
        return reading.settled(source, cells)  # A table may happen to be named errors_28_10.csv.
    algorithms = {file: _algorithm_in(file, path) for file in named}
    # Files of one name in several folders are of several algorithms, whose labels gain the folder.
    copies = Counter((algorithms[file], file.name) for file in named)
    apart = {algorithm for (algorithm, _), count in copies.items() if count > 1}
    prefixes = {f: f"{f.parent.name}/" if algorithms[f] in apart else "" for f in named}
    entries = group(named, lambda file: (prefixes[file], algorithms[file].casefold()))

    @contextmanager
    def skipping() -> Iterator[None]:
        """Note a bad file and go on, unless the source has nothing else to read."""
        try:
            yield
        except ValueError as error:
            if len(entries) + len(tables) == 1:
                raise
            refusals.append(error)

    cells = []
    for (prefix, _), files in entries.items():
        spellings = Counter(algorithms[file] for file in files)
        label = spellings.most_common(1)[0][0]
        remark = f"{' and '.join(map(repr, spellings))} differ only in case, and were read as one."
        with skipping():
            more = read_entry(source, label, files, reading, skipping)
            more = [replace(cell, algorithm=prefix + cell.algorithm) for cell in more]
            cells += noted(more, remark) if len(spellings) > 1 else more
    for file in tables:
        shared = sum(file.name == t.name for t in tables) > 1 and not dim_in(file.parent.name)
        more = []
        with skipping():
            more = _with_header(file, source, reading, "" if shared else file.stem, must=True)
        cells = _merged(file, cells, more)
    if not cells:
        raise next(iter(refusals), None) or ValueError(
            f"{path} holds no study and no files named like Name_1_10.txt: "
            "give a folder that does, or the path of a CSV file or a workbook"
        )
    remarks = [f"Skipped {error}." for error in refusals[:_MOST_REFUSALS]]
    if more_refused := [re.split("[,:]", str(error))[0] for error in refusals[_MOST_REFUSALS:]]:
        remarks.append(f"Skipped likewise: {listed(more_refused, 40)}.")
    for remark in remarks:  # Someone who calls `load` may never look at the remarks.
        logging.getLogger("jabc").warning(remark)
    if others:
        names = listed((str(other.relative_to(path)) for other in others), 40)
        remarks.append(f"Skipped in {source}, as not named like Name_1_10.txt: {names}.")
    return noted(reading.settled(source, cells), *remarks)


def _listing(path: Path) -> tuple[list[Path], list[Path], list[Path]]:
    """Sort a source's files into competition files, tables, and the rest.

    If a folder has no such files, they are looked for in the folders directly inside it.
    """
    if not path.is_dir():
        return ([path], [], []) if _is_entry(path) else ([], [path], [])
    top = [p for p in sorted(path.iterdir()) if p.name[0] not in ".~" and p.name not in _OUR_OUTPUT]
    inner = [p for folder in top for p in sorted(folder.glob("[!.~]*")) if p.name != MANIFEST]
    named = list(filter(_is_entry, top)) or list(filter(_is_entry, inner))
    # Beside competition files, a CSV is more likely to be their summary than further results.
    tables = [f for f in top if is_workbook(f) or (f.suffix.lower() == ".csv" and not named)]
    if not (named or tables):
        tables = [file for file in inner if is_workbook(file) or file.suffix.lower() == ".csv"]
    tables = [file for file in tables if file not in named]
    folders = {file.parent for file in named + tables}
    rest = [p for p in top if p not in folders] + [p for p in inner if p.parent in folders]
    return named, tables, sorted(set(rest) - {*named, *tables})


def _is_entry(path: Path) -> bool:
    return bool(FILE_NAME.fullmatch(path.name)) and path.is_file()


def _algorithm_in(path: Path, source: Path) -> str:
    """The algorithm of a competition file, which its folder names if its own name is vague."""
    name = normal(match["name"]) if (match := FILE_NAME.fullmatch(path.name)) else ""
    if not _VAGUE.fullmatch(name):
        return name
    # A folder such as "10D" or "F1" only divides the files of one algorithm.
    folder = normal(path.parent.name)
    divides = path.parent.parent == source and (dim_in(folder) or _VAGUE.fullmatch(folder))
    return (_label(path.parent, stem=folder) if divides else _label(path))[0]


def _with_header(path: Path, source: str, reading: Reading, stem: str, *, must: bool) -> list[Cell]:
    """Read the tables in a CSV file or in a workbook's sheets.

    If the file `must` be a table, it is an error to find none. Otherwise it is named like a
    competition file, and counts as a table only if it has columns for the function and the
    dimension. `stem` is as much of its name as may name an algorithm.
    """
    cells, passed = list[Cell](), []
    bare = re.findall(r"(?<![^\W_])\d{1,3}(?![^\W_])", path.stem)
    dim = dim_in(path.stem) or (int(bare[-1]) if bare else None)
    for page in pages(path):
        table = find_table(page, reading, named=not must)
        if table and (must or {"function", "dim"} <= set(table.header.keys)):
            context: Context = {"algorithm": _label(path, page.name, stem)}
            context |= {"dim": (dim, "the file's name")} if dim else {}
            cells = _merged(page.where, cells, read_table(table, source, context, reading))
        elif page.text.strip():
            passed.append(repr(page.name))
    if must and not cells:
        raise ValueError(
            f"{path}, line 1: the header lacks function, or there is none; a table needs columns "
            f"such as {','.join(COLUMNS[:-1])}, which --columns can name, and a competition file a "
            "name like Name_1_10.txt"
        )
    remark = f"Skipped the sheets {listed(passed)} of {path.name}, which have no table of results."
    return noted(cells, remark) if passed else cells


def _label(path: Path, sheet: str = "", stem: str = "") -> tuple[str, str]:
    """Name the algorithm of a file that names none, and say where the name came from.

    The sheet's name is tried first, then the file's, and then the folder's. A vague name such as
    "results" is passed over.
    """
    for name, origin in ((sheet, "the sheet's name"), (stem, "the file's name")):
        if not _VAGUE.fullmatch(label := _NOT_A_NAME.sub("", name).strip(" _-")):
            return label, origin
    return normal(path.absolute().parent.name or path.stem), "the folder's name"


def _merged(source: str | Path, cells: list[Cell], more: list[Cell]) -> list[Cell]:
    """Join two lists of cells. A cell's trials take the place of its mean alone."""
    merged = {(cell.algorithm, cell.function, cell.dim): cell for cell in cells}
    for cell in more:
        old = merged.setdefault((cell.algorithm, cell.function, cell.dim), cell)
        if old.averaged == cell.averaged and not np.array_equal(old.errors, cell.errors):
            raise ValueError(
                f"{source} holds {cell.algorithm!r} on {cell.place} a second time: remove one, "
                "or add an algorithm column"
            )
        if old.averaged:
            merged[cell.algorithm, cell.function, cell.dim] = cell
    return list(merged.values())
