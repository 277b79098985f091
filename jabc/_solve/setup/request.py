"""The options of a solve, checked and turned into a `Request`.

`minimize`, `Run` and studies all come through here, so they accept and refuse the same things. A
request holds the `Search`, which compiled programs take as an argument, and beside it what only
Python needs, such as the workers and JAX's settings.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jabc._common import checks
from jabc._common.types import EitherArray, Noisy, PyTree, Workers
from jabc._jax import machine, narrowing
from jabc._jax.config import JaxConfig
from jabc._jax.partition import is_array, namespace
from jabc._jax.unstable import transforming
from jabc._numerics import random
from jabc._problem.constraints import as_constraints
from jabc._problem.evaluator import Evaluator
from jabc._problem.host.caller import Functions
from jabc._problem.host.objective import Host, simulator_in
from jabc._problem.problem import SearchProblem, free_coordinates, integer_mask
from jabc._problem.residuals import MISSING, Residuals, unmasked
from jabc._problem.traced import trace
from jabc._solve.gradients import linearization, slopes
from jabc._solve.gradients.polish_programs import Polish
from jabc._solve.setup import fits, several_minima
from jabc._solve.setup.many_problems import (
    MARKABLE,
    check_counts,
    check_marks,
    keys_of,
    spaces,
    split_args,
)
from jabc._solve.setup.options import Options
from jabc._solve.setup.outline import outline_of
from jabc._solve.step import history
from jabc._solve.step.per_problem import PerProblem
from jabc._solve.step.search import Search
from jabc._space.bounds import reusable
from jabc._space.each import Each, arrays_of, holds_each
from jabc._space.space import Space
from jabc._workers import mapper
from jabc.algorithms._base import Algorithm, default_budget
from jabc.algorithms._choosing import searcher_for

_POLISH_SHARE = 10  # The polish gets one part in this many of the budget.
_LEAST_NOISY_STEPS = 3  # to search, to race and to estimate


@dataclass(frozen=True, eq=False)
class Request:
    """A search, and how its trials are to be run."""

    search: Search  # With `Each`, its first problem's. `Search.given` makes any other's.
    per_problem: PerProblem
    trials: int | None
    workers: Workers | None
    progress: bool
    even_history: bool  # whether the checkpoints are evenly spaced, and not listed by the user
    config: JaxConfig  # the settings under which the search runs
    users_config: JaxConfig  # the settings that held around the user's call
    # This makes the request again with another `widen` or `pooled`, to go on with a saved run.
    remade: Callable[..., "Request"]
    pooled: bool  # whether its scale is of the kind that older files have; see `space_of`
    first_trial: int  # the first trial's number; a study may have stored those before it
    keeps_states: bool  # whether finished trials keep their algorithm's state, however large

    @classmethod
    def of(
        cls,
        options: Options,
        *,
        maximize: bool,
        first_trial: int = 0,
        keeps_states: bool = False,
        widen: bool = True,
        pooled: bool = False,
    ) -> "Request":
        """Check the options. With `widen`, a host's search is in float64 whatever JAX's mode."""
        machine.refuse_if_forked()
        check_marks(options)
        users = JaxConfig.current()
        trials = None if options.trials is None else checks.count("trials", options.trials, 1)
        config, options = users.without_debugging(), _with_simulator(options)
        options = fits.checked(replace(options, bounds=reusable(options.bounds)), maximize)
        if from_python := options.host and not transforming():
            config = config.on_cpu()  # The objective may need the GPU, and the steps do not.
        if widen and from_python:
            # NumPy computes in float64, so the search does too, unless the bounds are narrower.
            with config._replace(enable_x64=True).applied():
                wide = spaces(options.bounds, options.x0, None)[0].dtype in (np.float64, np.int32)
            config = config._replace(enable_x64=users.enable_x64 or wide)
        with config.applied():
            make = partial(_search, options, maximize, users, trials or 1, pooled)
            search, per_problem = make()
            if (missing := fits.missing(options, search, per_problem)) is not None:
                search, per_problem = make(missing)
        again = partial(cls.of, options, maximize=maximize, keeps_states=True)
        return cls(
            search,
            per_problem,
            trials=trials,
            workers=mapper.checked(options.workers),
            progress=bool(options.progress),
            even_history=not isinstance(options.history, Iterable),
            config=config,
            users_config=users,
            remade=users.applied()(again),
            pooled=pooled,
            first_trial=first_trial,
            keeps_states=keeps_states,
        )

    @property
    def all_trials(self) -> int:
        """The number of trials over all the problems."""
        return (self.per_problem.problems or 1) * (self.trials or 1)

    def problem_at(self, places: np.ndarray) -> np.ndarray:
        """The problem of the trial at each place. A spare lane repeats the last problem."""
        return places.clip(max=self.all_trials - 1) // (self.trials or 1)

    def extended(self, evals: object) -> "Request":
        """The request with `evals` more evaluations for each trial."""
        search, more = self.search, checks.count("the evaluations to add", evals, 0)
        max_evals = checks.count("max_evals", int(search.max_evals) + more, 1)
        search_evals = int(search.search_evals) + _search_share(more, search.polish)
        spread = history.respread(search, max_evals) if self.even_history else search.checkpoints
        return self.with_budget(max_evals, search_evals, spread)

    def with_budget(self, max_evals: int, search_evals: int, checkpoints: ArrayLike) -> "Request":
        budget = _budget(max_evals, search_evals, checkpoints)
        return replace(self, search=replace(self.search, **budget))


def _search(
    options: Options,
    maximize: bool,
    users: JaxConfig,
    trials: int,
    pooled: bool,
    missing: EitherArray | None = None,
) -> tuple[Search, PerProblem]:
    """`missing` has a row for each problem, with a mask of the residuals that a fit leaves out."""
    space, starts, per_problem = spaces(options.bounds, options.x0, options.integrality, pooled)
    noisy = _noisy(options)
    if traced := transforming() or not options.host:
        space = replace(space, layout=space.layout.for_tracing())
    args = options.args if type(options.args) is tuple else (options.args,)
    args, data = split_args(args, traced)
    if traced:
        narrowing.check_data("Each in args", data)
    narrowing.check_data("distances", space.distances)
    keys = keys_of(options.seed) if isinstance(options.seed, Each) else None
    per_problem = per_problem._replace(data=data, key=keys)
    algorithm = searcher_for(options.algorithm, space, noisy, gradients=not options.host)
    if algorithm._DESCENDS:
        _check_descent(options, type(algorithm._as_given).__name__)
    integers = integer_mask(
        options.integrality, space.scaled(per_problem.scale or space.layout.scale)
    )
    if integers is not None and per_problem.scale is not None:
        per_problem, integers = per_problem._replace(integers=integers), integers[0]
    # A foreign algorithm may have been built for the whole dimension, so it sees fixed ones too.
    free = free_coordinates(space, integers) if isinstance(algorithm, Algorithm) else None
    least = algorithm._size(space.dim if free is None else len(free))
    why = f"(the budget must cover {type(algorithm._as_given).__name__}'s first population)"
    given = default_budget(space.dim) if options.max_evals is None else options.max_evals
    max_evals = checks.count("max_evals", given, least, why)

    sign = -1 if maximize else 1
    first = per_problem.take(0)
    if missing is not None:
        first = first._replace(data=first.data | {MISSING: missing[0]})
        if per_problem.problems or isinstance(options.target, Each):
            per_problem = per_problem._replace(data=per_problem.data | {MISSING: missing})
    evaluator = _evaluator(options, args, first, space, users)
    problem = SearchProblem(evaluator, space, integers, free, sign, noisy)
    for_key = first._replace(data=unmasked(first.data))
    of_key = partial(_evaluator, args=args, first=for_key, space=space, users=users)
    algorithm, listing = several_minima.surveying(options, problem, algorithm, of_key)
    polish = Polish.of(options.polish, problem)
    search_evals = max(_search_share(max_evals, polish), least)
    algorithm, target = algorithm._planned_for(search_evals), _target(options.target, problem)
    if missing is not None:  # A fit with no data has nothing to reach, and so ends at once.
        xp = namespace((missing, target))
        target = xp.where(missing.all(1), np.inf, target).astype(target.dtype)
        target = target if MISSING in per_problem.data else target[0]
    if np.ndim(target):
        per_problem, target = per_problem._replace(target=target), target[0]
    asked, behaviour = outline_of(problem, algorithm)
    rows = asked + bool(noisy)
    partial_step = problem.objective.on_host and not (noisy or algorithm._FITS or listing)
    least_steps = max(_LEAST_NOISY_STEPS * bool(noisy), math.ceil(len(starts) / rows))
    least = len(starts) if partial_step else least_steps * rows
    checks.count("max_evals", search_evals, least, "(for x0's starts, and any noise)")
    descends = algorithm._DESCENDS and not problem.inexact
    derivatives = linearization if algorithm._FITS else slopes
    check_counts(per_problem)
    all_trials, value_bytes = trials * (per_problem.problems or 1), problem.signature.dtype.itemsize
    checkpoints = history.checkpoints(options.history, max_evals, all_trials, value_bytes)
    search = Search(
        problem,
        algorithm,
        key=random.key_words(options.seed) if keys is None else keys[0],
        starts=starts,
        target=target,
        tol=_tol(options.tol, problem),
        polish=polish,
        gradient=derivatives.program_of(problem) if descends else None,
        partial_step=partial_step,
        rows=rows,
        behaviour=behaviour,
        listing=listing,
        debug_nans=users.debug_nans,
        **_budget(max_evals, search_evals, checkpoints),
    )
    return search, per_problem


def _with_simulator(options: Options) -> Options:
    """The options, with the `host` and the `workers` that a `Simulator` implies."""
    if (simulator := simulator_in(options.fun)) is None:
        return options
    if transforming():
        raise ValueError(
            "a Simulator needs Python: call minimize outside any jit, vmap or grad, or pass its "
            "function with host=True"
        )
    markable = [getattr(options, name) for name in MARKABLE]
    if simulator._call_cache.journal and holds_each(markable):
        raise ValueError("a journal is for one problem: with Each, drop it and use Run.save")
    pool = simulator._workers if options.workers is None else options.workers
    if simulator._workers not in (None, pool):
        raise ValueError("workers is given twice: keep the Simulator's")
    if simulator._timeout:
        mapper.checked(pool, simulator._timeout)
    return replace(
        options, host="batch" if simulator._batch else options.host or True, workers=pool
    )


def _noisy(options: Options) -> Noisy:
    if not isinstance(options.noisy, str):
        return bool(options.noisy)
    checks.choice("noisy", options.noisy, (False, True, "shared"))
    if options.host:
        raise ValueError('noisy="shared" shares a key, and a host objective has none: pass True')
    return options.noisy


def _check_descent(options: Options, name: str) -> None:
    """Refuse constraints and noise, for an algorithm that follows gradients."""
    refusal = f"{name} cannot descend under {{}}: use the default algorithm"
    if as_constraints(options.constraints):
        raise ValueError(refusal.format("constraints") + ", with polish=True for its last digits")
    if options.noisy:
        raise ValueError(refusal.format("noise"))


def _evaluator(
    options: Options, args: tuple, first: PerProblem, space: Space, users: JaxConfig
) -> Evaluator:
    """The objective and its constraints, traced by JAX, or wrapped to be called from Python."""
    fun, host, constraints = options.fun, options.host, as_constraints(options.constraints)
    if not callable(fun):
        raise TypeError(f"fun must be a function of x, not {type(fun).__name__}")
    if isinstance(host, str):
        checks.choice("host", host, (False, True, "batch"))
    noisy = bool(options.noisy)
    if host:
        fun, fit = (fun.fun, fun) if isinstance(fun, Residuals) else (fun, None)
        functions = Functions(fun, constraints, args, space, host == "batch", noisy, users, fit)
        return Host.of(functions, first.data)
    if mapper.checked(options.workers) is not None:
        raise ValueError("workers is for host=True: a traced objective uses every core as it is")
    return trace(fun, constraints, args, first.data, space, noisy, first.scale)


def _budget(max_evals: int, search_evals: int, checkpoints: ArrayLike) -> dict[str, PyTree]:
    """The budget's fields of a `Search`, in NumPy, where Python can read them even under `jit`."""
    counts = {"max_evals": np.int32(max_evals), "search_evals": np.int32(search_evals)}
    return {**counts, "checkpoints": checkpoints}


