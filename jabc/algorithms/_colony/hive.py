"""A colony's food sources, the roulette that sends onlookers to them, and greedy selection.

The roulette and the selection each have two forms with the same result, since a CPU and a GPU are
fast at different things. Equation numbers are those of Shan, Yasuda and Ohkura (2015).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jabc._common.types import Tree
from jabc._numerics import random
from jabc.algorithms._colony.bee import row

_MOST_PAIRWISE = 256  # with more sources, comparing every pair costs too much on any device


class Hive(NamedTuple):
    """A colony's population."""

    sources: Array  # (SN, D)
    values: Array
    failures: Array  # the tries at each source since its last gain
    visits: Array  # the source that each try of this phase works on
    notes: Array | None = None  # a table that a colony computes once, such as nearest neighbours


def fitness(values: Array) -> Array:
    """Karaboga's fit: 1/(1 + f) for f ≥ 0, else 1 + |f|."""
    return jnp.where(values >= 0, 1 / (1 + values), 1 - values)


def roulette(values: Array, u: Array) -> Array:
    """Eq. 3: for each uniform number, source i with probability fit_i / Σ fit."""
    limits = jnp.finfo(values.dtype)
    # Clipped so that the sum cannot overflow, and the least u times the sum cannot underflow.
    fit = jnp.clip(fitness(values), limits.tiny * 2.0**33, limits.max / 2 / len(u))

    def stepwise() -> Array:
        wheel = jnp.cumsum(fit)
        return random.count_below(wheel[:-1], u.astype(wheel.dtype) * wheel[-1])

    def pairwise() -> Array:
        wheel = jnp.where(np.tri(len(fit), dtype=bool), fit[None], 0).sum(1)
        below = wheel[None] < u.astype(wheel.dtype)[:, None] * wheel[-1]
        return jnp.minimum(below.sum(1, dtype=np.int32), len(fit) - 1)

    return _by_device(len(u), stepwise, pairwise)


def select_one(hive: Hive, turn: Array, candidate: Array, value: Array) -> Hive:
    """Greedy selection for one try."""
    i = row(hive.visits, turn)
    won = value < row(hive.values, i)
    winner = jnp.where(won, i, len(hive.values))
    return hive._replace(
        sources=hive.sources.at[winner].set(candidate, mode="drop"),
        values=hive.values.at[winner].set(value, mode="drop"),
        failures=hive.failures.at[i].set(jnp.where(won, 0, row(hive.failures, i) + 1)),
    )


def select_all(hive: Hive, candidates: Array, values: Array) -> Hive:
    """Greedy selection for a whole phase: the first of a source's best tries competes for it.

    Minima and integer sums do not depend on their order, so this is deterministic on a GPU.
    """
    size = len(values)
    tries = jnp.arange(size, dtype=np.int32)

    def stepwise() -> tuple[Array, Array, Array]:
        least = hive.values.at[hive.visits].min(values)
        best = jnp.where(values == least[hive.visits], tries, size - 1)
        winners = jnp.full(size, size - 1, np.int32).at[hive.visits].min(best)
        return least, winners, hive.failures.at[hive.visits].add(1)

    def pairwise() -> tuple[Array, Array, Array]:
        visited = hive.visits[None] == tries[:, None]
        seen = jnp.where(visited, values[None], jnp.inf)
        failures = hive.failures + visited.sum(1, dtype=np.int32)
        return jnp.minimum(hive.values, seen.min(1)), lax.argmin(seen, 1, np.int32), failures

    least, winners, failures = _by_device(size, stepwise, pairwise)
    won = least < hive.values
    return hive._replace(
        sources=jnp.where(won[:, None], candidates[winners], hive.sources),
        values=least,
        failures=jnp.where(won, 0, failures),
    )


def _by_device(size: int, stepwise: Callable[[], Tree], pairwise: Callable[[], Tree]) -> Tree:
    """Whichever of two equivalent computations suits the device.

    On a GPU, one kernel that compares every pair is faster than several small ones.
    """
    if size > _MOST_PAIRWISE:
        return stepwise()
    return lax.platform_dependent(cpu=stepwise, default=pairwise)
