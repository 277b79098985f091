"""Exporting results, as one CSV file or as a competition's ``Name_{function}_{dim}.txt`` files.

The competition's format has no place for the suite, the budget or a label that is not a valid file
name. Where those matter they go into a manifest beside the files, so that `load` gets back what was
exported.
"""

import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jabc._files.csv_parsing import csv_text
from jabc._files.text import read_text
from jabc.study._planning.cell import Cell, budget
from jabc.study._suite import suites

COLUMNS = ("algorithm", "function", "dim", "trial", "error", "nfev")
MANIFEST = "entries.json"
_FORMAT = 2
FILE_NAME = re.compile(
    r"(?P<name>[^.~].*?)[-_ ]+(?P<first>(?:[fds]#?)?\d+d?)[-_ ]+(?P<second>(?:[fds]#?)?\d+d?)"
    r"(?:\.(?:txt|csv|tsv|dat|xlsx))+",
    re.IGNORECASE,
)


class ManifestEntry(NamedTuple):
    """What the manifest says of one file."""

    algorithm: str
    max_evals: int
    suite: str


def trial_rows(cells: Sequence[Cell]) -> Iterator[tuple[object, ...]]:
    """Yield the values of `COLUMNS` for each trial. A cell with only a mean has no rows."""
    for cell in cells:
        for trial, error in enumerate([] if cell.averaged else cell.errors[:, -1].tolist()):
            nfev = None if cell.nfev is None else int(cell.nfev[trial])
            yield cell.algorithm, cell.function, cell.dim, trial, error, nfev


def write_csv(cells: Sequence[Cell]) -> str:
    """Make the text of a CSV file with a row for each trial."""
    # Only a user's problems can be maximized or constrained.
    extra = ("goal", "violation") if cells[0].suite == suites.USER_SUITE else ()
    rows: list[Sequence[object]] = [(*COLUMNS, "suite", *extra)]
    for cell in cells:
        if cell.averaged:
            raise ValueError(
                f"only the mean of {cell.algorithm!r} on {cell.place} is known, and an export "
                "holds trials: leave it out, or take the report's tables/summary files"
            )
        for trial, row in enumerate(trial_rows([cell])):
            violation = None if cell.violations is None else float(cell.violations[trial])
            rows.append((*row, cell.suite, *((cell.measure, violation) if extra else ())))
    return csv_text(rows)


def write_entries(cells: Sequence[Cell], folder: Path) -> dict[Path, str]:
    """Make the text of each competition file, and of the manifest if it has to change.

    Files of other algorithms that are already in the folder keep their names and manifest entries.
    """
    if not (suite := suites.COMPETITIONS.get(cells[0].suite)):
        raise ValueError("your own problems have no competition's files: use the csv format")
    manifest = read_manifest(folder)
    recorded = dict(manifest)
    if others := {entry.suite for entry in manifest.values()} - {suite.name}:
        raise ValueError(f"{folder} holds files of {others.pop()}: export to another folder")
    labels = {file: entry.algorithm for file, entry in manifest.items()}
    owners = {
        match["name"].casefold(): labels.get(path.name, match["name"])
        for path in folder.glob("*")
        if (match := FILE_NAME.fullmatch(path.name))
    }
    texts = {}
    for cell in cells:
        count = len(suite.checkpoints(cell.dim, 1))
        if cell.errors.shape[1] != count:
            raise ValueError(
                f"only the final errors of {cell.algorithm!r} are known, and the competition's "
                f"files need {count} checkpoints: export its study folder, or use the csv format"
            )
        name = _claim_name(cell.algorithm, owners)
        file = f"{name}_{cell.function}_{cell.dim}.txt"
        # Seventeen digits give back the same float64.
        lines = [" ".join(f"{error:.16e}" for error in row) for row in cell.errors.T]
        if suite.counts_row and cell.nfev is not None:
            used = np.where(cell.errors[:, -1] > 0, budget(cell), cell.nfev)
            lines.append(" ".join(map(str, used)))
        texts[folder / file] = "\n".join([*lines, ""])
        # Eleven rows identify CEC 2013, unless the number of trials could be that of checkpoints.
        self_describing = suite.name == suites.DEFAULT and not 11 <= len(cell.errors) <= 17
        if self_describing and name == cell.algorithm and budget(cell) == suite.budget(cell.dim):
            manifest.pop(file, None)
        else:
            manifest[file] = ManifestEntry(cell.algorithm, budget(cell), suite.name)
    if manifest == recorded:
        return texts
    # The manifest goes first, so that no file is ever seen without its budget.
    files = {file: entry._asdict() for file, entry in manifest.items()}
    listing = json.dumps({"format": _FORMAT, "files": files}, indent=1) + "\n"
    return {folder / MANIFEST: listing} | texts


def _claim_name(label: str, owners: dict[str, str]) -> str:
    """Choose the name for an algorithm's files, and record it in `owners`.

    The name is valid on every file system, and differs from the others in more than letter case.
    """
    stem = re.sub(r"[^\w.=+-]+", "-", label).encode()[:150].decode(errors="ignore")
    name = stem = stem.strip("-_.") or "algorithm"
    copies = 1
    while owners.setdefault(name.casefold(), label) != label:
        copies += 1
        name = f"{stem}-{copies}"
    return name


def read_manifest(folder: Path) -> dict[str, ManifestEntry]:
    """Read what a folder's manifest says of each file. Most folders have no manifest."""
    path = folder / MANIFEST
    if not path.is_file():
        return {}
    try:
        manifest = json.loads(read_text(path))
        if manifest["format"] <= _FORMAT:
            return {
                file: ManifestEntry(
                    str(e["algorithm"]), int(e["max_evals"]), str(e.get("suite", suites.DEFAULT))
                )
                for file, e in manifest["files"].items()
            }
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged ({error!r}): export again to a new folder") from None
    raise ValueError(f"{path} was written by a newer jabc: upgrade to read it")
