"""A trial's best value at each checkpoint of its budget."""

from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._common import checks
from jabc._common.types import Namespace
from jabc._jax import machine
from jabc._solve.step.search import Record, Search

DEFAULT_CHECKPOINTS = 100


def checkpoints(history: object, max_evals: int) -> np.ndarray:
    """The evaluation counts that the `history` argument asks for."""
    if not isinstance(history, Iterable):
        size = DEFAULT_CHECKPOINTS if history is True else checks.count("history", history or 0, 0)
        machine.require(24 * size)
        return (-(-max_evals * np.arange(1, size + 1) // max(size, 1))).astype(np.int32)
    counts = [checks.count("each checkpoint in history", count, 1) for count in history]
    if counts != sorted(counts) or max(counts, default=0) > max_evals:
        raise ValueError(f"history must be evaluation counts in rising order, up to {max_evals}")
    return np.array(counts, np.int32)


def respread(search: Search, max_evals: int) -> np.ndarray:
    """Even checkpoints for a larger budget. Those inside the old one fall on old checkpoints."""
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


def after_step(record: Record, step: Array, due: Array) -> Record:
    """With the best value in the first checkpoint that is `due` at this step or later."""
    if not len(due):
        return record
    place = jnp.searchsorted(due, step, method="compare_all" if len(due) < 256 else "scan")
    history = record.history.at[place].set(record.best.feasible_value, mode="drop")
    nfev = record.history_nfev.at[place].set(record.nfev, mode="drop")
    return record._replace(history=history, history_nfev=nfev)


def after_stride(record: Record, values: Array, due: Array, nfev: Array) -> Record:
    """The same for a stride, from each step's best value. `due` counts from the stride's start."""
    passed = (due > 0) & (due <= len(values))
    history = jnp.where(passed, values[jnp.clip(due - 1, 0, len(values) - 1)], record.history)
    nfev = jnp.where(passed, jnp.minimum(nfev, record.nfev), record.history_nfev)
    return record._replace(history=history, history_nfev=nfev)


def filled(xp: Namespace, search: Search, record: Record) -> tuple[Array, Array]:
    """Every checkpoint's value and count, for a result."""
    # Checkpoints that share a step share the first one's entry. Those still ahead take the best.
    first = xp.searchsorted(search.checkpoint_steps, search.checkpoint_steps)
    history, nfev = record.history[..., first], record.history_nfev[..., first]
    spent = record.nfev[..., None]
    ahead = (xp.broadcast_to(search.checkpoints, history.shape) >= spent) | (nfev == 0)
    final = xp.where(record.best.violation > 0, np.inf, record.best.value)[..., None]
    return xp.where(ahead, final, history), xp.where(ahead, spent, nfev)
