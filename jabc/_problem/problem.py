"""A problem as the search sees it: always a minimization, with one number to rank each point."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._core.checks import default_float
from jabc._core.partition import is_tracer
from jabc._core.space import Box, Space

_CLOSE = 1e-4  # of the box's width


class Point(NamedTuple):
    """An evaluated point, or rows of them."""

    x: Array
    value: Array  # negated when maximizing
    violation: Array
    merit: Array  # what algorithms compare


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Problem:
    objective: Any  # Traced or Host
    space: Space
    integers: Array | None
    sign: int = field(metadata={"static": True})
    constrained: bool = field(metadata={"static": True})

    def feasible_space(self) -> Space:
        """The box, with integer coordinates' bounds drawn in to whole numbers."""
        if self.integers is None:
            return self.space
        lower, upper = self.space.lower, self.space.upper
        lower = jnp.where(self.integers, jnp.ceil(lower), lower)
        return replace(
            self.space, lower=lower, upper=jnp.where(self.integers, jnp.floor(upper), upper)
        )

    def search_box(self) -> Box:
        """The box that the algorithm sees, in which each whole number has an equal share."""
        space = self.feasible_space()
        if self.integers is None:
            return Box(space.lower, space.upper)
        margin = 0.5 * self.integers.astype(space.dtype)
        return Box(space.lower - margin, space.upper + margin)

    def valid(self) -> Array:
        """Whether traced bounds, which could not be checked in advance, hold any point."""
        space = self.feasible_space()
        finite = jnp.isfinite(space.lower) & jnp.isfinite(space.upper)
        return jnp.all(finite & (space.lower <= space.upper))

    def decode(self, candidates: Array) -> Array:
        """The points that the objective sees."""
        if self.integers is None:
            return candidates
        whole = self.feasible_space().clip(jnp.round(candidates))
        return jnp.where(jnp.broadcast_to(self.integers, whole.shape), whole, candidates)

    def score(self, x: Array, value: Array, violation: Array) -> Point:
        value = value if self.sign > 0 else -value
        value = jnp.where(jnp.isfinite(value), value, jnp.inf)
        merit = value.astype(default_float())
        if self.constrained:
            violation = jnp.where(jnp.isnan(violation), jnp.inf, violation)
            merit = deb_merit(merit, violation.astype(merit.dtype))
        return Point(x, value, violation, merit)

    def nowhere(self) -> Point:
        """The best point before any evaluation."""
        worst = jnp.full((), jnp.inf, self.objective.dtype)
        violation = worst if self.constrained else jnp.zeros_like(worst)
        return Point(self.feasible_space().lower, worst, violation, worst.astype(default_float()))

    def with_gradient(self, x: Array) -> tuple[Point, Array]:
        (value, violation), gradient = jax.value_and_grad(self.objective, has_aux=True)(x)
        return self.score(x, value, violation), self.sign * gradient

    def projected(self, x: Array, gradient: Array) -> Array:
        """The gradient without the coordinates that cannot move downhill."""
        return jnp.where(self.blocked(x, gradient), 0, gradient)

    def gradient_norm(self, x: Array, gradient: Array) -> Array:
        """The projected gradient's norm, for a point that may have stopped short of a bound."""
        on_lower, on_upper = self.on_bounds(x, gradient)
        x = jnp.where(on_lower, self.space.lower, jnp.where(on_upper, self.space.upper, x))
        return jnp.sqrt(jnp.sum(self.projected(x, gradient) ** 2))

    def on_bounds(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        """The coordinates on the lower bound, and those on the upper.

        Some algorithms only approach a bound. A coordinate that is close to one counts as on it
        if a step down the gradient would take it there.
        """
        lower, upper = self.space.lower, self.space.upper
        close = _CLOSE * upper - _CLOSE * lower
        on_lower = (x <= lower) | (x - lower <= jnp.minimum(close, gradient))
        on_upper = (x >= upper) | (upper - x <= jnp.minimum(close, -gradient))
        return on_lower & (~on_upper | (gradient >= 0)), on_upper & (~on_lower | (gradient < 0))

    def blocked(self, x: Array, gradient: Array) -> Array:
        """The coordinates that are fixed, whole, or pressed against a bound."""
        lower, upper = self.space.lower, self.space.upper
        pressed = ((x <= lower) & (gradient > 0)) | ((x >= upper) & (gradient < 0))
        return pressed | (lower == upper) | (False if self.integers is None else self.integers)


def deb_merit(value: Array, violation: Array) -> Array:
    """Deb's (2000) rules as one number: feasible points by value, then the others by violation.

    The top quarter of the floats' exponents is set aside. Roots squeeze into it first the values
    that would reach it, and above those every violation, so each order is kept.
    """
    top = jnp.finfo(value.dtype).maxexp
    large = 2.0 ** (top * 3 // 4)
    feasible = jnp.where(value < large, value, large * (value / large) ** (1 / 8))
    return jnp.where(violation > 0, 2.0 ** (top * 7 // 8) * violation ** (1 / 16), feasible)


def integer_mask(integrality: Any, space: Space) -> Any:
    """Which flat coordinates are whole numbers, or None if none is."""
    if integrality is None:
        return None
    mask = space.layout.ravel(integrality, "integrality", broadcast=True).astype(bool)
    if is_tracer(mask):
        return mask
    if not (is_tracer(space.lower) or is_tracer(space.upper)):
        for i in np.flatnonzero(mask & (np.ceil(space.lower) > np.floor(space.upper))):
            raise ValueError(
                f"integrality: coordinate {i} has no whole number in its bounds "
                f"({space.lower[i]}, {space.upper[i]}); widen them"
            )
    return mask if mask.any() else None
