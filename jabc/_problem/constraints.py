"""Brings constraints, in all the forms that users and scipy write them, into one form.

That form is a vector of "limits": numbers that a feasible point keeps at or below zero, followed by
those that it keeps at zero. The same code serves NumPy and JAX, whichever `xp` is.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jabc._common.checks import warn
from jabc._common.types import Constraints, EitherArray, Namespace
from jabc._jax import narrowing
from jabc._jax.partition import is_tracer

# This is a little under 1e-6, so that an equality still holds to 1e-6 in the user's arithmetic.
EQUALITY_TOLERANCE = 0.99e-6
_COARSEST_ROUNDING = 100 * EQUALITY_TOLERANCE


class Constraint(NamedTuple):
    """The requirement that lower ≤ function(x, *args) ≤ upper."""

    function: Callable
    args: tuple | None = ()  # None means that the function takes the objective's args.
    lower: ArrayLike = -math.inf
    upper: ArrayLike = 0.0
    keep_feasible: ArrayLike = False
    flat: bool = False  # If true, the function takes x as one vector, whatever its structure.

    def limits(
        self, xp: Namespace, returned: object, only: ArrayLike = True
    ) -> tuple[Array, Array]:
        """Turn the function's output into the limits that must be at most zero, and exactly zero.

        `only` is a mask that selects some of the outputs.
        """
        parts = [xp.asarray(part) for part in jax.tree.leaves(returned)]
        if returned is None or any(part.dtype == bool for part in parts):
            raise ValueError("constraints must return numbers, feasible where all are <= 0")
        c = xp.concatenate([part.ravel() for part in parts]) if parts else xp.zeros(0)
        if self.args is None:
            return c, c[:0]
        try:
            lower, upper = (_spread(xp, side, c.shape) for side in (self.lower, self.upper))
        except ValueError:
            raise ValueError(
                f"a constraint returns {len(c)} numbers, and its lb and ub do not fit them: give "
                "one bound, or one for each"
            ) from None
        traced = is_tracer(lower) or is_tracer(upper)
        if not traced and not (lower <= upper).all():
            raise ValueError("a constraint's lb is above its ub, or NaN: put them in order")
        only = np.broadcast_to(only, c.shape)
        equal = only & (self.lower is self.upper if traced else lower == upper)
        if xp is not np and not traced:
            _check_precision(lower[equal], c.dtype)
            narrowing.check_range("a constraint's lb or ub", np.array([lower, upper]))
            narrowing.check_gaps(lambda _: "a constraint's lb and ub", lower, upper, floats=4)
        above, below = (only & ~equal & (is_tracer(b) or np.isfinite(b)) for b in (upper, lower))
        sides = [c[above] - upper[above], lower[below] - c[below]]
        return xp.concatenate(sides), c[equal] - lower[equal]


def as_constraints(given: Constraints | None) -> tuple[Constraint, ...]:
    if given is None:
        return ()
    several = isinstance(given, list | tuple) and not callable(given)
    return tuple(map(_constraint, cast(Sequence, given) if several else [given]))


def gathered(
    xp: Namespace, constraints: Sequence[Constraint], returned: Sequence[object]
) -> tuple[Array, int]:
    """All limits as one vector, and how many of them, at its end, are equalities."""
    pairs = [c.limits(xp, r) for c, r in zip(constraints, returned, strict=True)]
    inequalities, equalities = zip(*pairs, strict=True)
    return xp.concatenate([*inequalities, *equalities]), sum(map(len, equalities))


def excess(xp: Namespace, limits: EitherArray, equalities: int) -> Array:
    """How far each limit is from holding."""
    if equalities:
        equal = np.arange(len(limits)) >= len(limits) - equalities
        limits = xp.where(equal, xp.abs(limits) - EQUALITY_TOLERANCE, limits)
    return xp.maximum(limits, 0)


def _check_precision(targets: EitherArray, dtype: np.dtype) -> None:
    """Warn of an equality that is far finer than the floats near it, since only luck meets it."""
    largest = np.abs(targets).max(initial=0)
    if jnp.issubdtype(dtype, jnp.floating) and largest * jnp.finfo(dtype).eps > _COARSEST_ROUNDING:
        warn(
            f"{dtype} cannot resolve an equality with {largest:g} to 1e-6, so the search may end "
            "far from the optimum: divide both of its sides by that number"
        )


def _constraint(given: object) -> Constraint:
    """Convert one constraint. We know scipy's by their attributes, to avoid importing scipy."""
    if callable(given):
        return Constraint(given, args=None)
    if isinstance(given, Mapping) and given.get("type") in ("eq", "ineq") and "fun" in given:
        upper = 0.0 if given["type"] == "eq" else math.inf
        return Constraint(given["fun"], tuple(given.get("args", ())), 0.0, upper)
    if not (hasattr(given, "lb") and hasattr(given, "ub")):
        raise TypeError(
            "constraints must be a function g(x, *args), feasible where all g <= 0, or scipy's "
            f"LinearConstraint or NonlinearConstraint, or a list of those; not {given!r:.60}"
        )
    sides = (), given.lb, given.ub, getattr(given, "keep_feasible", False)
    if hasattr(given, "fun"):
        return Constraint(given.fun, *sides)
    if not hasattr(given, "A"):  # It is scipy's `Bounds`.
        return Constraint(lambda x: x, *sides, flat=True)
    matrix = given.A.toarray() if hasattr(given.A, "toarray") else np.asarray(given.A)
    return Constraint(partial(_product(), matrix), *sides, flat=True)


def _product() -> Callable:
    """Make the matrix product as a local function, which a worker loads without jabc and JAX."""

    def product(matrix: np.ndarray, x: EitherArray) -> EitherArray:
        if matrix.shape[1] != len(x):
            raise ValueError(
                f"a LinearConstraint has {matrix.shape[1]} columns and x has {len(x)} coordinates: "
                "make them match"
            )
        return (x[None] * matrix).sum(1)

    return product


def _spread(xp: Namespace, bound: ArrayLike, shape: tuple[int, ...]) -> EitherArray:
    if any(map(is_tracer, jax.tree.leaves(bound))):
        return xp.broadcast_to(xp.asarray(bound).ravel(), shape)
    return np.broadcast_to(np.asarray(bound, float).ravel(), shape)
