"""A fit's error bars, from the Jacobian of its residuals at the answer, whatever found that.

The covariance is (JᵀJ)⁻¹ times the noise's variance, as in scipy's `curve_fit`. It comes from the
singular values of J, since JᵀJ has lost half of the digits. Those also show the directions in which
x can move with no effect on the residuals. A parameter that takes part in one is not *identified*.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._jax.partition import namespace, without_gradient
from jabc._numerics.descent import dot
from jabc._numerics.levenberg_marquardt import solve
from jabc._problem.evaluator import Evaluator
from jabc._problem.problem import SearchProblem
from jabc._problem.residuals import MISSING
from jabc._solve.answer.minima import in_order
from jabc._solve.answer.result import Result
from jabc._solve.gradients.linearization import jacobian
from jabc._solve.step.over_problems import over_problems
from jabc._solve.step.per_problem import PerProblem
from jabc._solve.step.search import Record, Search
from jabc._solve.step.stopping import Status
from jabc._space.scale import sorting
from jabc.algorithms._fitting.landings import Linearization

_VAGUE = 100  # An error bar of this many widths of the box determines nothing.
_LANDED = 1e-4  # x has landed if a step would gain less than this share of the value.


class _Bars(NamedTuple):
    """The fields of a result that are worked out here, for one trial."""

    stderr: Array
    covariance: Array
    dof: Array
    at_bound: Array
    identified: Array


class _Slopes(NamedTuple):
    """What is known of the residuals' slopes at the answer, for lengths in half widths."""

    root: Array  # This times its transpose is JᵀJ, with the loss's curvature as weights.
    gradient: Array  # Jᵀr, with the loss's slopes as weights
    curvature: Array  # JᵀJ, likewise
    used: Array  # the number of residuals that are not missing
    noise: float  # J's singular values are known only down to this share of the largest.


def with_error_bars(
    search: Search, per_problem: PerProblem, result: Result, records: Record
) -> Result:
    """The result, whose x is flat, with error bars if it is of a fit whose slopes are known."""
    objective, search = search.problem.objective, replace(search, listing=None)
    if objective.absolute_sigma is None or (objective.on_host and records.linearization is None):
        return result
    if objective.on_host:  # It is not called again.
        bare = Evaluator(objective.signature, absolute_sigma=objective.absolute_sigma)
        search = replace(search, problem=replace(search.problem, objective=bare))
        per_problem = per_problem.without_data()
    xp = namespace((result, search, per_problem))

    def assessed(x: Array, fun: Array, at: Linearization | None) -> tuple[_Bars, Array]:
        rows = x.reshape(-1, x.shape[-1]), fun.ravel(), at
        found = over_problems(_assessed, *without_gradient((search, per_problem, rows)))
        return jax.tree.map(lambda a: xp.asarray(a).reshape(fun.shape + a.shape[1:]), found)

    if (minima := result.minima) is not None and records.minima is not None:
        at = jax.tree.map(
            lambda a: a.reshape(-1, *a.shape[2:]), in_order(records.minima).linearization
        )
        result = replace(
            result, minima=replace(minima, **assessed(minima.x, minima.fun, at)[0]._asdict())
        )
    bars, landed = assessed(result.x, result.fun, records.linearization)
    adrift = (result.status == Status.COMPLETED) & ~landed
    status = xp.where(adrift, np.int32(Status.NOT_CONVERGED), result.status)
    return replace(result, status=status, success=result.success & ~adrift, **bars._asdict())


def _assessed(
    search: Search, answer: tuple[Array, Array, Linearization | None]
) -> tuple[_Bars, Array]:
    """The error bars at the answer, and whether a descent would end there."""
    (x, value, at), problem, region = answer, search.problem, search.problem.region
    unit, free = region.half_widths, ~region.blocked(x, jnp.zeros_like(x))
    lengths = jnp.where(free, unit, 0).astype(value.dtype)
    slopes = _exact(problem, x, lengths) if at is None else _by_differences(problem, at, lengths)
    dof = slopes.used - free.sum(dtype=np.int32)
    variance = jnp.where(dof > 0, value / jnp.maximum(dof, 1).astype(value.dtype), jnp.inf)
    variance = jnp.ones_like(value) if problem.objective.absolute_sigma else variance

    inverse, determined = _inverse_curvature(slopes.root, slopes.noise)
    finite = jnp.isfinite(value)
    identified = finite & (
        ~free | determined & (variance * jnp.diagonal(inverse) < (2 * _VAGUE) ** 2)
    )
    # Each of the user's numbers depends on one coordinate, so one tangent gives all their slopes.
    scale = problem.space.layout.scale
    unsorted = problem.space.scaled(scale and replace(scale, groups=None)).layout
    stretch = jax.jvp(unsorted.numbers, (x,), (unit.astype(x.dtype),))[1]
    covariance = variance * inverse * stretch[:, None] * stretch[None]
    covariance = jnp.where(identified[:, None] & identified[None], covariance, jnp.inf)
    covariance = jnp.where(free[:, None] & free[None], covariance, 0)
    # A whole number or a choice has no slope, and yet is not certain.
    unknown = ~finite | (~free & (problem.space.lower < problem.space.upper))
    covariance = jnp.where(unknown[:, None] | unknown[None], jnp.nan, covariance).astype(
        value.dtype
    )

    uphill = slopes.gradient / jnp.diagonal(slopes.curvature) * unit
    at_bound = free & finite & _at_bound(problem, x, uphill)
    landed = _has_landed(problem, x, slopes, ~at_bound, value)
    if scale is not None and scale.groups is not None:
        order = sorting(scale.groups, x)
        covariance, at_bound, identified = (
            covariance[order][:, order],
            at_bound[order],
            identified[order],
        )
    return _Bars(jnp.sqrt(jnp.diagonal(covariance)), covariance, dof, at_bound, identified), landed


