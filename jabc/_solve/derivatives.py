"""Derivatives through a solve, taken at its answer, so that their cost ignores the budget.

The value follows the envelope theorem, and the point the implicit function theorem.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jabc._core.partition import is_tracer
from jabc._problem.host import Host
from jabc._problem.problem import Problem
from jabc._solve.result import Result

_DENSE_UP_TO = 64  # dimensions; beyond, conjugate gradients need no Hessian in memory


def attach(problem: Problem, algorithm: Any, result: Result) -> Result:
    """The same result, as a differentiable function of the problem's arrays."""
    result = _refuse("the algorithm's settings", algorithm, result)
    if not any(map(is_tracer, jax.tree.leaves(problem))):
        return result
    if isinstance(problem.objective, Host):
        return _refuse("a solve with host=True", problem, result)
    if problem.constrained:
        return _refuse("a solve with constraints", problem, result)
    layout = problem.space.layout

    def one(result: Result) -> Result:
        x = jnp.asarray(layout.ravel(result.x, "x"))
        fun = _optimal_value(problem, x, result.fun)
        history, norm = _diagnostics(fun, (result.history, result._polished_norm))
        x = layout.unravel(_optimal_point(problem, x, result.fun))
        return replace(result, x=x, fun=fun, history=history, _polished_norm=norm)

    return jax.vmap(one)(result) if result.fun.ndim else one(result)


def gradient_norm(problem: Problem, tree: Any) -> Array:
    """The projected gradient's norm at the answers of one or many trials."""
    if isinstance(problem.objective, Host):
        raise ValueError("gradient_norm needs gradients, and a function with host=True has none")
    layout = problem.space.layout
    if jax.tree.leaves(tree)[0].ndim > len(layout.shapes[0]):
        return jax.vmap(partial(gradient_norm, problem))(tree)
    x = jnp.asarray(layout.ravel(tree, "x"))
    return problem.gradient_norm(x, problem.with_gradient(x)[1])


@jax.custom_jvp
def _optimal_value(problem: Problem, x: Array, fun: Array) -> Array:
    return fun


@jax.custom_jvp
def _optimal_point(problem: Problem, x: Array, fun: Array) -> Array:
    return x


@partial(_optimal_value.defjvp, symbolic_zeros=True)
def _envelope(primals: tuple[Problem, Array, Array], tangents: Any) -> tuple[Array, Array]:
    """df* = ∂f/∂θ·dθ + ∂f/∂x·dx, in which only the coordinates on a bound count."""
    problem, _, fun = primals
    x = _optimal_point(*primals)  # so that second derivatives see x move
    _, dx = _bound_motion(problem, tangents[0], x)
    dfun = _jvp(lambda problem, x: problem.objective(x)[0], (problem, x), (tangents[0], dx))
    return _optimal_value(*primals), dfun * _nan_unless(jnp.isfinite(fun), fun)


@partial(_optimal_point.defjvp, symbolic_zeros=True)
def _implicit(primals: tuple[Problem, Array, Array], tangents: Any) -> tuple[Array, Array]:
    """The free coordinates move so that their gradient stays zero: H·dx = -d(∇f)."""
    problem, _, fun = primals
    x = _optimal_point(*primals)
    held, dx = _bound_motion(problem, tangents[0], x)

    def gradient(problem: Problem, x: Array) -> Array:
        return jnp.where(held, 0, problem.with_gradient(x)[1])

    def hessian(v: Array) -> Array:
        return jnp.where(held, v, jax.jvp(partial(gradient, problem), (x,), (v * ~held,))[1])

    push = _jvp(gradient, (problem, x), (tangents[0], dx))
    moved = lax.custom_linear_solve(hessian, -push, _solve, symmetric=True)
    return x, (moved if dx is None else moved + dx) * _nan_unless(jnp.isfinite(fun), x)


