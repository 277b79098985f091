"""Warns when a finished search's answer shows that its bounds were hard to search.

It reads the answer in NumPy, so there is no advice under `jit`, `vmap` or `grad`.
"""

from collections.abc import Callable

import numpy as np

from jabc._common.checks import warn
from jabc._solve.step.per_problem import PerProblem
from jabc._solve.step.search import Record, Search

_MANY_DECADES = 7.5
_SLIVER = 1e-5  # as a share of the upper bound
_ON_BOUND = 10  # An answer within this factor of its lower bound counts as on it.
_MOST_NAMED = 3


def suggest_log_scale(
    search: Search, per_problem: PerProblem, records: Callable[[], Record]
) -> None:
    """Warn of each parameter that ended in the lowest sliver of many decades on a linear scale.

    `records` gathers all the trials, which few bounds call for. Each problem's best is judged.
    """
    space, count = search.problem.space, per_problem.problems or 1
    box = per_problem.box or (space.lower, space.upper)
    lower, upper = (np.broadcast_to(np.asarray(side, float), (count, space.dim)) for side in box)
    wide = (lower > 0) & (lower < upper / 10**_MANY_DECADES)
    if space.layout.scale is not None:
        wide &= ~np.asarray(space.layout.scale.mapped)
    if not wide.any():
        return
    record = records()
    trials = record.best.merit.reshape(count, -1)
    best = np.arange(count) * trials.shape[1] + trials.argmin(1)
    x, value = record.best.x[best].astype(float), record.best.value[best]
    target = search.target if per_problem.target is None else per_problem.target
    in_doubt = np.isfinite(value) & (value > np.asarray(target))
    # A tiny lower bound often just stands for zero, and an answer on it tells nothing of the
    # parameter's size. That is then taken to be 1.
    size = np.where(x / _ON_BOUND > lower, x, np.maximum(x, 1))
    cramped = wide & (size < _SLIVER * upper) & in_doubt[:, None]
    if not (coordinates := np.flatnonzero(cramped.any(0)).tolist()):
        return

    def described(i: int) -> str:
        p = cramped[:, i].argmax()
        return f"{space.layout.name(i)} is {x[p, i]:.3g} in ({lower[p, i]:.3g}, {upper[p, i]:.3g})"

    named = ", ".join(map(described, coordinates[:_MOST_NAMED]))
    more = len(coordinates) - _MOST_NAMED
    warn(
        "the answer lies in the lowest sliver of bounds that span many decades, where a linear "
        f"scale hardly searches, so it may be far from the best: {named}"
        + (f", and {more} more" if more > 0 else "")
        + ". Give such bounds as jabc.Real(low, high, log=True), or narrow them."
    )
