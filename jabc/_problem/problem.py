"""The user's problem in the one form that algorithms solve: to minimize a single number in a box.

`SearchProblem` translates in both directions. It turns an algorithm's candidates into the points
that the objective sees, and turns values and violations into one merit that ranks those points.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jabc._common.checks import default_float
from jabc._common.types import EitherArray, Namespace, Noisy, PyTree
from jabc._jax.partition import is_tracer, namespace
from jabc._numerics.region import Region
from jabc._problem.evaluator import Evaluator, Signature
from jabc._space.bounds import Box
from jabc._space.orderings import Permutation
from jabc._space.space import Space
from jabc.algorithms._base import worst_if_not_finite


class Point(NamedTuple):
    """An evaluated point, or rows of them."""

    x: Array
    value: Array  # The value is negated when maximizing.
    violation: Array
    merit: Array  # Algorithms compare points by this number alone.

    @property
    def feasible_value(self) -> Array:
        return jnp.where(self.violation > 0, jnp.inf, self.value)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class SearchProblem:
    """The objective and its space, with what is needed to present them as a plain minimization."""

    objective: Evaluator
    space: Space
    integers: EitherArray | None  # A mask of the coordinates that are rounded to whole numbers.
    free: EitherArray | None  # The indices of the coordinates that can move, or None for all.
    sign: int = field(metadata={"static": True})
    noisy: Noisy = field(metadata={"static": True})

    @property
    def signature(self) -> Signature:
        return self.objective.signature

    @property
    def constrained(self) -> bool:
        return self.signature.limits > 0

    @property
    def region(self) -> Region:
        return Region(self.space, self.discrete)

    @property
    def discrete(self) -> EitherArray | None:
        """The coordinates that have no slope: `integers`, and whole numbers on a scale."""
        scale = self.space.layout.scale
        if scale is None or scale.whole is None:
            return self.integers
        return scale.whole if self.integers is None else scale.whole | self.integers

    @property
    def inexact(self) -> str | None:
        """The argument that rules out exact derivatives, for use in a message, or else None."""
        return "noisy=True" if self.noisy else "host=True" if self.objective.on_host else None

    def require_gradients(self, user: str, remedy: str = "") -> None:
        if obstacle := self.inexact or (self.space.orderings and "Permutation"):
            raise ValueError(f"{user} needs exact gradients, which {obstacle} rules out{remedy}")

    def without_objective(self) -> "SearchProblem":
        return replace(self, objective=Evaluator(self.signature))

    def feasible_space(self) -> Space:
        """The box, with integer coordinates' bounds drawn in to whole numbers."""
        if self.integers is None:
            return self.space
        lower, upper = self.space.lower, self.space.upper
        lower = jnp.where(self.integers, jnp.ceil(lower), lower)
        upper = jnp.where(self.integers, jnp.floor(upper), upper)
        return replace(self.space, lower=lower, upper=upper)

    def search_bounds(self, spare_turns: float = 0) -> Box | Permutation:
        """The bounds that the algorithm sees, which hold only the free coordinates.

        An integer's bounds are widened by a half, so that every whole number gets an equal share.
        An angle's are widened by `spare_turns` periods on each side.
        """
        space = self.feasible_space()
        if space.orderings:
            return Permutation(space.dim, space.distances)
        margin: ArrayLike = 0 if self.integers is None else 0.5 * self.integers.astype(space.dtype)
        if (scale := space.layout.scale) is not None and scale.period is not None:
            margin += spare_turns * scale.period
        return Box(self.encode(space.lower - margin), self.encode(space.upper + margin))

    def encode(self, x: Array) -> Array:
        """Drop the fixed coordinates, which the algorithm does not see."""
        return x if self.free is None else x[..., self.free]

    def valid(self) -> Array:
        """Whether traced bounds, which could not be checked in advance, hold any point."""
        space = self.feasible_space()
        finite = jnp.isfinite(space.lower) & jnp.isfinite(space.upper)
        return jnp.all(finite & (space.lower <= space.upper))

    def decode(self, candidates: Array) -> Array:
        """Turn an algorithm's candidates into the points that the objective sees."""
        if self.free is not None:
            fixed = jnp.tile(self.feasible_space().lower, (len(candidates), 1))
            candidates = fixed.at[:, self.free].set(candidates, unique_indices=True)
        return self.rounded(candidates)

    def rounded(self, x: Array) -> Array:
        """Round the integer coordinates, and wrap each angle into its bounds."""
        if (scale := self.space.layout.scale) is not None:
            x = jnp.asarray(scale.canonical(x), x.dtype)
        if self.integers is None:
            return x
        rounded = self.feasible_space().clip(jnp.round(x))
        return jnp.where(jnp.broadcast_to(self.integers, x.shape), rounded, x)

    def score(self, x: Array, value: Array, violation: Array) -> Point:
        value = worst_if_not_finite(value if self.sign > 0 else -value)
        merit = value.astype(default_float())
        if self.constrained:
            violation = jnp.where(jnp.isnan(violation), jnp.inf, violation)
            merit = deb_merit(jnp, merit, violation.astype(merit.dtype))
        return Point(x, value, violation, merit)

    def nowhere(self) -> Point:
        """A point that is worse than any other, which serves as the best before any evaluation."""
        worst = jnp.full((), jnp.inf, self.signature.dtype)
        violation = worst if self.constrained else jnp.zeros_like(worst)
        return Point(self.feasible_space().corner, worst, violation, worst.astype(default_float()))


