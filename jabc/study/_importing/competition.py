"""Reading the files that one algorithm submitted to a competition, named like Name_1_10.txt.

The files are read as a group, because one name alone may not tell which of its numbers is the
function and which the dimension, and one file alone may not show that it was cut short.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path

from jabc._files.csv_parsing import fault
from jabc.study._importing.matrix import Matrix, read_matrix
from jabc.study._importing.reading import Reading, assumed, noted
from jabc.study._importing.records import Context
from jabc.study._importing.table import read_table
from jabc.study._importing.table_finding import Table, find_table
from jabc.study._importing.workbook import pages
from jabc.study._io.entries import FILE_NAME, read_manifest
from jabc.study._planning.cell import Cell
from jabc.study._suite import suites

# Makes a context in which a bad file's error is noted and the rest are read, if there are others.
Skipping = Callable[[], AbstractContextManager[None]]


def read_entry(
    source: str, label: str, paths: list[Path], reading: Reading, skipping: Skipping
) -> list[Cell]:
    """Read the files of one algorithm, which a competition calls an entry."""
    manifests = {folder: read_manifest(folder) for folder in {path.parent for path in paths}}
    exported = {path: facts for path in paths if (facts := manifests[path.parent].get(path.name))}
    stated = next((facts.suite for facts in exported.values()), None)
    reading = replace(reading, suite=stated or reading.suite)
    matrices: dict[Path, Matrix] = {}
    tables: dict[Path, Table] = {}
    for path in paths:
        with skipping():
            page = pages(path)[0]
            if table := find_table(page, reading, named=True):
                tables[path] = table
            else:
                matrices[path] = read_matrix(page, reading, upright=path in exported)
    if not (matrices or tables):
        return []
    _check_not_cut(matrices)
    remarks: tuple[str, ...] = ()
    if reading.suite is None:
        shapes = {matrix.suites: path for path, matrix in matrices.items() if matrix.suites}
        if len(fitting := [name for shape in shapes for name in shape]) > 1:
            raise ValueError(
                f"{next(iter(shapes.values()))} names no suite, and by their shapes these files "
                f"could be of {' or '.join(fitting)}: say which with --suite"
            )
        remarks = (assumed(source, (fitting or [suites.DEFAULT])[0], bool(fitting)),)
        reading = replace(reading, suite=fitting[0] if fitting else None)

    cells, sources = [], dict[tuple[int, int], Path]()
    places, order = _places(paths, reading)
    for path, (function, dim) in places.items():
        if (first := sources.setdefault((function, dim), path)) != path:
            raise ValueError(f"{first} and {path} both hold F{function} at D = {dim}: remove one")
        if path in tables:
            named = {"algorithm": label, "function": function, "dim": dim}
            context: Context = {key: (value, "the file's name") for key, value in named.items()}
            cells += read_table(tables[path], source, context, reading)
        elif matrix := matrices.get(path):
            facts = exported.get(path)
            algorithm, budget = (facts.algorithm, facts.max_evals) if facts else (label, None)
            budget = budget or matrix.max_evals or suites.named(reading.name).budget(dim)
            key = algorithm, reading.number(function), dim
            cell = Cell(*key, matrix.errors, budget, matrix.nfev, suite=reading.name)
            account = f"Read {source} with names as {order}; {matrix.account}."
            cells += noted([cell], *remarks, account)
    return cells


def _places(paths: list[Path], reading: Reading) -> tuple[dict[Path, tuple[int, int]], str]:
    """Find each file's function and dimension, and say in which order the names give them.

    All the names must use the same order. Letters such as F and D can show it, and otherwise only
    one order may give functions and dimensions that the suite has.
    """
    pairs, orders = {}, {1, -1}  # 1 has the function first, and -1 the dimension.
    for path in paths:
        match = FILE_NAME.fullmatch(path.name)
        assert match
        first, second = (match[part].lower().replace("s", "f") for part in ("first", "second"))
        pairs[path] = int(first.strip("fd#")), int(second.strip("fd#"))
        if "f" in first or "d" in second:
            orders.discard(-1)
        elif "d" in first or "f" in second:
            orders.discard(1)
    if reading.name == suites.USER_SUITE:
        raise ValueError(f"{paths[0]} is a competition's file: name that competition with --suite")
    # For each order that is possible, list the files that would name no cell of the suite.
    misfits = {
        order: [path for path, pair in pairs.items() if reading.why_missing(*pair[::order])]
        for order in sorted(orders or {1}, reverse=True)
    }
    order = min(misfits, key=lambda order: len(misfits[order]))
    spelled = "_".join(("Name", *("function", "dim")[::order]))
    if wrong := misfits[order]:
        why = reading.why_missing(*pairs[wrong[0]][::order])
        raise ValueError(f"{wrong[0]} (read as {spelled}): {why}")
    both_fit = len(misfits) > 1 and not any(misfits.values())
    # The rules of CEC 2013 put the function first, so its names are never in doubt.
    symmetric = set(pairs.values()) == {pair[::-1] for pair in pairs.values()}
    if both_fit and reading.name != suites.DEFAULT and not symmetric:
        path, (a, b) = next(item for item in pairs.items() if item[1][0] != item[1][1])
        if not read_manifest(path.parent):
            raise ValueError(
                f"{path} could be F{a} at D = {b} or F{b} at D = {a}: read it with the rest of its "
                "folder, or name it like Name_F1_D10.txt"
            )
    return {path: (a, b) if order > 0 else (b, a) for path, (a, b) in pairs.items()}, spelled


def _check_not_cut(matrices: dict[Path, Matrix]) -> None:
    """Refuse a file that has fewer rows than the others.

    A file that was cut at the end of a line looks whole when it is read alone.
    """
    most = max((len(matrix.errors) for matrix in matrices.values()), default=0)
    for path, matrix in matrices.items():
        if not matrix.suites and any(other.suites for other in matrices.values()):
            problem = "the file has one row of errors, and others have checkpoints"
            remedy = "get it again, or read it by itself"
        elif matrix.transposed and len(matrix.errors) < most:
            problem = f"the file ends after {len(matrix.errors)} trials, and others have {most}"
            remedy = "get it again or, if it is whole, save it with a column for each trial"
        else:
            continue
        raise fault(str(path), matrix.last_line, f"{problem}; {remedy}")
