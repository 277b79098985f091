"""Employed bees and scouts: food sources that improve one coordinate at a time."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._core import random
from jabc.algorithms._base import State


class Foragers(NamedTuple):
    sources: Array
    values: Array  # inf for a source that a scout is to replace
    failures: Array

    @classmethod
    def at(cls, sources: Array, like: Array) -> "Foragers":
        """Sources not yet evaluated, whose values will have the type of `like`."""
        count = len(sources)
        return cls(sources, jnp.full(count, jnp.inf, like.dtype), jnp.zeros(count, np.int32))


def tries(foragers: Foragers, state: State, u: Array, scouted: Array) -> Array:
    """One candidate for each source: v_j = x_aj + φ·(x_ij - x_kj), or else its scout's point.

    Half the time φ is 1, which carries the gap between two local optima over to a third. Otherwise
    it is uniform in [-1, 1]. No move leans toward the best source, so the colony stays diverse.
    `u` holds four rows of uniform numbers, for j, k, a and φ.
    """
    x = foragers.sources
    count, dim = x.shape
    i = jnp.arange(count, dtype=np.int32)
    j = random.index(u[0], dim)
    (k,) = random.partners(i, count, u[1])
    (a,) = random.partners(k, count, u[2])
    phi = jnp.minimum(4 * u[3] - 1, 1)
    own, partner, base = x[jnp.stack([i, k, a]), j[None]].astype(u.dtype)
    moved = state.once(base + phi * (own - partner)).astype(x.dtype)
    chosen = jnp.arange(dim, dtype=np.int32)[None] == j[:, None]
    employed = state.space.clip(jnp.where(chosen, moved[:, None], x))
    return jnp.where(jnp.isinf(foragers.values)[:, None], scouted, employed)


def select(foragers: Foragers, candidates: Array, values: Array, limit: int) -> Foragers:
    """Keep each try that is no worse, and abandon a source after `limit` tries with no gain."""
    failures = jnp.where(values < foragers.values, 0, foragers.failures + 1)
    return Foragers(
        jnp.where((values <= foragers.values)[:, None], candidates, foragers.sources),
        jnp.where(failures >= limit, jnp.inf, jnp.minimum(values, foragers.values)),
        failures,
    )


def holding(foragers: Foragers, x: Array, value: Array) -> Foragers:
    """The colony with this point as its first source."""
    first = np.arange(len(foragers.values)) == 0
    return foragers._replace(
        sources=jnp.where(first[:, None], x[None], foragers.sources),
        values=jnp.where(first, value, foragers.values),
    )
