"""The unit of a study: all the trials of one algorithm on one function at one dimension."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

# The competition's protocol.
CHECKPOINT_PERCENTS = (1, 10, 20, 30, 40, 50, 60, 70, 80, 90, 100)
EVALS_PER_DIM = 10_000
TRIALS = 51
ZERO_ERROR = 1e-8
# A trial ends on a whole phase, so its count may fall a little short of its budget.
_UNSPENT = 0.01


@dataclass(frozen=True, eq=False)
class Cell:
    """One cell's results. What other people's files do not hold is None or empty."""

    algorithm: str
    function: int
    dim: int
    errors: np.ndarray  # (trials, 11) at the checkpoints, or (trials, 1) if only the last is known
    max_evals: int | None = None
    nfev: np.ndarray | None = None  # (trials,)
    best_x: np.ndarray | None = None  # (trials, dim)
    settings: dict[str, Any] = field(default_factory=dict)
    seed: int | None = None
    versions: dict[str, str] = field(default_factory=dict)
    seconds: float | None = None  # wall time, compilation included


def budget(cell: Cell) -> int:
    """A cell's budget as far as its source tells, and otherwise the competition's."""
    least, most = budget_range(cell)
    return least if math.isfinite(most) else max(least, EVALS_PER_DIM * cell.dim)


def budget_range(cell: Cell) -> tuple[int, float]:
    if cell.max_evals is not None:
        return cell.max_evals, cell.max_evals
    if cell.nfev is None:
        return 0, math.inf
    spent = int(cell.nfev.max())
    # Only a trial that missed the optimum has run to the end of its budget.
    return spent, spent * (1 + _UNSPENT) if cell.errors[:, -1].any() else math.inf
