"""How a minimum moves when its problem does.

The value follows the envelope theorem, and the point the implicit function theorem, both applied
to the KKT conditions of the active bounds and limits.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jabc._problem.problem import SearchProblem
from jabc._solve.gradients import kkt
from jabc._solve.gradients.masking import maskable
from jabc._solve.gradients.modes import Mode

# The tangents of those of a problem's leaves that move, by their places among its leaves.
Motions = dict[int, Array]
BoundMotions = list[Array | None]  # the tangent of each bound, or None if it stays


def of_value(problem: SearchProblem, x: Array, sound: Array, motions: Motions) -> Array:
    """The objective's tangent at a point that stays where it is. It is NaN unless x is `sound`."""
    moving, given = _split(problem, motions)

    def value(moving: Motions) -> Array:
        return given(moving).objective(x)[0]

    return maskable(partial(Mode.of(value, moving).tangent, value, moving), motions, sound)


def of_minimum(
    problem: SearchProblem, x: Array, sound: Array, motions: Motions, box: BoundMotions
) -> tuple[Array, Array]:
    """The tangents of x and of its value. Each is NaN where it is not defined."""
    moving, given = _split(problem, motions)
    mode = Mode.of(lambda moving, x: kkt.outputs(given(moving), x), moving, x, twice=True)
    at = kkt.Conditions(problem, x, mode)

    def change(function: Callable, x: Array, motions: Motions, dx: Array | None) -> Array:
        """The tangent of `function(problem, x)`, as the problem moves, and x moves by dx."""
        if dx is None:  # The slope along x is then left out, since it may be infinite.
            return mode.tangent(lambda moving: function(given(moving), x), moving, motions)
        return mode.tangent(lambda a: function(given(a[0]), a[1]), (moving, x), (motions, dx))

    def following(box: BoundMotions) -> Array | None:
        """The tangent of the coordinates that lie on a bound, and so follow it."""
        dx = None
        for on, bound in zip((at.on_lower, at.on_upper), box, strict=True):
            if bound is not None:
                dx = _plus(dx, jnp.where(on & ~at.integers, bound, 0).astype(at.x.dtype))
        return dx

    def of_fun(tangents: tuple[Motions, BoundMotions]) -> Array:
        outputs = change(kkt.outputs, at.x, tangents[0], following(tangents[1]))
        return problem.sign * jnp.sum(jnp.where(at.weights != 0, at.weights * outputs, 0))

    def of_x(tangents: tuple[Motions, BoundMotions]) -> Array:
        motions, dx = tangents[0], following(tangents[1])
        # The free coordinates move across the active limits so as to stay on them, and along the
        # limits so that the Lagrangian's gradient stays zero.
        if problem.constrained:
            limits = change(kkt.outputs, at.x, motions, dx)[1:]
            dx = _plus(dx, at.unit * at.restoring(limits[at.chosen] / at.sizes))
        if mode is Mode.ANY:
            push = change(at.gradient, at.x, motions, dx)
        else:
            push = at.differenced(lambda x: change(at.lagrangian, x, motions, dx), at.x)
        along = lax.custom_linear_solve(at.hessian, -at.along(push), kkt.solve, symmetric=True)
        return _plus(dx, at.unit * along)

    # The two are masked apart, since a loss may use a value whose x has no derivative.
    dx = maskable(of_x, (motions, box), sound & at.isolated())
    return dx, maskable(of_fun, (motions, box), sound & at.independent)


def _plus(total: Array | None, part: Array) -> Array:
    return part if total is None else total + part


def _split(problem: SearchProblem, motions: Motions) -> tuple[Motions, Callable]:
    """The leaves that move, and the problem as a function of them."""
    leaves, structure = jax.tree.flatten(problem)

    def given(moving: Motions) -> SearchProblem:
        return jax.tree.unflatten(structure, [moving.get(i, leaf) for i, leaf in enumerate(leaves)])

    return {i: leaves[i] for i in motions}, given
