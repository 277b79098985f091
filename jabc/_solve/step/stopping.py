"""The rules that end a trial before its budget does, and the status that a trial then has.

The trials of a block step together, so a rule cannot leave the loop. It sets a flag in the trial's
record, after which the record no longer changes. The status is worked out from the record only when
a result is made.
"""

import enum
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._common.types import Namespace
from jabc._jax.vmap_control import choose
from jabc._problem.problem import Point
from jabc._solve.step.search import Gain, Record, Search, Trial
from jabc.algorithms._base import has_stalled, tolerance


class Status(enum.IntEnum):
    """Why a trial ended. COMPLETED, TARGET_REACHED and SETTLED are successes."""

    COMPLETED = 0
    TARGET_REACHED = 1
    TARGET_MISSED = 2
    NO_FINITE_VALUE = 3
    INFEASIBLE = 4
    INVALID_BOUNDS = 5
    STOPPED = 6
    SETTLED = 7
    UNBOUNDED = 8
    NOT_CONVERGED = 9


_SUCCESSES = (Status.COMPLETED, Status.TARGET_REACHED, Status.SETTLED)
MESSAGES = {
    Status.COMPLETED: "the search ran to its end",
    Status.TARGET_REACHED: "the target was reached",
    Status.TARGET_MISSED: "the search ended before the target was reached",
    Status.NO_FINITE_VALUE: "no finite value was found: every point gave NaN or an infinity",
    Status.INFEASIBLE: "no feasible point with a finite value was found",
    Status.INVALID_BOUNDS: "the traced bounds are reversed, infinite or NaN; nothing was evaluated",
    Status.STOPPED: "the run was stopped before its end",
    Status.SETTLED: "the answer was confirmed to within tol",
    Status.UNBOUNDED: (
        "x ran to the far end of an open bound: the objective seems to have no optimum, or to "
        "ignore that parameter"
    ),
    Status.NOT_CONVERGED: "the budget ended before the fit had landed on a minimum",
}


def apply_rules(search: Search, record: Record) -> Record:
    """The record, made inactive if it has reached the target.

    This follows each turn of the polish, and each step of a search without noise.
    """
    return record._replace(active=record.active & (record.best.feasible_value > search.target))


def settle(search: Search, trial: Trial, points: Point) -> Trial:
    """The trial after a step at these points, marked as settled if its answer is confirmed.

    The algorithm decides, if it has a rule for that. Otherwise a long time without a gain does.
    Neither can confirm a plateau.
    """
    record, tol, gain, ground = trial.record, search.tol, trial.gain, trial.ground
    if tol is None or record.settled is None:
        return trial
    best, algorithm = record.best, search.algorithm
    if gain is None or ground is None:  # The algorithm judges alone.
        sure = record.searching & cast(
            Array, algorithm._confirmed(trial.lent_state, tol, record.nfev)
        )
        return trial._replace(record=record._replace(settled=record.settled | sure))
    gained = best.merit < gain.merit - tolerance(tol, best.merit)
    gain = choose(gained, Gain(best.merit, record.nfev), gain)
    quiet = record.nfev - gain.nfev
    if (confirmed := algorithm._confirmed(trial.state, tol, quiet)) is None:
        confirmed = has_stalled(quiet, record.nfev, search.problem.space.dim)
    confirmed &= record.searching & (best.feasible_value < np.inf)

    margin, step = tolerance(tol, best.value), trial.step - 1
    ground = ground.after(search.problem, points, best, margin=margin, gained=gained, step=step)
    plateau = ground.is_plateau(best.value, margin, search.rows)

    # An algorithm that is sure of its answer stops exploring, so on a plateau it loses its
    # evidence. The arrays that this leaves alone must stay shared among the lanes.
    def doubting(woken: Array, sure: Array) -> Array:
        return sure if woken is sure else jnp.where(confirmed & plateau, woken, sure)

    state = jax.tree.map(doubting, algorithm._woken(trial.state), trial.state)
    record = record._replace(settled=record.settled | (confirmed & ~plateau))
    return trial._replace(state=state, record=record, gain=gain, ground=ground)


def woken(search: Search, record: Record, trial: Trial | None) -> tuple[Record, Trial | None]:
    """A block's record and trials after `extend`, reset so that they must settle afresh."""
    if record.settled is None:
        return record, trial
    if trial is not None:
        gain = trial.gain and trial.gain._replace(nfev=record.nfev)
        trial = trial._replace(state=search.algorithm._woken(trial.state), gain=gain)
    return record._replace(settled=record.settled & False), trial


def status_of(xp: Namespace, search: Search, record: Record, ended: bool) -> tuple[Array, Array]:
    """Each trial's status, and whether that is a success."""
    best, status = record.best, xp.int32(Status.TARGET_MISSED)
    scale = search.problem.space.layout.scale
    untargeted, settled = search.target == -np.inf, record.active & ~record.searching
    unfinished = record.searching if search.polish is None else record.active
    for holds, reason in (  # Each reason overrides those before it.
        (untargeted, Status.COMPLETED),
        (untargeted & settled, Status.SETTLED),
        (scale is not None and scale.runs_away(best.x, best.value), Status.UNBOUNDED),
        (best.value <= search.target, Status.TARGET_REACHED),
        (best.violation > 0, Status.INFEASIBLE),
        (best.merit == np.inf, Status.NO_FINITE_VALUE),
        (~record.active & (record.nfev == 0), Status.INVALID_BOUNDS),
        (unfinished & (not ended), Status.STOPPED),
    ):
        status = xp.where(holds, np.int32(reason), status)
    return status, xp.isin(status, np.array(_SUCCESSES, np.int32))
