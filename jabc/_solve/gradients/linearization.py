"""A fit's Jacobian, exact or by differences, and the `Linearization` that it gives."""

from collections.abc import Hashable
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._common.types import EitherArray
from jabc._jax import fusion
from jabc._jax.config import JaxConfig
from jabc._jax.partition import shapes_of
from jabc._jax.program import PROGRAMS_KEPT, Program
from jabc._problem.evaluator import Evaluations
from jabc._problem.linearized import linearized
from jabc._problem.problem import SearchProblem
from jabc._problem.residuals import Misfit
from jabc.algorithms._fitting.landings import Linearization


def program_of(problem: SearchProblem) -> Program:
    """A program from the problem and a point to the point's `Linearization` and its value."""
    trace = _traced.__wrapped__ if problem.objective.has_rules else _traced
    return trace(shapes_of(problem), JaxConfig.current())


def evaluate(program: Program, problem: SearchProblem, x: Array) -> Evaluations:
    """The value at the one row of x, with its linearization."""
    at, value = program(problem, x[0])
    curvature = problem.encode(problem.encode(at.curvature).T)
    at = at._replace(gradient=problem.encode(at.gradient), curvature=curvature)
    return Evaluations(value[None], jnp.zeros(1, value.dtype), jnp.zeros((1, 0)), at)


def by_differences(at: Linearization, stencil: Array) -> Linearization:
    """A host's linearization, which takes each step to be one unit, for the true steps."""
    steps = (jnp.diagonal(stencil[1:]) - stencil[0]).astype(at.gradient.dtype)
    per_step = jnp.where(steps == 0, 0, 1 / steps)
    assert at.information is not None
    per_area = per_step[:, None] * per_step[None]
    return at._replace(
        gradient=at.gradient * per_step,
        curvature=at.curvature * per_area,
        information=at.information * per_area,
    )


def jacobian(problem: SearchProblem, x: Array) -> tuple[Array, Array, Misfit]:
    """The residuals' slopes at x, with a row for each coordinate, and the value and the misfit."""

    def residuals(x: Array) -> tuple[EitherArray, tuple[Array, Misfit]]:
        value, misfit = problem.objective.misfit(x)
        return misfit.residuals, (value, misfit)

    def forward(x: Array) -> tuple[Array, tuple[Array, Misfit]]:
        def along(direction: EitherArray) -> tuple[Array, tuple[Array, Misfit]]:
            return jax.jvp(residuals, (x,), (direction,), has_aux=True)[1:]

        return jax.vmap(along, 0, (0, None))(np.eye(len(x), dtype=x.dtype))

    try:
        slopes, (value, misfit) = fusion.streamlined(forward, x)
    except (TypeError, NotImplementedError):  # A `custom_vjp` has no forward mode.
        columns, (value, misfit) = jax.jacrev(residuals, has_aux=True)(x)
        slopes = columns.T
    # A slope such as that of 0 to a power is NaN, and its limit is zero.
    return jnp.where(jnp.isfinite(slopes), slopes, 0), value, misfit


@lru_cache(PROGRAMS_KEPT)
def _traced(shapes: tuple, config: Hashable) -> Program:
    like: SearchProblem = jax.tree.unflatten(*shapes)
    return Program.of(_linearized, like, jax.ShapeDtypeStruct((like.space.dim,), like.space.dtype))


def _linearized(problem: SearchProblem, x: Array) -> tuple[Linearization, Array]:
    slopes, value, misfit = jacobian(problem, x)
    at = linearized(jnp, fusion.once(slopes), misfit)
    return jax.tree.map(lambda a: a.astype(problem.region.half_widths.dtype), at), value
