"""The objective's gradient at every point of a step, for an algorithm that descends.

It is traced once, before the search, so that an objective without a derivative is refused early.
"""

from collections.abc import Hashable
from functools import lru_cache

import jax
import jax.numpy as jnp
from jax import Array

from jabc._jax.config import JaxConfig
from jabc._jax.partition import shapes_of
from jabc._jax.program import PROGRAMS_KEPT, Program
from jabc._problem.evaluator import Evaluations
from jabc._problem.problem import SearchProblem
from jabc._solve.gradients.modes import Mode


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
    gradients, values = jax.vmap(lambda row: program(problem, row))(x)
    return Evaluations(values, jnp.zeros_like(values), jnp.zeros((len(x), 0)), gradients)


@lru_cache(PROGRAMS_KEPT)
def _traced(shapes: tuple, config: Hashable) -> Program:
    like: SearchProblem = jax.tree.unflatten(*shapes)
    x = jax.ShapeDtypeStruct((like.space.dim,), like.space.dtype)

    def gradient(problem: SearchProblem, x: Array) -> tuple[Array, Array]:
        def signed(x: Array) -> tuple[Array, Array]:
            value = problem.objective(x)[0]
            return problem.sign * value, value

        mode = Mode.of(signed, x, remedy="pass host=True for finite differences")
        return mode.jacobian(signed, has_aux=True)(x)

    return Program.of(gradient, like, x)
