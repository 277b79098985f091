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
from jabc._problem.problem import SearchProblem
from jabc._problem.residuals import MISSING, Misfit
from jabc._solve.answer.result import Result
from jabc._solve.gradients.linearization import jacobian
from jabc._solve.step.over_problems import over_problems
from jabc._solve.step.per_problem import PerProblem
from jabc._solve.step.search import Search
from jabc._solve.step.stopping import Status

_VAGUE = 100  # An error bar of this many widths of the box determines nothing.
_LANDED = 1e-4  # x has landed if a step would gain less than this share of the value.


class _Bars(NamedTuple):
    """The fields of a result that are worked out here, for one trial."""

    stderr: Array
    covariance: Array
    dof: Array
    at_bound: Array
    identified: Array


def with_error_bars(search: Search, per_problem: PerProblem, result: Result) -> Result:
    """The result, whose x is flat, with error bars if it is of a fit that JAX can trace."""
    if search.problem.objective.absolute_sigma is None:
        return result
    xp, trials = namespace((result, search, per_problem)), result.fun.shape
    inputs = without_gradient((search, per_problem, result.x.reshape(-1, result.x.shape[-1])))
    found = over_problems(_assessed, *inputs)
    bars, landed = jax.tree.map(lambda a: xp.asarray(a).reshape(trials + a.shape[1:]), found)
    adrift = (result.status == Status.COMPLETED) & ~landed
    status = xp.where(adrift, np.int32(Status.NOT_CONVERGED), result.status)
    return replace(result, status=status, success=result.success & ~adrift, **bars._asdict())


def _assessed(search: Search, x: Array) -> tuple[_Bars, Array]:
    """The error bars at x, and whether a descent would end there."""
    problem, region = search.problem, search.problem.region
    slopes, value, misfit = jacobian(problem, x)
    unit, free = region.half_widths, ~region.blocked(x, jnp.zeros_like(x))
    slopes = (slopes * jnp.where(free, unit, 0)[:, None]).astype(value.dtype)
    used = len(misfit.residuals) - jnp.sum(
        problem.objective.data.get(MISSING, False), dtype=np.int32
    )
    dof = used - free.sum(dtype=np.int32)
    variance = jnp.where(dof > 0, value / jnp.maximum(dof, 1).astype(value.dtype), jnp.inf)
    variance = jnp.ones_like(value) if problem.objective.absolute_sigma else variance

    inverse, determined = _inverse_curvature(slopes * jnp.sqrt(misfit.bends)[None])
    finite = jnp.isfinite(value)
    identified = finite & (
        ~free | determined & (variance * jnp.diagonal(inverse) < (2 * _VAGUE) ** 2)
    )
    # Each of the user's numbers depends on one coordinate, so one tangent gives all their slopes.
    stretch = jax.jvp(problem.space.layout.numbers, (x,), (unit.astype(x.dtype),))[1]
    covariance = variance * inverse * stretch[:, None] * stretch[None]
    covariance = jnp.where(identified[:, None] & identified[None], covariance, jnp.inf)
    covariance = jnp.where(free[:, None] & free[None], covariance, 0)
    # A whole number or a choice has no slope, and yet is not certain.
    unknown = ~finite | (~free & (problem.space.lower < problem.space.upper))
    covariance = jnp.where(unknown[:, None] | unknown[None], jnp.nan, covariance).astype(
        value.dtype
    )

    gradient = dot(slopes, misfit.weights * misfit.residuals)
    at_bound = free & finite & _at_bound(problem, x, gradient / (slopes**2).sum(1) * unit)
    bars = _Bars(jnp.sqrt(jnp.diagonal(covariance)), covariance, dof, at_bound, identified)
    return bars, _has_landed(problem, x, jnp.where(at_bound[:, None], 0, slopes), value, misfit)


def _inverse_curvature(slopes: Array) -> tuple[Array, Array]:
    """The pseudo-inverse of JᵀJ, and a mask of the coordinates for which it is a true one."""
    dim, least = len(slopes), float(jnp.finfo(slopes.dtype).eps) ** 0.75
    lengths = jnp.linalg.norm(slopes, axis=1)
    scales = jnp.where(lengths > least * lengths.max(), 1 / lengths, 0)
    columns = jnp.pad((slopes * scales[:, None]).T, ((0, max(0, dim - slopes.shape[1])), (0, 0)))
    _, sizes, axes = jnp.linalg.svd(jnp.linalg.qr(columns, mode="r"))
    null = sizes <= least
    root = jnp.where(null, 0, 1 / sizes)[:, None] * axes * scales[None]
    # The share of each coordinate that lies in the null directions is zero, but for rounding.
    return dot(root.T, root), dot(null.astype(axes.dtype), axes**2) < least


def _at_bound(problem: SearchProblem, x: Array, uphill: Array) -> Array:
    """Whether each coordinate is on a bound, or a step would take it there. An angle has none."""
    space, scale = problem.space, problem.space.layout.scale
    pressed = jnp.logical_or(*problem.region.on_bounds(x, uphill))
    on_bound = pressed | (x <= space.lower) | (x >= space.upper)
    return on_bound if scale is None or scale.period is None else on_bound & (scale.period == 0)


def _has_landed(
    problem: SearchProblem, x: Array, slopes: Array, value: Array, misfit: Misfit
) -> Array:
    """Whether a lightly damped step would gain next to nothing. A constraint may hold x back."""
    if problem.constrained:
        return jnp.bool(True)
    eps, unit = jnp.finfo(x.dtype).eps, problem.region.half_widths
    weighted = slopes * misfit.weights[None]
    curvature, gradient = dot(weighted, slopes.T), dot(weighted, misfit.residuals)
    ridge = value + 16 * eps * jnp.diagonal(curvature) + jnp.finfo(value.dtype).tiny
    gain = dot(gradient, solve(curvature + jnp.diag(ridge), gradient))
    rounding = dot(jnp.diagonal(curvature), (100 * eps * (1 + abs(x) / unit)) ** 2)
    return gain <= _LANDED * value + rounding
