"""The competition's entries: a folder with one ``Name_{function}_{dim}.txt`` for each cell."""

import json
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from jabc.study._io.cec_table import ErrorTable, read_table, write_table
from jabc.study._io.sheet import check_problem, fault
from jabc.study._io.text import read_text
from jabc.study._planning.cell import CHECKPOINT_PERCENTS, EVALS_PER_DIM, Cell, budget

# Holds what the format cannot: a label that is no file name, and a budget that is not the usual.
MANIFEST = "entries.json"
_FORMAT = 1
_FILE_NAME = re.compile(
    r"(?P<name>[^.].*?)[-_ ]+f?(?P<function>\d+)[-_ ]+d?(?P<dim>\d+)d?(?:\.(?:txt|csv|tsv|dat))+",
    re.IGNORECASE,
)


def is_entry_file(path: Path) -> bool:
    return bool(_FILE_NAME.fullmatch(path.name)) and path.is_file()


def entry_files(folder: Path) -> list[Path]:
    """The competition files in a folder or, if it has none, in the folders just inside it."""
    own = list(filter(is_entry_file, folder.iterdir()))
    return sorted(own or filter(is_entry_file, folder.glob("*/*")))


def read_entries(paths: Sequence[Path]) -> list[Cell]:
    manifests = {folder: _read_manifest(folder) for folder in {path.parent for path in paths}}
    names = {path: match for path in paths if (match := _FILE_NAME.fullmatch(path.name))}
    # Names that differ only in case are one algorithm, under its commonest spelling.
    spellings: dict[str, str] = {}
    for name, _ in Counter(match["name"] for match in names.values()).most_common():
        spellings.setdefault(name.casefold(), name)

    cells: list[Cell] = []
    sources: dict[tuple[str, int, int], Path] = {}
    tables: dict[Path, tuple[str, ErrorTable]] = {}
    for path, match in names.items():
        function, dim = int(match["function"]), int(match["dim"])
        check_problem(f"{path} (read as Name_function_dim)", function, dim)
        entry = manifests[path.parent].get(path.name, {})
        label = entry.get("algorithm", spellings[match["name"].casefold()])
        if (first := sources.setdefault((label, function, dim), path)) != path:
            raise ValueError(f"{first} and {path} both hold F{function} at D = {dim}: remove one")
        table = read_table(path, upright=bool(entry))
        tables[path] = label, table
        max_evals = entry.get("max_evals") or table.max_evals or EVALS_PER_DIM * dim
        cells.append(Cell(label, function, dim, table.errors, max_evals))
    _check_trial_counts(tables)
    return cells


def _check_trial_counts(tables: dict[Path, tuple[str, ErrorTable]]) -> None:
    """A transposed file that is cut at a line's end looks whole, except beside the others."""
    most: dict[str, int] = {}
    for label, table in tables.values():
        most[label] = max(most.get(label, 0), len(table.errors))
    for path, (label, table) in tables.items():
        if table.transposed and len(table.errors) < most[label]:
            problem = (
                f"the file ends after {len(table.errors)} trials, and others have {most[label]}"
            )
            remedy = "get it again or, if it is whole, save it with a column for each trial"
            raise fault(path, table.last_line, f"{problem}; {remedy}")


def write_entries(cells: Iterable[Cell], folder: Path) -> dict[Path, str]:
    """The text of each file to write. What the folder holds of other algorithms is kept."""
    manifest = _read_manifest(folder)
    recorded = dict(manifest)
    owners: dict[str, Any] = {
        match["name"].casefold(): manifest.get(path.name, {}).get("algorithm", match["name"])
        for path in folder.glob("*")
        if (match := _FILE_NAME.fullmatch(path.name))
    }
    texts = {}
    for cell in cells:
        if cell.errors.shape[1] != len(CHECKPOINT_PERCENTS):
            raise ValueError(
                f"only the final errors of {cell.algorithm!r} are known, and the competition's "
                "files need 11 checkpoints: export its study folder, or use the csv format"
            )
        name = _claim_name(cell.algorithm, owners)
        file = f"{name}_{cell.function}_{cell.dim}.txt"
        texts[folder / file] = write_table(cell.errors)
        square = len(cell.errors) == len(CHECKPOINT_PERCENTS)
        if name != cell.algorithm or budget(cell) != EVALS_PER_DIM * cell.dim or square:
            manifest[file] = {"algorithm": cell.algorithm, "max_evals": budget(cell)}
        else:
            manifest.pop(file, None)
    if manifest == recorded:
        return texts
    # The manifest goes first, so that no file is ever seen without its budget.
    listing = json.dumps({"format": _FORMAT, "files": manifest}, indent=1) + "\n"
    return {folder / MANIFEST: listing} | texts


def _claim_name(label: str, owners: dict[str, str]) -> str:
    """A name that every file system takes, and that no other label has in any letter case."""
    stem = re.sub(r"[^\w.=+-]+", "-", label).encode()[:150].decode(errors="ignore")
    name = stem = stem.strip("-_.") or "algorithm"
    copies = 1
    while owners.setdefault(name.casefold(), label) != label:
        copies += 1
        name = f"{stem}-{copies}"
    return name


def _read_manifest(folder: Path) -> dict[str, dict[str, Any]]:
    path = folder / MANIFEST
    if not path.is_file():
        return {}
    try:
        manifest = json.loads(read_text(path))
        if manifest["format"] <= _FORMAT:
            return {
                file: {"algorithm": str(entry["algorithm"]), "max_evals": int(entry["max_evals"])}
                for file, entry in manifest["files"].items()
            }
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged ({error!r}): export again to a new folder") from None
    raise ValueError(f"{path} was written by a newer jabc: upgrade to read it")