def _bound_motion(problem: Problem, tangent: Any, x: Array) -> tuple[Array, Array | None]:
    """Which coordinates are held, and how the bounds move them, if any bound moves."""
    problem, x = lax.stop_gradient((problem, x))
    on_lower, on_upper = problem.on_bounds(x, problem.with_gradient(x)[1])
    whole = jnp.zeros(x.shape, bool) if problem.integers is None else problem.integers
    dx = None
    for on, motion in ((on_lower, tangent.space.lower), (on_upper, tangent.space.upper)):
        if not isinstance(motion, SymbolicZero):
            part = jnp.where(on & ~whole, motion, 0)
            dx = part if dx is None else dx + part
    return on_lower | on_upper | whole, dx


def _jvp(function: Callable, primals: Any, tangents: Any) -> Array:
    """A tangent from the leaves that move. The others may not even have a finite derivative."""
    structure: Any
    leaves, structure = jax.tree.flatten(primals)
    motions = dict(enumerate(structure.flatten_up_to(tangents)))
    motions = {i: t for i, t in motions.items() if _moves(t)}

    def of_moving(moving: dict[int, Array]) -> Array:
        return function(*structure.unflatten(moving.get(i, a) for i, a in enumerate(leaves)))

    return jax.jvp(of_moving, ({i: leaves[i] for i in motions},), (motions,))[1]


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero | None) and tangent.dtype != jax.dtypes.float0


def _solve(matvec: Callable[[Array], Array], b: Array) -> Array:
    """H⁻¹·b, or NaN if H is singular or the iteration did not converge."""
    eps = float(jnp.finfo(b.dtype).eps)
    if len(b) <= _DENSE_UP_TO:
        solution = jnp.linalg.solve(jax.vmap(matvec)(jnp.eye(len(b), dtype=b.dtype)), b)
    else:
        solution, _ = jax.scipy.sparse.linalg.cg(matvec, b, tol=10 * eps)
    solved = jnp.linalg.norm(matvec(solution) - b) <= eps ** (1 / 3) * jnp.linalg.norm(b)
    return jnp.where(solved, solution, jnp.nan)


def _nan_unless(condition: Array, like: Array) -> Array:
    return jnp.where(condition, 1, jnp.nan).astype(like.dtype)


def _refuse(what: str, inputs: Any, result: Result) -> Result:
    """The result, which raises if anything in `inputs` is being differentiated."""
    tracers = list(filter(is_tracer, jax.tree.leaves(inputs)))
    if not tracers:
        return result

    def rule(primals: Any, tangents: Any) -> Any:
        if not any(map(_moves, tangents[0])):
            return primals[1], tangents[1]
        raise NotImplementedError(
            f"derivatives through {what} are not supported: "
            "use jax.lax.stop_gradient on those inputs, or a penalty in a traceable objective"
        )

    guarded = jax.custom_jvp(lambda tracers, result: result)
    guarded.defjvp(rule, symbolic_zeros=True)
    return guarded(tracers, result)


@jax.custom_jvp
def _diagnostics(fun: Array, arrays: Any) -> Any:
    """Arrays that may be read under `grad`, but have no derivative."""
    return arrays


@_diagnostics.defjvp
def _diagnostics_jvp(primals: tuple[Array, Any], tangents: tuple[Array, Any]) -> tuple[Any, Any]:
    def undefined(array: Array) -> Array:
        return _undefined.bind(jnp.broadcast_to(tangents[0], array.shape).astype(array.dtype))

    return _diagnostics(*primals), jax.tree.map(undefined, primals[1])


def _undefined_transpose(cotangent: Any, _: Any) -> list[None]:
    if isinstance(cotangent, ad.Zero):
        return [None]
    raise NotImplementedError("result.history has no derivative: use result.fun or result.x")


def _nans(tangent: Array) -> Array:
    return jnp.full_like(tangent, jnp.nan)


# A tangent that is NaN in forward mode, and raises if reverse mode needs it.
_undefined = Primitive("undefined_tangent")
_undefined.def_impl(_nans)
_undefined.def_abstract_eval(lambda tangent: tangent)
mlir.register_lowering(_undefined, mlir.lower_fun(_nans, multiple_results=False))
batching.defvectorized(_undefined)
ad.deflinear2(_undefined, _undefined_transpose)
