"""Derivatives through a solve, taken at its answer, so that their cost ignores the budget.

The search is never differentiated. Its answer passes through an identity function with a custom
JVP, which `gradients/motion.py` computes from the conditions of a minimum. Where no derivative
exists, asking for one raises, since a silent zero would be wrong. `converged` and `gradient_norm`
are worked out here too, as they rest on the same conditions.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jabc._common.checks import warn
from jabc._common.types import PyTree, TreeDef
from jabc._jax.config import JaxConfig
from jabc._jax.partition import is_tracer, namespace
from jabc._jax.program import PROGRAMS_KEPT, run_compiled
from jabc._jax.unstable import with_transpose
from jabc._problem.problem import SearchProblem
from jabc._solve.answer.minima import FoundMinima
from jabc._solve.answer.result import Result
from jabc._solve.gradients import kkt, motion
from jabc._solve.step.per_problem import PerProblem
from jabc._solve.step.search import Search


def _each_problem(function: Callable, search: Search, per_problem: PerProblem) -> Callable:
    """`function(search, result)` as a function of a result, mapped over any axis of problems."""
    if per_problem.problems is None:
        return partial(function, search)
    mapped = jax.vmap(lambda one, result: function(search.given(one), result))
    return partial(mapped, per_problem)


def attach(search: Search, per_problem: PerProblem, result: Result) -> Result:
    """The same result, whose x is flat, as a differentiable function of the problems' arrays."""
    return _each_problem(_attach, search, per_problem)(result)


def _attach(search: Search, result: Result) -> Result:
    # `vmap` leaves a NumPy array as it is inside its tracer, which `custom_jvp` under `jit` cannot
    # take. Any operation makes a JAX array of it.
    search = jax.tree.map(lambda a: a[None][0] if is_tracer(a) else a, search)
    problem, remedy = search.problem, "use jax.lax.stop_gradient on those inputs"
    result = refused("the algorithm's settings", remedy, search.algorithm, result)
    if not any(map(is_tracer, jax.tree.leaves(problem))):
        return result
    if problem.inexact:
        remedy += ", or an exact objective that JAX can trace"
        return refused(f"a solve with {problem.inexact}", remedy, problem, result)
    x, fun = _optimum(problem, result.x, result.fun, _sound(result))
    names = ("history", "_polished_norm", "stderr", "covariance")
    diagnostics = _diagnostics(fun, tuple(getattr(result, name) for name in names))
    minima = result.minima and _moving_minima(problem, result.minima)
    return replace(
        result, x=x, fun=fun, minima=minima, **dict(zip(names, diagnostics, strict=True))
    )


def _moving_minima(problem: SearchProblem, minima: FoundMinima) -> FoundMinima:
    """Each minimum with its own derivative. An unused row has none, and so adds nothing to one."""
    used, shape = minima.hits > 0, minima.x.shape
    x, fun = _optimum(problem, minima.x.reshape(-1, shape[-1]), minima.fun.ravel(), used.ravel())
    x = jnp.where(used[..., None], x.reshape(shape), minima.x)
    fun = jnp.where(used, fun.reshape(used.shape), minima.fun)
    stderr, covariance = _diagnostics(fun, (minima.stderr, minima.covariance))
    return replace(minima, x=x, fun=fun, stderr=stderr, covariance=covariance)


def examinable(search: Search, per_problem: PerProblem, result: Result) -> Result:
    """The result, able to work out `converged` and `gradient_norm` when they are read.

    That may be much later, so JAX's present settings are kept for it.
    """

    def examine(name: str, result: Result) -> Array:
        search.problem.require_gradients(name)
        layout = search.given(per_problem).problem.space.layout
        x = jnp.asarray(layout.coordinates(layout.numbers_of(result.x, "x")))
        flat = replace(result, x=x.astype(search.problem.space.dtype))
        return _each_problem(partial(_examine, name), search, per_problem)(flat)

    return replace(result, _examine=JaxConfig.current().applied()(examine))


def _examine(name: str, search: Search, result: Result) -> Array:
    """`converged` or `gradient_norm`, for one or many trials."""
    problem, x = lax.stop_gradient((search.problem, result.x))
    if name == "gradient_norm":
        return _each_trial(kkt.gradient_norm, problem, (x,))
    stationary, isolated = _each_trial(kkt.verdicts, problem, (x,))
    return stationary & isolated & _sound(result)


def _sound(result: Result) -> Array:
    """Whether each trial found a finite, feasible point. Otherwise its derivatives are NaN."""
    return jnp.isfinite(result.fun) & (result.violation == 0)


