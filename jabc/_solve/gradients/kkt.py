"""The Karush-Kuhn-Tucker (KKT) conditions, which hold at a minimum inside bounds and limits.

`result.converged` and the derivatives of a result both need to know which bounds and limits are
*active*, in that they hold the point back, and how the objective curves in the directions that
remain. A search ends only near its minimum, so both are judged with tolerances. Lengths are in
units of half the box's width, so that no scaling of x changes a decision.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jabc._numerics.region import CLOSE
from jabc._problem.constraints import EQUALITY_TOLERANCE
from jabc._problem.problem import SearchProblem
from jabc._solve.gradients.modes import Mode

# Beyond this many dimensions we solve by conjugate gradients, which store no Hessian.
_DENSE_UP_TO = 64
# The active set and the multipliers depend on each other, so they are found in this many rounds.
_ROUNDS = 3

dot = partial(jnp.matmul, precision="highest")
_Function: TypeAlias = Callable[[Array], Array]


def outputs(problem: SearchProblem, x: Array) -> Array:
    """The value to be minimized, then the limits."""
    value, limits = problem.objective(x.astype(problem.space.dtype))
    return jnp.concatenate([problem.sign * value[None], limits]).astype(x.dtype)


class Conditions:
    """The KKT conditions at x. What is active is decided once, and has no derivative.

    `held` marks the coordinates that cannot move: those that are fixed, whole, or pressed on a
    bound. `chosen` has the indices of the nearest limits, and `active` marks those of them that
    press. `weak` is true if a limit is touched with no force, so that the answer has a kink.
    """

    def __init__(self, problem: SearchProblem, x: Array, mode: Mode) -> None:
        self.problem, self.mode, self.unit = problem, mode, problem.region.half_widths
        self.x, self.eps = x.astype(self.unit.dtype), float(jnp.finfo(self.unit.dtype).eps)
        slopes = self._slopes(problem, self.x)
        self.slope = slopes[0]
        still, x, known = lax.stop_gradient((problem, self.x, slopes))
        self.scale = self._curvature_size(still, x, known[0])

        # Only the nearest limits can matter: more than D of them are degenerate anyway.
        limits = outputs(still, x)[1:]
        equal = jnp.arange(len(limits)) >= len(limits) - problem.signature.equalities
        sizes = jnp.maximum(_largest(known[1:]), jnp.finfo(x.dtype).tiny)
        slack = jnp.where(equal, -jnp.inf, -limits / sizes)
        beyond = limits - jnp.clip(limits, -EQUALITY_TOLERANCE, EQUALITY_TOLERANCE)
        self.chosen = chosen = jnp.argsort(slack)[: len(x) + 1]
        self.sizes, self.gaps = sizes[chosen], (jnp.where(equal, beyond, limits) / sizes)[chosen]
        self._normals = slopes[1:][chosen] / self.sizes[:, None]
        self._activate(still, x, known[0] / self.scale, slack[chosen], equal[chosen])
        # If these were first computed inside a derivative, the cache would keep its tracers.
        self.weights = self._weights()

    def _curvature_size(self, problem: SearchProblem, x: Array, slope: Array) -> Array:
        """The objective's rough curvature, by which a slope is turned into a distance.

        If the slope is larger than the curvature, as on a plane, it is used in its place.
        """
        lower, upper, step = problem.space.lower, problem.space.upper, self.eps ** (1 / 3)
        inward = jnp.where(x > lower / 2 + upper / 2, -1, 1) * (lower < upper)
        nudged = x + step * inward * abs(self._arbitrary) * self.unit
        bend = abs(self._slopes(problem, nudged)[0] - slope).max() / step
        scale = jnp.maximum(jnp.where(jnp.isfinite(bend), bend, 0), _largest(slope))
        return jnp.where(scale > 0, scale, 1)

    def _activate(
        self, problem: SearchProblem, x: Array, force: Array, slack: Array, equal: Array
    ) -> None:
        """Of the bounds and limits that are close, keep those that a step downhill would reach."""
        lower, upper = problem.space.lower, problem.space.upper
        self.integers = jnp.zeros(x.shape, bool) if problem.discrete is None else problem.discrete
        fixed, normals = self.integers | (lower == upper), lax.stop_gradient(self._normals)
        outward = jnp.where(x < lower / 2 + upper / 2, np.inf, -np.inf)
        self.held = fixed | jnp.logical_or(*problem.region.on_bounds(x, outward))
        self.active, pull = slack <= 2 * CLOSE, jnp.zeros_like(slack)
        for left in reversed(range(_ROUNDS if len(slack) else 1)):
            if len(slack):
                rows = jnp.where(self.active[:, None] & ~self.held[None], normals, 0)
                pull = -dot(jnp.where(self.held, 0, force), jnp.linalg.pinv(rows))
                # A limit that acts only on held coordinates stays active until the last round,
                # since those coordinates may yet be released.
                waiting = (left > 0) & ~rows.any(1)
                self.active &= equal | (pull >= jnp.maximum(slack, 0)) | waiting
            self.residual = force + dot(pull, jnp.where(self.active[:, None], normals, 0))
            self.on_lower, self.on_upper = problem.region.on_bounds(x, self.residual * self.unit)
            self.held = fixed | self.on_lower | self.on_upper
        faint, acting = 10 * self.eps**0.5, jnp.where(self.held[None], 0, normals).any(1)
        self.weak = jnp.any(~equal & (slack <= faint) & (abs(pull) <= faint) & acting)

    @cached_property
    def normals(self) -> Array:
        """The active limits' gradients, along the coordinates that are free."""
        return jnp.where(self.active[:, None] & ~self.held[None], self._normals, 0)

    @cached_property
    def independent(self) -> Array:
        """Whether the active limits' gradients are independent, so the multipliers are unique."""
        if not len(self.active):
            return jnp.bool(True)
        return jnp.linalg.eigvalsh(lax.stop_gradient(self._gram))[0] > self.eps**0.6

    def _weights(self) -> Array:
        """The weight of each output in the Lagrangian: 1 for the value, then the multipliers."""
        inverse, pull = self._inverse_gram, dot(self.normals, jnp.where(self.held, 0, self.slope))
        multipliers = -dot(inverse, pull)
        weights = jnp.zeros(1 + self.problem.signature.limits, self.x.dtype).at[0].set(1)
        return weights.at[1 + self.chosen].set(jnp.where(self.active, multipliers / self.sizes, 0))

    def restoring(self, gaps: Array) -> Array:
        """The shortest move that closes these gaps of the chosen limits."""
        return -dot(dot(self._inverse_gram, jnp.where(self.active, gaps, 0)), self.normals)

    def along(self, v: Array) -> Array:
        """The part of a move that keeps to the active bounds and limits."""
        v = jnp.where(self.held, 0, v)
        return v + self.restoring(dot(self.normals, v)) if len(self.active) else v

    def lagrangian(self, problem: SearchProblem, x: Array) -> Array:
        terms = jnp.where(self.weights != 0, self.weights * outputs(problem, x), 0)
        return jnp.sum(terms) / self.scale

    def gradient(self, problem: SearchProblem, x: Array) -> Array:
        return self.unit * self.mode.jacobian(partial(self.lagrangian, problem))(x)

    def differenced(self, function: _Function, x: Array, stretch: float = 1) -> Array:
        """Central differences along each coordinate, taken inside the box.

        They stand in for a second derivative where JAX can differentiate only once.
        """
        space, x0 = self.problem.space, lax.stop_gradient(x)
        size = jnp.clip(abs(x0), 1e-2 * self.unit, self.unit)
        step = jnp.diag(stretch * self.eps ** (1 / 3) * size)
        up, down = (
            lax.stop_gradient(space.clip(x0[None] + s)).astype(x.dtype) - x0[None]
            for s in (step, -step)
        )
        ends = jax.vmap(lambda shift: function(x + shift))(jnp.concatenate([up, down]))
        span = jnp.diagonal(up - down) / self.unit
        change = ends[: len(x)] - ends[len(x) :]
        return change / jnp.where(span > 0, span, 1).reshape(-1, *[1] * (change.ndim - 1))

    def curvature(self, x: Array, stretch: float = 1) -> _Function:
        """A product with the Lagrangian's Hessian along the active set, and the identity across."""
        gradient = partial(self.gradient, self.problem)
        if self.mode is Mode.ANY:
            hessian = lambda v: jax.jvp(gradient, (x,), (v * self.unit,))[1]  # noqa: E731
        else:
            matrix = self.differenced(gradient, x, stretch)
            matrix = jnp.where(self.held[None] | self.held[:, None], 0, matrix + matrix.T) / 2
            hessian = partial(dot, matrix)

        def product(v: Array) -> Array:
            along = self.along(v)
            return self.along(hessian(along)) + (v - along)

        return product if len(x) > _DENSE_UP_TO else partial(dot, _as_matrix(product, x))

    @cached_property
    def hessian(self) -> _Function:
        return self.curvature(self.x)

    @cached_property
    def newton_step(self) -> Array:
        """The Newton step from x, slightly damped so that it is zero along a level valley."""
        slope = -self.along(self.slope / self.scale)
        step = solve(self.hessian, slope, damping=4 * self.eps ** (2 / 3))
        return step + self.restoring(self.gaps)

    def isolated(self) -> Array:
        """Whether x is an isolated minimum, without which it has no derivative.

        The least curvature must be above rounding, and about the same a Newton step away. In a
        valley of equal minima it is not, as it is only as large as the distance from the floor.
        """
        softest = solve(self.hessian, self._arbitrary)
        solved = abs(self.hessian(softest) - self._arbitrary).max() < 0.1
        softest = softest / abs(softest).max()
        moved = self.problem.space.clip(self.x + self.newton_step * self.unit).astype(self.x.dtype)
        here, there = (dot(softest, h(softest)) for h in (self.hessian, self.curvature(moved, 2)))
        return solved & (abs(there - here) < abs(here) / 2) & self.independent & ~self.weak

    @cached_property
    def _arbitrary(self) -> Array:
        """A direction with no special relation to any problem."""
        return jnp.asarray(np.cos(np.arange(1, len(self.x) + 1) ** 2.0), self.x.dtype)

    @cached_property
    def _gram(self) -> Array:
        """The products of the normals, with a 1 for each inactive limit to keep it invertible."""
        return dot(self.normals, self.normals.T) + jnp.diag(~self.active).astype(self.x.dtype)

    @cached_property
    def _inverse_gram(self) -> Array:
        return jnp.linalg.pinv(self._gram, hermitian=True) if len(self.active) else self._gram

    def _slopes(self, problem: SearchProblem, x: Array) -> Array:
        return self.mode.jacobian(partial(outputs, problem))(x) * self.unit[None]


