"""Distances between points, in half widths of the box, and for an angle the short way round."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._numerics.region import Region, whole_turns
from jabc._space.scale import sorting
from jabc.algorithms._base import first_least
from jabc.algorithms._catalogue import Catalogue, margin


class Terrain(NamedTuple):
    region: Region
    periods: Array | None  # zero unless a coordinate is an angle
    groups: Array | None  # of coordinates that the objective sees sorted

    def canonical(self, x: Array) -> Array:
        """The one of all the orders of this point in which the catalogue has it."""
        return x if self.groups is None else x[sorting(self.groups, x)]

    def way(self, start: Array, end: Array) -> Array:
        """The shortest step from one point to the other."""
        return end - start - whole_turns(end - start, self.periods)

    def distances(self, x: Array, known: Catalogue) -> Array:
        """From x to each known minimum. An unused row is infinitely far."""
        squares = jnp.vectorize(self._squared, signature="(d),(d)->()")(
            self.canonical(x)[None], known.x
        )
        return jnp.where(known.used, jnp.sqrt(squares), jnp.inf)

    def nearest(self, x: Array, known: Catalogue) -> tuple[Array, Array]:
        return first_least(self.distances(x, known))

    def twin(self, x: Array, value: Array, known: Catalogue) -> Array:
        """The row most likely to be this minimum: the nearest of the same value, or else of any."""
        level = abs(known.value - value) <= margin(value)
        return first_least(jnp.where(level | ~level.any(), self.distances(x, known), jnp.inf))[1]

    def inside(self, x: Array) -> Array:
        """The nearest point of the box. An angle has no bounds, since the solve wraps it."""
        clipped = self.region.space.clip(x)
        return clipped if self.periods is None else jnp.where(self.periods > 0, x, clipped)

    def mark(self, x: Array) -> Array:
        """Coordinates in which nearby points are as far apart as they are here."""
        unit = self.region.half_widths
        if self.periods is None:
            return x / unit
        arm = jnp.where(self.periods > 0, self.periods, 1) / (2 * np.pi)
        around = jnp.where(self.periods > 0, arm * jnp.sin(x / arm), x)
        return jnp.concatenate([around / unit, (self.periods > 0) * arm * jnp.cos(x / arm) / unit])

    def _squared(self, a: Array, b: Array) -> Array:
        return jnp.sum((self.way(a, b) / self.region.half_widths) ** 2)