def deb_merit(xp: Namespace, value: Array, violation: Array) -> Array:
    """Deb's (2000) rules as one number: feasible points by value, then the others by violation.

    The top quarter of the floats' exponents is set aside. Roots squeeze into it first the values
    that would reach it, and above those every violation, so each order is kept.
    """
    top = jnp.finfo(value.dtype).maxexp
    large = 2.0 ** (top * 3 // 4)
    feasible = xp.where(value < large, value, large * (xp.maximum(value, large) / large) ** (1 / 8))
    return xp.where(violation > 0, 2.0 ** (top * 7 // 8) * violation ** (1 / 16), feasible)


def integer_mask(integrality: PyTree, space: Space) -> EitherArray | None:
    """Which flat coordinates are whole numbers, or None if none is."""
    layout = space.layout
    if integrality is None and not layout.kinds:
        return None
    if space.orderings:
        raise ValueError("an ordering is whole numbers already: drop integrality")
    mask: EitherArray = layout.whole
    if integrality is not None:
        mask = mask | layout.join(integrality, "integrality").astype(bool)
    if layout.scale is not None:  # The scale rounds the coordinates that it maps.
        mapped = layout.scale.mapped  # It may have an axis of problems.
        mask = namespace(mask).broadcast_to(mask, mapped.shape) & ~mapped
    if isinstance(mask, jax.Array):
        return mask
    if not (is_tracer(space.lower) or is_tracer(space.upper)):
        for i in np.flatnonzero(mask & (np.ceil(space.lower) > np.floor(space.upper))).tolist():
            raise ValueError(
                f"integrality: {layout.name(i)} has no whole number in its bounds "
                f"({space.lower[i]}, {space.upper[i]}); widen them"
            )
    return mask if mask.any() else None


def free_coordinates(space: Space, integers: EitherArray | None) -> EitherArray | None:
    """The coordinates that can move, or None if all can, or if that is not known yet."""
    if space.orderings or any(map(is_tracer, (space.lower, space.upper, integers))):
        return None
    free = space.lower < space.upper
    if integers is not None:
        free &= ~integers | (np.ceil(space.lower) < np.floor(space.upper))
    free[0] |= not free.any()  # An algorithm needs at least one coordinate to move.
    return None if free.all() else np.flatnonzero(free).astype(np.int32)
