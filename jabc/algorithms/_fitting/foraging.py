"""Foraging: each bee scans one coordinate of the best fit, and later descends from its best find.

A period has hundreds of narrow minima, and scouts land in the right one too seldom. But the fit's
curvature shows which coordinates are like that, and a scan needs no Jacobian, so it is cheap. The
trials of a block may forage only in the same steps, so that a CPU can skip their Jacobians.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._jax.vmap_control import choose
from jabc.algorithms._base import State
from jabc.algorithms._fitting.landings import Fit

# In steps: the descents before any foraging, and then the two parts of each round.
_FIRST_DESCENDING, _FORAGING, _DESCENDING = 200, 160, 24


def is_due(step: Array) -> Array:
    """Whether the colony forages in this step."""
    return (step >= _FIRST_DESCENDING) & (_turn(step) < _FORAGING)


class Find(NamedTuple):
    """The lowest point of one bee's scan."""

    x: Array
    value: Array  # infinite once a descent has started from it
    coordinate: Array

    def begun(self, step: Array, best: Fit, u: Array) -> "Find":
        """The find, or at the start of a round a new one, along a coordinate with many minima."""
        wheel = jnp.cumsum(jnp.sqrt(best.sharpness))
        coordinate = jnp.sum(wheel[:-1] < u * wheel[-1], dtype=np.int32)
        return choose(_turn(step) == 0, Find(self.x, self.value + jnp.inf, coordinate), self)

    def scanned(self, state: State, best: Fit, anywhere: Array, u: Array) -> Array:
        """The best fit with this coordinate, and now and then another, taken from `anywhere`."""
        dim = state.space.dim
        redrawn = (np.arange(dim, dtype=np.int32) == self.coordinate) | (u < 1 / dim)
        return jnp.where(redrawn, anywhere, best.x)

    def after(self, best: Fit, unit: Array, x: Array, value: Array) -> "Find":
        """The find after an evaluation. A point in the best fit's own basin is of no use."""
        away = best.sharpness * ((x - best.x) / unit) ** 2 > 4 * best.value
        better = away[self.coordinate] & (value < self.value)
        return choose(better, Find(x, value, self.coordinate), self)


def _turn(step: Array) -> Array:
    return (step - _FIRST_DESCENDING) % (_FORAGING + _DESCENDING)
