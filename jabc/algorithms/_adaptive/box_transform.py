"""A map from unbounded coordinates onto the box, so that a swarm needs no rule for bounds.

Clipping a Gaussian's samples would distort what it learns. So a swarm samples and learns in
unbounded coordinates, called y here, and only the points to be evaluated are mapped to the box.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jabc._space.space import Space

MARGIN = 0.02  # in half widths; a wider one bends more of a valley that runs near a bound


class BoxTransform:
    """A smooth map onto the box, after the linear-quadratic one in Hansen's pycma.

    The unit of y is half the box's width, and the map is linear except in a margin inside each
    bound. There a parabola takes over, which touches the bound and turns back. So an optimum on a
    bound becomes an ordinary smooth minimum. The *edge* is the y at which the parabola touches, one
    margin beyond where the linear map would meet the bound.
    """

    def __init__(self, space: Space, dtype: DTypeLike) -> None:
        self.space = space
        self.lower, self.upper = space.lower.astype(dtype), space.upper.astype(dtype)
        self.unit = self.upper / 2 - self.lower / 2
        # The origin is the box's point nearest zero. From any other, a small x in a wide box
        # would lose digits to rounding.
        self.origin = jnp.clip(0, self.lower, self.upper)
        self.low_edge = self._in_units(self.lower - self.origin) - MARGIN
        self.high_edge = self.low_edge + 2 + 2 * MARGIN

    def to_box(self, y: Array) -> Array:
        """Map rows of unbounded coordinates to points in the box."""
        low, high, unit = y - self.low_edge[None], self.high_edge[None] - y, self.unit[None]
        x = self.origin[None] + unit * y
        x = jnp.where(low < 2 * MARGIN, self.lower[None] + unit * _bend(low), x)
        x = jnp.where(high < 2 * MARGIN, self.upper[None] - unit * _bend(high), x)
        return self.space.clip(x)

    def from_box(self, x: Array) -> Array:
        """The inverse of `to_box` between the edges."""
        x = x.astype(self.unit.dtype)
        low, high = self._in_units(x - self.lower), self._in_units(self.upper - x)
        y = self._in_units(x - self.origin)
        y = jnp.where(low < MARGIN, self.low_edge + jnp.sqrt(4 * MARGIN * low), y)
        return jnp.where(high < MARGIN, self.high_edge - jnp.sqrt(4 * MARGIN * high), y)

    def overshoot(self, y: Array) -> Array:
        """How far each row is beyond the edges, summed over the coordinates that are not fixed."""
        beyond = jnp.maximum(0, jnp.maximum(self.low_edge[None] - y, y - self.high_edge[None]))
        # On a CPU this product is several times faster than a sum.
        return jnp.dot(beyond, (self.unit > 0).astype(y.dtype), precision="highest")

    def _in_units(self, length: Array) -> Array:
        return length / jnp.where(self.unit > 0, self.unit, 1)


def _bend(depth: Array) -> Array:
    """The distance from a bound, for a y that is `depth` inside its edge (or outside, if < 0)."""
    return jnp.where(depth > -2 * MARGIN, depth**2 / (4 * MARGIN), -depth - MARGIN)
