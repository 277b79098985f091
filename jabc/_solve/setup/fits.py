"""What a solve does differently when its objective is `Residuals`: its defaults, and its gaps.

A residual is *missing* if it is NaN wherever x is. That is settled once, before the search, so a
model that gives NaN in some region cannot lower its sum by dropping samples there.
"""

from contextlib import closing
from dataclasses import replace
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jabc._common.types import EitherArray, PyTree, Workers
from jabc._jax.partition import is_array, is_tracer, namespace, without_gradient
from jabc._jax.unstable import transforming
from jabc._jax.vmap_control import in_any_trial
from jabc._problem.constraints import as_constraints
from jabc._problem.host.caller import Rows
from jabc._problem.host.objective import Host
from jabc._problem.minima import Minima
from jabc._problem.problem import SearchProblem
from jabc._problem.residuals import Residuals
from jabc._solve.setup.options import Options
from jabc._solve.step.over_problems import over_problems
from jabc._solve.step.per_problem import PerProblem
from jabc._solve.step.search import Search
from jabc._space.orderings import Permutation
from jabc._workers import mapper
from jabc.algorithms._fitting.bee import FittingABC

_TOL = 1e-10
_PROBES = 64  # A residual that is NaN at this many points of the box, and its ends, is missing.


def checked(options: Options, maximize: bool) -> Options:
    """The options, with the search that descends by the residuals if none is named and it can."""
    if not isinstance(options.fun, Residuals):
        return options
    if maximize or options.noisy or isinstance(options.bounds, Permutation):
        raise ValueError(
            "Residuals cannot be maximized, noisy or of an ordering: sum them yourself"
        )
    if options.host and options.fun.nan_policy and transforming():
        raise ValueError(
            "with host=True, nan_policy needs Python: leave the gaps out in the function, or call "
            "least_squares outside any jit or vmap"
        )
    has_key = isinstance(options.minima, Minima) and options.minima.key is not None
    if options.algorithm is not None or as_constraints(options.constraints) or has_key:
        return options
    return replace(
        options, algorithm=FittingABC(), tol=_TOL if options.tol is None else options.tol
    )


def missing(options: Options, search: Search, per_problem: PerProblem) -> EitherArray | None:
    """Each problem's mask of the residuals to leave out, or None if there are none.

    Unless gaps may be omitted, a problem with one loses all of its residuals.
    """
    if not isinstance(fit := options.fun, Residuals) or (options.host and transforming()):
        return None
    arrays = jax.tree.leaves(
        (options.args if options.host else search.problem.objective, per_problem.data)
    )
    if fit.nan_policy is None and not any(map(_has_nan, arrays)):
        return None
    if options.host:
        mask = _always_nan_on_host(search, per_problem, mapper.checked(options.workers))
    else:
        rows = np.zeros((per_problem.problems or 1, 1))
        mask = over_problems(_always_nan, *without_gradient((search, per_problem)), rows)
    mask = namespace(mask).asarray(mask)
    if not is_tracer(mask):
        if not mask.any():
            return None
        if fit.nan_policy == "raise":
            problem, place = np.argwhere(mask)[0]
            whose = f" of problem {problem}" if per_problem.problems else ""
            raise ValueError(
                f"residual {place}{whose} is NaN wherever x is: fill that gap in the data, or pass "
                'nan_policy="omit"'
            )
    return mask if fit.nan_policy == "omit" else mask | mask.any(1, keepdims=True)


def _has_nan(array: PyTree) -> bool:
    known = is_array(array) and not is_tracer(array)
    return known and jnp.issubdtype(array.dtype, jnp.inexact) and np.isnan(array).any()


def _probes(problem: SearchProblem) -> Array:
    """The middle of the box, a Latin hypercube, and the box's ends."""
    space = problem.space
    draws = np.random.RandomState(0).random_sample((2, _PROBES, space.dim))
    middle, *ends = np.outer([0.5, 0, 1], np.ones(space.dim))
    shares = np.vstack([middle, (draws[0].argsort(0) + draws[1]) / _PROBES, *ends])
    return problem.rounded(space.from_unit(jnp.asarray(shares, problem.region.half_widths.dtype)))


def _always_nan_on_host(
    search: Search, per_problem: PerProblem, workers: Workers | None
) -> np.ndarray:
    """A `Simulator` records these calls as it does the search's. One that fails shows nothing."""
    masks: dict[int, np.ndarray] = {}
    count, host = per_problem.problems or 1, cast(Host, search.problem.objective)
    with closing(host.caller(workers, 1, per_problem.problems is not None)) as caller:
        for number in range(count):
            one = per_problem.take(number)
            rows = Rows.at(np.asarray(_probes(search.given(one).problem)))
            problems = [number] * len(rows.x)
            scale = per_problem.take(np.array(problems)).scale
            for row in range(len(rows.x)):
                caller.fill(rows, [row], problems, {number: one.data}.__getitem__, scale=scale)
                if misfit := rows.misfits.pop(row, None):
                    masks[number] = np.isnan(misfit.residuals) & masks.get(number, True)
                    if not masks[number].any():
                        break
    clear = np.zeros_like(next(iter(masks.values()), np.False_))
    return np.array([masks.get(number, clear) for number in range(count)])


def _always_nan(search: Search, _: Array) -> Array:
    problem, points = search.problem, _probes(search.problem)

    def is_nan(i: Array | int) -> Array:
        return jnp.isnan(problem.objective.misfit(points[i])[1].residuals)

    return lax.while_loop(
        lambda loop: (loop[0] < len(points)) & in_any_trial(loop[1].any()),
        lambda loop: (loop[0] + 1, loop[1] & is_nan(loop[0])),
        (0, jnp.ones(jax.eval_shape(is_nan, 0).shape, bool)),
    )[1]