def verdicts(problem: SearchProblem, x: Array) -> tuple[Array, Array]:
    """Whether a Newton step from x is tiny against the box, and whether x is isolated."""
    at = Conditions(problem, x, Mode.of(partial(outputs, problem), x, twice=True))
    return abs(at.newton_step).max() <= 2 * min(at.eps ** (1 / 3), 1e-3), at.isolated()


def gradient_norm(problem: SearchProblem, x: Array) -> Array:
    """The norm of the gradient along the free coordinates, less what the active limits balance."""
    at = Conditions(problem, x, Mode.of(partial(outputs, problem), x))
    slope = at.residual * at.scale if problem.constrained else at.slope
    slope = jnp.where(at.held, 0, slope / at.unit)
    return jnp.sqrt(jnp.sum(slope**2)).astype(x.dtype)


def solve(matvec: _Function, b: Array, damping: float = 0) -> Array:
    """H⁻¹·b, where `matvec` multiplies by H. It is NaN if conjugate gradients do not converge."""
    eps = float(jnp.finfo(b.dtype).eps)
    if len(b) <= _DENSE_UP_TO:
        matrix = _as_matrix(matvec, b)
        diagonal = abs(jnp.diagonal(matrix))
        if damping:
            matrix += jnp.diag(damping * jnp.where(diagonal > 0, diagonal, 1))
        units = 1 / jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1))
        return units * jnp.linalg.solve(units[:, None] * matrix * units[None], units * b)
    damped = lambda v: matvec(v) + damping * v  # noqa: E731
    solution, _ = jax.scipy.sparse.linalg.cg(damped, b, tol=10 * eps)
    solved = jnp.linalg.norm(damped(solution) - b) <= eps ** (1 / 3) * jnp.linalg.norm(b)
    return jnp.where(solved, solution, jnp.nan)


def _as_matrix(product: _Function, like: Array) -> Array:
    return jax.vmap(product, 1, 1)(jnp.eye(len(like), dtype=like.dtype))


def _largest(slopes: Array) -> Array:
    return jnp.where(jnp.isfinite(slopes), abs(slopes), 0).max(-1, initial=0)
