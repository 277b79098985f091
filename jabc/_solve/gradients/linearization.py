"""A fit's residuals with their Jacobian, reduced to what a descent needs.

The reduction happens inside the evaluation, so that a colony's state does not grow with the data.
"""

from collections.abc import Hashable
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jabc._common.types import EitherArray
from jabc._jax.config import JaxConfig
from jabc._jax.partition import shapes_of
from jabc._jax.program import PROGRAMS_KEPT, Program
from jabc._jax.vmap_control import in_any_trial
from jabc._numerics import random
from jabc._numerics.descent import dot
from jabc._problem.evaluator import Evaluations
from jabc._problem.problem import SearchProblem
from jabc._problem.residuals import Misfit
from jabc.algorithms._fitting.landings import SKETCH_SIZE, Linearization


def program_of(problem: SearchProblem) -> Program:
    """A program from the problem and a point to the point's `Linearization` and its value."""
    trace = _traced.__wrapped__ if problem.objective.has_rules else _traced
    return trace(shapes_of(problem), JaxConfig.current())


def evaluate(program: Program, problem: SearchProblem, x: Array, needed: Array) -> Evaluations:
    """The values at the rows of x, with their linearizations, which a CPU skips unless `needed`."""

    def linearized() -> tuple[Linearization, Array]:
        at, values = jax.vmap(lambda x: program(problem, x))(x)
        curvature = problem.encode(problem.encode(at.curvature).mT)
        return at._replace(gradient=problem.encode(at.gradient), curvature=curvature), values

    def plain() -> tuple[Linearization, Array]:
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(linearized)[0])
        return blank, jax.vmap(problem.objective)(x)[0]

    at, values = lax.platform_dependent(
        cpu=lambda: lax.cond(in_any_trial(needed), linearized, plain), default=linearized
    )
    return Evaluations(values, jnp.zeros_like(values), jnp.zeros((len(x), 0)), at)


def jacobian(problem: SearchProblem, x: Array) -> tuple[Array, Array, Misfit]:
    """The residuals' slopes at x, with a row for each coordinate, and the value and the misfit."""

    def residuals(x: Array) -> tuple[EitherArray, tuple[Array, Misfit]]:
        value, misfit = problem.objective.misfit(x)
        return misfit.residuals, (value, misfit)

    def along(direction: EitherArray) -> tuple[Array, tuple[Array, Misfit]]:
        return jax.jvp(residuals, (x,), (direction,), has_aux=True)[1:]

    try:
        slopes, (value, misfit) = jax.vmap(along, 0, (0, None))(np.eye(len(x), dtype=x.dtype))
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
    dtype, dim, root = problem.region.half_widths.dtype, len(x), jnp.sqrt(misfit.weights)
    r = root * misfit.residuals
    rows = jnp.vstack([root[None] * slopes, r])
    products = 2 * dot(rows, rows.T).astype(dtype)
    # The same random weights serve every point, so equal residuals have equal sketches.
    counters = jnp.arange(SKETCH_SIZE * len(r), dtype=np.uint32).reshape(SKETCH_SIZE, -1)
    bits = random.threefry(np.zeros(2, np.uint32), np.uint32(0), counters)[0]
    sketch = dot(bits.astype(r.dtype) * 2.0**-31 - 1, r).astype(dtype)
    trend = dot(r[1:], r[:-1]) / dot(r, r) * len(r) ** 0.5
    return Linearization(
        products[dim, :dim], products[:dim, :dim], sketch, trend.astype(dtype)
    ), value
