"""Where a descent may go: a box, in which some coordinates are whole numbers and stay."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jabc._common.types import EitherArray
from jabc._space.space import Space

CLOSE = 1e-4  # of the box's width


class Region(NamedTuple):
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
        """The coordinates that are fixed, whole, or pressed against a bound."""
        lower, upper = self.space.lower, self.space.upper
        pressed = ((x <= lower) & (gradient > 0)) | ((x >= upper) & (gradient < 0))
        return pressed | (lower == upper) | (False if self.integers is None else self.integers)