def _each_trial(function: Callable, problem: SearchProblem, trials: tuple, *more: object) -> PyTree:
    """`function(problem, *trial, *more)` for each trial, compiled even outside `jit`.

    `trials` begins with x, which has an axis of trials if there are several.
    Problems of one structure share the program, unless the objective has custom derivative rules,
    which its structure does not show.
    """
    leaves, structure = jax.tree.flatten(problem)
    if problem.objective.has_rules:
        call = _over_trials(function, structure)
        differentiated = namespace((leaves, trials)) is jnp
        return run_compiled(call, leaves, trials, *more, differentiated=differentiated)
    return _jitted(function, structure)(leaves, trials, *more)


def _over_trials(function: Callable, structure: TreeDef) -> Callable:
    def call(leaves: list[Array], trials: tuple, *more: object) -> object:
        def one(*trial: Array) -> object:
            return function(jax.tree.unflatten(structure, leaves), *trial, *more)

        return (jax.vmap(one) if trials[0].ndim > 1 else one)(*trials)

    return call


@lru_cache(PROGRAMS_KEPT)
def _jitted(function: Callable, structure: TreeDef) -> Callable:
    return jax.jit(_over_trials(function, structure))


@jax.custom_jvp
def _optimum(problem: SearchProblem, x: Array, fun: Array, sound: Array) -> tuple[Array, Array]:
    """The identity on x and `fun`, whose JVP says how they move with the problem."""
    return x, fun


@partial(_optimum.defjvp, symbolic_zeros=True)
def _optimum_jvp(primals: tuple[SearchProblem, Array, Array, Array], tangents: tuple) -> tuple:
    problem, sound = primals[0], primals[3]
    x, fun = _optimum(*primals)  # Calling it again lets second derivatives see x move.
    # Only the leaves that move are differentiated. The others may not have a finite derivative.
    structure: TreeDef = jax.tree.structure(problem)
    motions = {i: t for i, t in enumerate(structure.flatten_up_to(tangents[0])) if _moves(t)}
    if problem.space.orderings:
        dfun = _each_trial(motion.of_value, problem, (x, sound), motions)
        return (x, fun), (np.zeros(x.shape, jax.dtypes.float0), dfun.astype(fun.dtype))
    if not any(map(is_tracer, jax.tree.leaves(primals))):
        # A derivative that is not defined is NaN, and needs no warning. A rough one does.
        stationary, _ = _each_trial(kkt.verdicts, problem, (x,))
        _warn_unless(np.asarray(stationary) | ~np.asarray(sound))
    space = tangents[0].space
    box = [bound if _moves(bound) else None for bound in (space.lower, space.upper)]
    dx, dfun = _each_trial(motion.of_minimum, problem, (x, sound), motions, box)
    return (x, fun), (dx.astype(x.dtype), dfun.astype(fun.dtype))


def _warn_unless(converged: np.ndarray) -> None:
    if not converged.all():
        which = f" in {np.sum(~converged)} of {converged.size} trials" if converged.ndim else ""
        warn(
            f"the solve has not converged{which}, so its derivative may be far off: raise "
            "max_evals or pass polish=True, and check result.converged"
        )


def _moves(tangent: Array | SymbolicZero | None) -> bool:
    return not isinstance(tangent, SymbolicZero | None) and tangent.dtype != jax.dtypes.float0


def refused(what: str, remedy: str, inputs: object, result: Result) -> Result:
    """The result, made to raise if anything in `inputs` is being differentiated."""
    tracers = list(filter(is_tracer, jax.tree.leaves(inputs)))
    if not tracers:
        return result

    def rule(primals: tuple, tangents: tuple) -> tuple:
        if not any(map(_moves, tangents[0])):
            return primals[1], tangents[1]
        raise NotImplementedError(f"derivatives through {what} are not supported: {remedy}")

    guarded = jax.custom_jvp(lambda tracers, result: result)
    guarded.defjvp(rule, symbolic_zeros=True)
    return guarded(tracers, result)


@jax.custom_jvp
def _diagnostics(fun: Array, arrays: tuple) -> tuple:
    """The identity on arrays that may be read under `grad`, but raise if differentiated."""
    return arrays


@_diagnostics.defjvp
def _diagnostics_jvp(primals: tuple[Array, tuple], tangents: tuple[Array, tuple]) -> tuple:
    def undefined(array: Array) -> Array:
        tangent = (tangents[0].sum() * jnp.ones_like(array)).astype(array.dtype)
        return with_transpose(_nans, _no_derivative, tangent)[0]

    return _diagnostics(*primals), jax.tree.map(undefined, primals[1])


def _nans(tangent: Array) -> list[Array]:
    return [jnp.full_like(tangent, jnp.nan)]


def _no_derivative(cotangent: Array) -> NoReturn:
    raise NotImplementedError(
        "result.history has no derivative, nor have error bars: use result.fun or result.x"
    )
