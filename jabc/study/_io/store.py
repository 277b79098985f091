"""A study's folder: one file for each finished cell. docs/format.md describes it."""

import hashlib
import io
import json
import os
import re
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from jabc.study._planning.cell import CHECKPOINT_PERCENTS, Cell

FORMAT = 1
_MARKER = "jabc.json"
_UNFINISHED = ".unfinished"
_ARRAYS = ("errors", "nfev", "best_x")
_FACTS = ("algorithm", "function", "dim", "max_evals", "settings", "seed", "versions", "seconds")
# Strict, so that what file managers add ("._f01-d10.npz", "f01-d10 (1).npz") is passed over.
_CELL_NAME = re.compile(r"f\d+-d\d+\.npz")


class DamagedCell(ValueError):
    """A cell's file does not hold what was written to it."""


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


def cell_path(folder: Path, label: str, function: int, dim: int) -> Path:
    # The readable part is legal on every file system; the digest keeps labels apart.
    readable = "-".join(re.findall(r"[a-z0-9]+", label.lower()))[:48].rstrip("-") or "label"
    digest = hashlib.sha256(label.encode()).hexdigest()[:12]
    return folder / "cells" / f"{readable}-{digest}" / f"f{function:02}-d{dim}.npz"


def write_cell(folder: Path, cell: Cell) -> None:
    facts = {"format": FORMAT} | {name: getattr(cell, name) for name in _FACTS}
    arrays = {name: getattr(cell, name) for name in _ARRAYS}
    content = io.BytesIO()
    np.savez(content, meta=json.dumps(facts), **arrays)
    path = cell_path(folder, cell.algorithm, cell.function, cell.dim)
    _write_atomically(path, content.getvalue())


def read_cell(path: Path) -> Cell:
    content = path.read_bytes()
    with _blaming(path):
        # Whole members are read, because only then does zipfile verify their checksums.
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = {Path(name).stem: archive.read(name) for name in archive.namelist()}
        facts = json.loads(np.load(io.BytesIO(members["meta"])).item())
    _check_format(facts, path)
    with _blaming(path):
        arrays = {name: np.load(io.BytesIO(members[name])) for name in _ARRAYS}
        cell = Cell(**{name: facts[name] for name in _FACTS}, **arrays)
        trials = len(arrays["nfev"])
        shapes = [(trials, len(CHECKPOINT_PERCENTS)), (trials,), (trials, cell.dim)]
        if [array.shape for array in arrays.values()] != shapes:
            raise ValueError("its arrays do not fit together")
        if cell_path(path.parents[2], cell.algorithm, cell.function, cell.dim) != path:
            raise ValueError(f"it holds {cell.algorithm!r} on F{cell.function} at D = {cell.dim}")
    return cell


@contextmanager
def writing(folder: Path) -> Iterator[None]:
    """Keep other runs out of `folder`. The lock ends with its process, however that ends."""
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file; a study needs a folder")
    _labels(folder)  # A newer format is refused before anything is touched.
    folder.mkdir(parents=True, exist_ok=True)
    try:
        held = filelock.FileLock(folder / "jabc.lock").acquire(blocking=False)
    except filelock.Timeout:
        raise ValueError(
            f"another run is writing to {folder}; wait for it to end, or use another folder"
        ) from None
    with held:
        for leftover in folder.glob(f"cells/*/*{_UNFINISHED}"):
            leftover.unlink()
        yield


def add_labels(folder: Path, labels: Iterable[str]) -> None:
    facts = {"format": FORMAT, "algorithms": list(dict.fromkeys([*_labels(folder), *labels]))}
    _write_atomically(folder / _MARKER, json.dumps(facts, indent=2).encode() + b"\n")


def _write_atomically(path: Path, content: bytes) -> None:
    unfinished = path.with_name(path.name + _UNFINISHED)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with unfinished.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        unfinished.replace(path)
    except OSError as error:
        unfinished.unlink(missing_ok=True)
        remedy = "finished cells are kept, so put this right and run the study again"
        raise OSError(error.errno, f"cannot write {path}: {error.strerror}; {remedy}") from None


@contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # Damaged bytes raise nearly anything in zipfile and NumPy.
        raise DamagedCell(f"{path} is damaged ({error})") from None


def _labels(folder: Path) -> list[str]:
    try:
        facts = json.loads((folder / _MARKER).read_bytes())
    except (FileNotFoundError, ValueError):
        return []  # The cells describe themselves, so only their order is lost with the marker.
    _check_format(facts, folder)
    match facts:
        case {"algorithms": [*labels]}:
            return [str(label) for label in labels]
    return []


def _check_format(facts: Any, path: Path) -> None:
    version = facts.get("format") if isinstance(facts, dict) else None
    if isinstance(version, int | float) and version > FORMAT:
        raise ValueError(
            f"{path} has format version {version}, but this jabc reads up to version {FORMAT}; "
            "upgrade jabc"
        )