def _exact(problem: SearchProblem, x: Array, lengths: Array) -> _Slopes:
    slopes, _, misfit = jacobian(problem, x)
    slopes, gaps = (
        (slopes * lengths[:, None]).astype(lengths.dtype),
        problem.objective.data.get(MISSING, False),
    )
    weighted = slopes * misfit.weights[None]
    return _Slopes(
        slopes * jnp.sqrt(misfit.bends)[None],
        dot(weighted, misfit.residuals),
        dot(weighted, slopes.T),
        len(misfit.residuals) - jnp.sum(gaps, dtype=np.int32),
        _least(lengths),
    )


def _by_differences(problem: SearchProblem, at: Linearization, lengths: Array) -> _Slopes:
    """Differences have only half of the digits, so little is lost by having only their products."""
    assert at.information is not None
    assert at.used is not None
    # This puts back the fixed coordinates, which the search did not see.
    placed = problem.encode(jnp.diag(lengths))
    information, curvature = (
        dot(dot(placed, m / 2), placed.T) for m in (at.information, at.curvature)
    )
    sizes = jnp.sqrt(jnp.diagonal(information))
    scales = jnp.where(sizes > 0, 1 / sizes, 0)
    squares, axes = jnp.linalg.eigh(information * scales[:, None] * scales[None])
    root = sizes[:, None] * axes * jnp.sqrt(squares.clip(0))[None]
    noise = float(jnp.finfo(lengths.dtype).eps) ** (1 / 3)
    return _Slopes(root, dot(placed, at.gradient / 2), curvature, at.used.astype(np.int32), noise)


def _least(array: Array) -> float:
    """The least share of a number of this type that is safely more than its rounding."""
    return float(jnp.finfo(array.dtype).eps) ** 0.75


def _inverse_curvature(root: Array, noise: float) -> tuple[Array, Array]:
    """The pseudo-inverse of JᵀJ, and a mask of the coordinates for which it is a true one."""
    dim, lengths = len(root), jnp.linalg.norm(root, axis=1)
    scales = jnp.where(lengths > _least(root) * lengths.max(), 1 / lengths, 0)
    columns = jnp.pad((root * scales[:, None]).T, ((0, max(0, dim - root.shape[1])), (0, 0)))
    _, sizes, axes = jnp.linalg.svd(jnp.linalg.qr(columns, mode="r"))
    null = sizes <= noise
    factor = jnp.where(null, 0, 1 / sizes)[:, None] * axes * scales[None]
    # The share of each coordinate that lies in the null directions is zero, but for rounding.
    return dot(factor.T, factor), dot(null.astype(axes.dtype), axes**2) < noise


def _at_bound(problem: SearchProblem, x: Array, uphill: Array) -> Array:
    """Whether each coordinate is on a bound, or a step would take it there. An angle has none."""
    space, scale = problem.space, problem.space.layout.scale
    pressed = jnp.logical_or(*problem.region.on_bounds(x, uphill))
    on_bound = pressed | (x <= space.lower) | (x >= space.upper)
    return on_bound if scale is None or scale.period is None else on_bound & (scale.period == 0)


def _has_landed(
    problem: SearchProblem, x: Array, slopes: _Slopes, inside: Array, value: Array
) -> Array:
    """Whether a lightly damped step would gain next to nothing. A constraint may hold x back."""
    if problem.constrained:
        return jnp.bool(True)
    eps, unit = jnp.finfo(x.dtype).eps, problem.region.half_widths
    gradient = jnp.where(inside, slopes.gradient, 0)
    curvature = jnp.where(inside[:, None] & inside[None], slopes.curvature, 0)
    ridge = value + 16 * eps * jnp.diagonal(curvature) + jnp.finfo(value.dtype).tiny
    gain = dot(gradient, solve(curvature + jnp.diag(ridge), gradient))
    rounding = dot(jnp.diagonal(curvature), (100 * eps * (1 + abs(x) / unit)) ** 2)
    return gain <= _LANDED * value + rounding
