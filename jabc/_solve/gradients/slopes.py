"""The objective's gradient at every point of a step, for an algorithm that descends.

It is traced once, before the search, so that an objective without a derivative is refused early.

JAX's gradient is NaN if a NaN arises anywhere in the objective, even in a part that `nansum` or
`where` discards. A descent would be blind there, so differences stand in for such slopes.
"""

from collections.abc import Callable, Hashable
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jabc._jax.config import JaxConfig
from jabc._jax.partition import shapes_of
from jabc._jax.program import PROGRAMS_KEPT, Program
from jabc._jax.vmap_control import choose, in_any_trial
from jabc._problem.evaluator import Evaluations
from jabc._problem.problem import SearchProblem
from jabc._solve.gradients import kkt
from jabc._solve.gradients.modes import Mode

# A difference's step scales with |x|, but takes |x| to be at least this share of the half width.
_LEAST_SIZE = 1e-2


def program_of(problem: SearchProblem) -> Program:
    """A program from the problem and a point to the gradient of what is minimized, and the value.

    Tracing a gradient can take longer than a short search, so objectives of equal structure share
    one trace. One with custom derivative rules is traced afresh, as its structure does not show
    them.
    """
    trace = _traced.__wrapped__ if problem.objective.has_rules else _traced
    return trace(shapes_of(problem), JaxConfig.current())


def evaluate(program: Program, problem: SearchProblem, x: Array) -> Evaluations:
    """The values and gradients at the rows of x. An algorithm that descends has no constraints."""

    def at(x: Array) -> tuple[Array, Array]:
        gradient, value = program(problem, x)
        return mended(problem, x, value, gradient, lambda slopes: slopes[0]), value

    gradients, values = jax.vmap(at)(x)
    return Evaluations(
        values, jnp.zeros_like(values), jnp.zeros((len(x), 0)), problem.encode(gradients)
    )


def mended(
    problem: SearchProblem, x: Array, value: Array, exact: Array, pick: Callable[[Array], Array]
) -> Array:
    """The `exact` slopes at x, with estimates in place of those that are NaN at a finite value.

    `pick` makes the estimates from the slopes of `kkt.outputs`, which have a row for each output.
    They are worked out only if some trial needs them, and the other trials keep their own slopes.
    """
    movable = ~problem.region.blocked(x, jnp.zeros_like(x))
    blind = jnp.isnan(exact) & jnp.broadcast_to(movable, exact.shape) & jnp.isfinite(value)

    def estimated() -> Array:
        return jnp.where(blind, pick(_differences(problem, x, movable)).astype(exact.dtype), exact)

    return lax.cond(in_any_trial(blind.any()), estimated, lambda: exact)


def _differences(problem: SearchProblem, x: Array, movable: Array) -> Array:
    """The slopes of `kkt.outputs` by central differences, one-sided at a bound or at a NaN."""
    half_widths = problem.region.half_widths
    eps = max(float(jnp.finfo(dtype).eps) for dtype in (x.dtype, problem.signature.dtype))
    size = jnp.maximum(abs(x).astype(half_widths.dtype), _LEAST_SIZE * half_widths)
    # This balances the coordinate's rounding against the length over which a slope may change.
    steps = jnp.cbrt(eps * size) * jnp.cbrt(jnp.minimum(size, half_widths)) ** 2
    places, sides = np.arange(len(x), dtype=np.int32), np.array([[-1], [0], [1]], steps.dtype)

    def along(i: Array) -> Array:
        step = jnp.where(movable & (places == i), steps, 0)
        points = problem.space.clip(x.astype(steps.dtype)[None] + sides * step[None])
        outputs = jax.vmap(partial(kkt.outputs, problem))(points)
        below, middle, above = zip(points[:, i].astype(outputs.dtype), outputs, strict=True)
        low, high = (choose(jnp.isfinite(end[1]).all(), end, middle) for end in (below, above))
        return (high[1] - low[1]) / (high[0] - low[0])

    # One coordinate at a time, so that the memory does not grow with the dimension.
    return lax.map(along, places).T


@lru_cache(PROGRAMS_KEPT)
def _traced(shapes: tuple, config: Hashable) -> Program:
    like: SearchProblem = jax.tree.unflatten(*shapes)
    x = jax.ShapeDtypeStruct((like.space.dim,), like.space.dtype)

    def gradient(problem: SearchProblem, x: Array) -> tuple[Array, Array]:
        def signed(x: Array) -> tuple[Array, Array]:
            value = problem.objective(x)[0]
            return problem.sign * value, value

        remedy, point = (
            "pass host=True for finite differences",
            jax.ShapeDtypeStruct(x.shape, x.dtype),
        )
        mode = Mode.cheaper(lambda x: signed(x)[0], point, remedy)
        return mode.jacobian(signed, has_aux=True)(x)

    return Program.of(gradient, like, x)
