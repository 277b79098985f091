"""A study's folder, which has one file for each finished cell.

Each cell is written atomically as soon as it is done, so an interrupted study loses only the cells
that were running. docs/format.md describes the files.
"""

import hashlib
import json
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from jabc._files import locking, storage
from jabc._files.text import check_version
from jabc.study._planning.cell import PER_TRIAL, Cell
from jabc.study._suite import suites

FORMAT = 2
_MARKER = "jabc.json"
_FACTS = ("algorithm", "function", "dim", "max_evals", "settings", "seed", "versions", "seconds")
# A file of format 1 lacks these facts, and gets the defaults of `Cell` for them.
_FACTS_SINCE_2 = ("suite", "measure", "revision", "fingerprints")
# The pattern is strict, to pass over what file managers add: "._f01-d10.npz", "f01-d10 (1).npz".
_CELL_NAME = re.compile(r"(f\d+|[a-z0-9][a-z0-9-]*-[0-9a-f]{12})-d\d+\.npz")

DamagedCell = storage.DamagedFile


def is_study(folder: str | os.PathLike[str]) -> bool:
    """Whether `jabc run` wrote this folder."""
    return Path(folder, _MARKER).is_file() or bool(cell_paths(Path(folder)))


def read_study(folder: str | os.PathLike[str]) -> list[Cell]:
    """Every finished cell, with the algorithms in the order in which they were added."""
    folder = Path(folder)
    labels = _labels(folder)
    try:
        cells = [read_cell(path) for path in cell_paths(folder)]
    except DamagedCell as damage:
        raise DamagedCell(f"{damage}; run the study again to recompute it") from None
    order = list(dict.fromkeys([*labels, *(cell.algorithm for cell in cells)]))
    return sorted(cells, key=lambda cell: (order.index(cell.algorithm), cell.dim, cell.function))


def cell_paths(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob("cells/*/*.npz") if _CELL_NAME.fullmatch(path.name))


def cell_path(folder: Path, label: str, function: suites.Function, dim: int) -> Path:
    name = _safe(function) if isinstance(function, str) else f"f{function:02}"
    return folder / "cells" / _safe(label) / f"{name}-d{dim}.npz"


def _safe(text: str) -> str:
    """Turn any label into a file name."""
    # The readable part is legal on every file system; the digest keeps names apart.
    readable = "-".join(re.findall(r"[a-z0-9]+", text.lower()))[:48].rstrip("-") or "label"
    return f"{readable}-{hashlib.sha256(text.encode()).hexdigest()[:12]}"


def write_cell(folder: Path, cell: Cell) -> None:
    facts = {"format": FORMAT} | {name: getattr(cell, name) for name in _FACTS + _FACTS_SINCE_2}
    facts["evidence"] = cell.evidence
    facts["checkpoints"] = suites.named(cell.suite).checkpoints(cell.dim, cell.max_evals or 0)
    arrays = {name: array for name in PER_TRIAL if (array := getattr(cell, name)) is not None}
    storage.write_arrays(cell_path(folder, cell.algorithm, cell.function, cell.dim), arrays, facts)


def read_cell(path: Path) -> Cell:
    """Read a cell's file, and raise `DamagedCell` unless it is whole and in its right place."""
    arrays, facts = storage.read_arrays(path)
    check_version(path, facts.get("format"), FORMAT)
    try:
        names = _FACTS + (_FACTS_SINCE_2 if facts["format"] > 1 else ())
        known = {name: facts[name] for name in names}
        known |= {name: arrays[name] for name in PER_TRIAL if name in arrays}
        cell = Cell(**known, evidence=facts.get("evidence"))
        trials = len(arrays["nfev"])
        columns = len(suites.named(cell.suite).checkpoints(cell.dim, 1))
        if (cell.errors.shape, arrays["best_x"].shape) != ((trials, columns), (trials, cell.dim)):
            raise ValueError("its arrays do not fit together")
        if cell_path(path.parents[2], cell.algorithm, cell.function, cell.dim) != path:
            raise ValueError(f"it holds {cell.algorithm!r} on {cell.place}")
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise DamagedCell(f"{path} is damaged ({error})") from None
    return cell


@contextmanager
def writing(folder: Path) -> Iterator[None]:
    """Keep other runs out of `folder`. The lock ends with its process, however that ends."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file; a study needs a folder")
    _labels(folder)  # A newer format is refused before anything is touched.
    folder.mkdir(parents=True, exist_ok=True)
    busy = f"another run is writing to {folder}; wait for it to end, or use another folder"
    with locking.lock(folder / "jabc.lock", folder, ValueError(busy)):
        for pattern in ("cells/*/*", "jabc*"):  # Remove what a killed run left half written.
            for leftover in list(folder.glob(pattern + storage.UNFINISHED)):
                leftover.unlink()
        yield


def add_labels(folder: Path, labels: Iterable[str]) -> None:
    """Record the order of the algorithms in the folder's marker file, with new ones last."""
    facts = {"format": FORMAT, "algorithms": list(dict.fromkeys([*_labels(folder), *labels]))}
    storage.write_atomically(folder / _MARKER, json.dumps(facts, indent=2).encode() + b"\n")


def _labels(folder: Path) -> list[str]:
    """The algorithms' labels from the folder's marker file, earliest first."""
    try:
        facts = json.loads((folder / _MARKER).read_bytes())
    except (FileNotFoundError, ValueError):
        return []  # The cells describe themselves, so only their order is lost with the marker.
    if not isinstance(facts, dict):
        return []
    check_version(folder, facts.get("format"), FORMAT)
    labels = facts.get("algorithms")
    return list(map(str, labels)) if isinstance(labels, list) else []
