"""The box as a gradient descent sees it: which coordinates may move, and in what units.

A coordinate cannot move if it is fixed, is an integer, or lies on a bound that the gradient pushes
it against. The descents and the derivatives of a solution share these rules.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jabc._common.types import EitherArray
from jabc._space.space import Space

CLOSE = 1e-4  # a coordinate within this share of the box's width is close to a bound


class Region(NamedTuple):
    """A box, with a mask of its integer coordinates if it has any."""

    space: Space
    integers: EitherArray | None

    @property
    def half_widths(self) -> Array:
        """Each coordinate's unit of length, in at least float32. A fixed one has 1."""
        lower, upper = lax.stop_gradient((self.space.lower, self.space.upper))
        dtype = np.float64 if lower.dtype == np.float64 else np.float32
        return jnp.where(lower < upper, upper / 2 - lower / 2, 1).astype(dtype)

    def projected(self, x: Array, gradient: Array) -> Array:
        """The gradient without the coordinates that cannot move downhill."""
        return jnp.where(self.blocked(x, gradient), 0, gradient)

    def gradient_norm(self, x: Array, gradient: Array) -> Array:
        """The projected gradient's norm, for a point that may have stopped short of a bound."""
        on_lower, on_upper = self.on_bounds(x, gradient)
        x = jnp.where(on_lower, self.space.lower, jnp.where(on_upper, self.space.upper, x))
        return jnp.sqrt(jnp.sum(self.projected(x, gradient) ** 2))

    def on_bounds(self, x: Array, uphill: Array) -> tuple[Array, Array]:
        """The coordinates that press on the lower bound, and those that press on the upper.

        Some algorithms only approach a bound. A coordinate that is close to one counts as on it
        if the step -uphill would take it there.
        """
        lower, upper = self.space.lower, self.space.upper
        close = CLOSE * upper - CLOSE * lower
        on_lower = x - lower <= jnp.minimum(close, uphill)
        return on_lower, ~on_lower & (upper - x <= jnp.minimum(close, -uphill))

    def blocked(self, x: Array, gradient: Array) -> Array:
        """A mask of the coordinates that are fixed, integer, or pressed against a bound."""
        lower, upper = self.space.lower, self.space.upper
        pressed = ((x <= lower) & (gradient > 0)) | ((x >= upper) & (gradient < 0))
        return pressed | (lower == upper) | (False if self.integers is None else self.integers)


def whole_turns(step: Array, periods: Array | None) -> Array:
    """The part of a step that only takes angles round. Other coordinates have a period of zero."""
    if periods is None:
        return jnp.zeros_like(step)
    return (periods * jnp.round(step / jnp.where(periods > 0, periods, 1))).astype(step.dtype)
