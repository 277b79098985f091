"""A cell holds the results of all the trials of one algorithm on one function at one dimension.

It is the unit that a study computes, stores and resumes, and that other people's files are read
into.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from jabc._solve.saved.change_detection import Evidence
from jabc.study._suite import suites
from jabc.study._suite.suites import DEFAULT, Function

# The share of its budget that a trial may leave unused, since it stops between phases.
_UNSPENT = 0.01
PER_TRIAL = ("errors", "nfev", "best_x", "violations")

# A cell holds errors, or if no optimum is known, values that were minimized or maximized.
Measure = Literal["error", "min", "max"]
CellKey = tuple[str, Function, int]  # the algorithm's label, the function and the dimension


@dataclass(frozen=True, eq=False)
class Cell:
    """One cell's results. What other people's files do not hold is None or empty.

    Attributes:
        algorithm: The algorithm's label.
        function: The function's number, or the name of the user's own problem.
        dim: The dimension.
        errors: (trials, checkpoints), or (trials, 1) if only the last is known.
        max_evals: The budget of a trial.
        nfev: (trials,), the evaluations that each trial used.
        best_x: (trials, dim), each trial's best point.
        settings: The algorithm's class and settings.
        seed: The study's seed.
        versions: The versions of Python and the libraries, and the kind of device.
        seconds: Wall time, compilation included.
        suite: The suite's name.
        measure: Whether `errors` holds errors, or values to minimize or maximize.
        violations: (trials,), if the problem has constraints.
        revision: The revision of a built-in algorithm.
        fingerprints: Digests of the user's own "algorithm" and "problem".
        evidence: For a stored cell, what a later run needs to tell whether those two have changed.
        deviation: Not None if `errors` is only a mean: its standard deviation, or NaN if unknown.
        remarks: Notes on how its file was read.
    """

    algorithm: str
    function: Function
    dim: int
    errors: np.ndarray
    max_evals: int | None = None
    nfev: np.ndarray | None = None
    best_x: np.ndarray | None = None
    settings: dict[str, object] = field(default_factory=dict)
    seed: int | None = None
    versions: dict[str, str] = field(default_factory=dict)
    seconds: float | None = None
    suite: str = DEFAULT
    measure: Measure = "error"
    violations: np.ndarray | None = None
    revision: int = 1
    fingerprints: dict[str, str] | None = None
    deviation: float | None = None
    remarks: tuple[str, ...] = ()
    evidence: dict[str, Evidence] | None = None

    @property
    def averaged(self) -> bool:
        """Whether only the mean of the trials is known."""
        return self.deviation is not None

    @property
    def sign(self) -> int:
        """The factor that makes smaller numbers better."""
        return -1 if self.measure == "max" else 1

    @property
    def place(self) -> str:
        """The function and dimension for a message, as in "F1 at D = 10"."""
        return f"{suites.label(self.function)} at D = {self.dim}"

    def followed_by(self, later: "Cell") -> "Cell":
        """Join this cell's trials and `later`'s in one cell, which has the older revision."""
        pairs = {name: (getattr(self, name), getattr(later, name)) for name in PER_TRIAL}
        arrays: dict[str, Any] = {
            name: np.concatenate(pair) for name, pair in pairs.items() if pair[0] is not None
        }
        seconds = (self.seconds or 0) + (later.seconds or 0)
        revision = min(self.revision, later.revision)
        return replace(later, seconds=seconds, revision=revision, **arrays)


def checkpoints(cell: Cell) -> list[int]:
    """The evaluation counts of the checkpoints that a cell has."""
    counts = suites.named(cell.suite).checkpoints(cell.dim, budget(cell))
    return counts[-cell.errors.shape[1] :]


def budget(cell: Cell) -> int:
    """A cell's budget as far as its source tells, and otherwise its suite's."""
    least, most = budget_range(cell)
    return least if math.isfinite(most) else max(least, suites.named(cell.suite).budget(cell.dim))


def budget_range(cell: Cell) -> tuple[int, float]:
    """The least and the most that a cell's budget can have been, if its file does not state it."""
    if cell.max_evals is not None:
        return cell.max_evals, cell.max_evals
    if cell.nfev is None:
        return 0, math.inf
    spent = int(cell.nfev.max())
    # Only a trial that missed the optimum has run to the end of its budget.
    return spent, spent * (1 + _UNSPENT) if cell.errors[:, -1].any() else math.inf
