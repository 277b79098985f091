"""A trial's best value at each checkpoint of its budget.

A compiled loop cannot grow a list, so the checkpoints are fixed in advance, as evaluation counts,
and the record has one slot for each. A step writes at most one slot, which keeps it cheap. `filled`
completes the others when a result is made.
"""

from collections.abc import Iterable
from operator import length_hint

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._common import checks
from jabc._common.types import Namespace
from jabc._jax import machine
from jabc._solve.step.search import Record, Search, Trial

DEFAULT_CHECKPOINTS = 100


def checkpoints(
    history: object, max_evals: int, trials: int = 1, value_bytes: int = 4
) -> np.ndarray:
    """The evaluation counts that `history` asks for, unless that many trials cannot hold them."""
    # A record and its copy have a value and a count for each. GPUs share the trials between them.
    devices = 1 if machine.default_device().platform == "cpu" else jax.local_device_count()
    each = max(24, 2 * (value_bytes + 4) * trials // devices)
    if not isinstance(history, Iterable):
        size = DEFAULT_CHECKPOINTS if history is True else checks.count("history", history or 0, 0)
        machine.require(each * size)
        # The two negations make the division round up.
        return (-(-max_evals * np.arange(1, size + 1) // max(size, 1))).astype(np.int32)
    machine.require(each * length_hint(history))
    counts = [checks.count("each checkpoint in history", count, 1) for count in history]
    if counts != sorted(counts) or max(counts, default=0) > max_evals:
        raise ValueError(f"history must be evaluation counts in rising order, up to {max_evals}")
    return np.array(counts, np.int32)


def respread(search: Search, max_evals: int) -> np.ndarray:
    """Evenly spaced checkpoints for a larger budget.

    Those inside the old budget are moved back onto old checkpoints, whose values were recorded.
    """
    old, spread = search.checkpoints, checkpoints(len(search.checkpoints), max_evals)
    earlier = old[(np.searchsorted(old, spread, "right") - 1).clip(0)]
    return np.where(spread <= search.max_evals, earlier, spread)


def carried_over(record: Record, step: int, old: Search, new: Search) -> Record:
    """A block's record, with its history moved to the checkpoints of an extended search."""
    steps = old.checkpoint_steps
    nearest = np.searchsorted(old.checkpoints, new.checkpoints).clip(max=len(steps) - 1)
    kept, passed = np.searchsorted(steps, steps)[nearest], new.checkpoint_steps <= step
    history, nfev = record.history[..., kept], record.history_nfev[..., kept] * passed
    return record._replace(history=history, history_nfev=nfev)


def after_step(trial: Trial, due: Array) -> Trial:
    """The trial with its best value written to the first checkpoint that is not yet past.

    `due` has the step of each checkpoint. Later steps overwrite the slot until that step comes.
    """
    if not len(due):
        return trial
    record, method = trial.record, "compare_all" if len(due) < 256 else "scan"
    place = jnp.searchsorted(due, trial.step, method=method)
    history = record.history.at[place].set(record.best.feasible_value, mode="drop")
    nfev = record.history_nfev.at[place].set(record.nfev, mode="drop")
    return trial._replace(record=record._replace(history=history, history_nfev=nfev))


def after_stride(record: Record, values: Array, due: Array, nfev: Array) -> Record:
    """The record with all the checkpoints that a stride of several steps has passed.

    `values` has the best value after each of those steps. `due` has each checkpoint's step, counted
    from the stride's start, and `nfev` the evaluations that a trial has used by then.
    """
    passed = (due > 0) & (due <= len(values))
    history = jnp.where(passed, values[jnp.clip(due - 1, 0, len(values) - 1)], record.history)
    nfev = jnp.where(passed, jnp.minimum(nfev, record.nfev), record.history_nfev)
    return record._replace(history=history, history_nfev=nfev)


def filled(xp: Namespace, search: Search, record: Record) -> tuple[Array, Array]:
    """Every checkpoint's value and count, for a result."""
    # Of the checkpoints that fall on one step, only the first was written. Those that the trial has
    # not reached take its best value so far.
    first = xp.searchsorted(search.checkpoint_steps, search.checkpoint_steps)
    history, nfev = record.history[..., first], record.history_nfev[..., first]
    spent = record.nfev[..., None]
    ahead = (xp.broadcast_to(search.checkpoints, history.shape) >= spent) | (nfev == 0)
    final = xp.where(record.best.violation > 0, np.inf, record.best.value)[..., None]
    return xp.where(ahead, final, history), xp.where(ahead, spent, nfev)
