"""The foragers of a wide step, who all work on one source.

Each changes one coordinate, as in ABC. The best change of every coordinate is then kept, all at
once, which solves a separable problem in a few steps however rugged it is. If the changes do not
add up, or none is a gain, the foragers move to the best point that any bee has found.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._numerics import random
from jabc.algorithms._base import State


class Patch(NamedTuple):
    """The foragers' source. The first of them evaluates it, and the others try changes to it."""

    source: Array
    to_beat: Array  # the value of the source before it

    def tries(self, state: State, u: Array) -> Array:
        """A point for each uniform number. Most changes are short, and a few cross the box."""
        space, bees = state.space, np.arange(len(u), dtype=np.int32)
        # The first forager makes no change, so its number can decide who takes which coordinate.
        coordinate = (bees + random.index(u[0], space.dim)) % space.dim
        changed = (coordinate[:, None] == np.arange(space.dim)[None]) & (bees > 0)[:, None]
        half_widths = (space.upper / 2 - space.lower / 2).astype(state.dtype)
        change = 2 * (2 * u[:, None] - 1) ** 3 * half_widths[None]
        return space.clip(self.source[None] + jnp.where(changed, change, 0))

    def after(self, state: State, tried: Array, values: Array) -> "Patch":
        """The next source, from the values of the points that were `tried`."""
        gains = (tried != tried[:1]) & (values < values[0])[:, None]
        least = jnp.where(gains, values[:, None], jnp.inf).min(0)
        best = jnp.where(gains & (values[:, None] == least[None]), tried, -jnp.inf).max(0)
        combined = jnp.where(best > -jnp.inf, best, tried[0])
        stays = values[0] < self.to_beat
        return Patch(jnp.where(stays, combined, state.best), jnp.where(stays, values[0], jnp.inf))
