"""How a minimum moves when its problem does.

The value follows the envelope theorem, and the point the implicit function theorem, both applied
to the KKT conditions of the active bounds and limits.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jabc._problem.problem import SearchProblem
from jabc._solve.gradients import kkt
from jabc._solve.gradients.modes import Mode

# The tangents of those of a problem's leaves that move, by their places among its leaves.
Motions = dict[int, Array]


def of_value(problem: SearchProblem, x: Array, motions: Motions) -> Array:
    """The objective's tangent at a point that stays where it is."""
    moving, given = _split(problem, motions)

    def value(moving: Motions) -> Array:
        return given(moving).objective(x)[0]

    return Mode.of(value, moving).tangent(value, moving, motions)


def of_minimum(
    problem: SearchProblem, x: Array, motions: Motions, box: list[Array | None]
) -> tuple[Array, Array]:
    """The tangents of x and of its value. `box` has each bound's tangent, or None if it stays."""
    moving, given = _split(problem, motions)
    mode = Mode.of(lambda moving, x: kkt.outputs(given(moving), x), moving, x, twice=True)
    at = kkt.Conditions(problem, x, mode)

    def change(function: Callable, x: Array, dx: Array | None) -> Array:
        """The tangent of `function(problem, x)`, as the problem moves, and x moves by dx."""
        if dx is None:  # The slope along x is then left out, since it may be infinite.
            return mode.tangent(lambda moving: function(given(moving), x), moving, motions)
        return mode.tangent(lambda a: function(given(a[0]), a[1]), (moving, x), (motions, dx))

    # A coordinate on a bound follows it.
    dx = None
    for on, bound in zip((at.on_lower, at.on_upper), box, strict=True):
        if bound is not None:
            dx = _plus(dx, jnp.where(on & ~at.integers, bound, 0).astype(at.x.dtype))
    outputs = change(kkt.outputs, at.x, dx)
    dfun = problem.sign * jnp.sum(jnp.where(at.weights != 0, at.weights * outputs, 0))

    # The free coordinates move across the active limits so as to stay on them, and along the limits
    # so that the Lagrangian's gradient stays zero.
    if problem.constrained:
        dx = _plus(dx, at.unit * at.restoring(outputs[1:][at.chosen] / at.sizes))
    if mode is Mode.ANY:
        push = change(at.gradient, at.x, dx)
    else:
        push = at.differenced(lambda x: change(at.lagrangian, x, dx), at.x)
    along = lax.custom_linear_solve(at.hessian, -at.along(push), kkt.solve, symmetric=True)
    dx = _plus(dx, at.unit * along)
    return dx * nan_unless(at.isolated(), dx), dfun * nan_unless(at.independent, dfun)


def nan_unless(condition: Array, like: Array) -> Array:
    """A factor that is 1 where the condition holds, and otherwise makes a tangent NaN."""
    return jnp.where(condition, 1, jnp.nan).astype(like.dtype)


def _plus(total: Array | None, part: Array) -> Array:
    return part if total is None else total + part


def _split(problem: SearchProblem, motions: Motions) -> tuple[Motions, Callable]:
    """The leaves that move, and the problem as a function of them."""
    leaves, structure = jax.tree.flatten(problem)

    def given(moving: Motions) -> SearchProblem:
        return jax.tree.unflatten(structure, [moving.get(i, leaf) for i, leaf in enumerate(leaves)])

    return {i: leaves[i] for i in motions}, given