def _search_share(evals: int, polish: Polish | None) -> int:
    """The part of these evaluations that the polish leaves to the search."""
    return evals - (0 if polish is None else evals // _POLISH_SHARE)


def _target(target: ArrayLike | Each | None, problem: SearchProblem) -> Array:
    """The checked target, in the sign and the type of the values that are minimized."""
    if isinstance(target, Each):
        target = arrays_of(target, "target")
        if not is_array(target) or np.ndim(target) != 1:
            raise ValueError("Each in target must hold one number for each problem")
    elif target is not None:
        checks.number("target", target, -math.inf, finite=False)
        if np.ndim(target) != 0:
            raise ValueError(
                f"target must be one number, not shape {np.shape(target)}: for one to each "
                "problem, pass jabc.Each(target)"
            )
    xp = namespace(target)
    narrowing.check_range("target", None if target is None else xp.asarray(target, float))
    with np.errstate(over="ignore"):
        signed = -math.inf if target is None else problem.sign * xp.asarray(target, float)
        return xp.asarray(signed, problem.signature.dtype)


def _tol(tol: ArrayLike | None, problem: SearchProblem) -> Array | None:
    """The checked `tol`, in the type of the objective's values, whose rounding limits it."""
    if tol is None:
        return None
    checks.number("tol", tol, 0)
    if np.ndim(tol) != 0:
        raise ValueError(f"tol must be one number, not shape {np.shape(tol)}")
    if problem.noisy:
        raise ValueError(
            "tol compares values, and noisy ones never agree: drop tol, and set max_evals"
        )
    return namespace(tol).asarray(tol, problem.signature.dtype)
