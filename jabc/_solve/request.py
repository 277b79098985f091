"""The arguments of a solve, checked and turned into a `Search`."""

import math
import numbers
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jabc._core import checks, machine, random
from jabc._core.partition import is_tracer
from jabc._core.space import as_space
from jabc._problem import workers as _workers
from jabc._problem.constraints import as_constraints
from jabc._problem.host import Host
from jabc._problem.objective import trace
from jabc._problem.problem import Problem, free_coordinates, integer_mask
from jabc._problem.program import PROGRAMS_KEPT
from jabc._solve._gradients.polish import Polish
from jabc._solve.driver import Search
from jabc._solve.programs import modes
from jabc.algorithms import ALGORITHMS
from jabc.algorithms._base import EVALS_PER_DIM, Algorithm
from jabc.algorithms._foreign import Foreign

HISTORY = 100
_POLISH_SHARE = 10  # the search leaves one part in this many of the budget
_LEAST_NOISY_STEPS = 3  # to search, to race and to estimate


class Request(NamedTuple):
    search: Search
    trials: int | None
    workers: Any
    progress: bool
    evenly: bool  # whether the checkpoints are spread over the budget, and not the user's own

    @classmethod
    def of(
        cls,
        *,
        fun: Any,
        bounds: Any,
        algorithm: Any,
        args: Any,
        max_evals: Any,
        trials: Any,
        seed: Any,
        target: Any,
        x0: Any,
        polish: Any,
        constraints: Any,
        integrality: Any,
        host: Any,
        history: Any,
        progress: Any,
        noisy: Any,
        workers: Any,
        maximize: Any,
    ) -> "Request":
        if not callable(fun):
            raise TypeError(f"fun must be a function of x, not {type(fun).__name__}")
        if isinstance(host, str):
            checks.choice("host", host, (False, True, "batch"))
        if (workers := _workers.checked(workers)) is not None and not host:
            raise ValueError(
                "workers is for host=True: a traced objective uses every core as it is"
            )
        rules, space = as_constraints(constraints), as_space(bounds, x0)
        args = args if type(args) is tuple else (args,)
        trials = None if trials is None else checks.count("trials", trials, 1)
        polisher = _polisher(polish, host=host, noisy=noisy, Permutation=space.orderings)
        algorithm, integers = (
            _algorithm(algorithm, space.orderings),
            integer_mask(integrality, space),
        )
        ours = isinstance(algorithm, Algorithm)
        # A user's own algorithm may have been built for all the coordinates.
        free = free_coordinates(space, integers) if ours else None
        dim = space.dim if free is None else len(free)

        max_evals = EVALS_PER_DIM * space.dim if max_evals is None else max_evals
        if ours:
            algorithm._check_space(space)
            max_evals = algorithm._budget(max_evals, dim)
            search_evals = max(_search_share(max_evals, polisher), algorithm._size(dim))
            algorithm = (algorithm._under_noise() if noisy else algorithm)._with_float_settings()
        else:
            max_evals = checks.count("max_evals", max_evals, 1)
            search_evals = _search_share(max_evals, polisher)
            algorithm = Foreign.of(algorithm, search_evals)

        objective: Any
        if host:
            objective = Host.of(fun, rules, args, space, host == "batch")
        else:
            objective = trace(fun, rules, args, space, bool(noisy))
        sign = -1 if maximize else 1
        problem = Problem(objective, objective.signature, space, integers, free, sign, bool(noisy))
        starts = space.points(x0)
        rows = _rows(replace(problem, objective=None), algorithm) + bool(noisy)
        least = max(_LEAST_NOISY_STEPS * rows * bool(noisy), -(-len(starts) // rows) * rows)
        checks.count("max_evals", search_evals, least, "(for the starts in x0, and any noise)")
        search = Search(
            problem,
            algorithm,
            key=random.key_words(seed),  # type: ignore[arg-type]
            starts=starts,
            target=_target(target, sign, problem.signature.dtype),
            max_evals=np.int32(max_evals),  # type: ignore[arg-type]
            search_evals=np.int32(search_evals),  # type: ignore[arg-type]
            checkpoints=_checkpoints(history, max_evals),
            polish=None if polisher is None else Polish.of(polisher, problem),
            rows=rows,
        )
        evenly = history is None or isinstance(history, numbers.Real)
        return cls(search, trials, workers, bool(progress), evenly)

    def extended(self, more: Any) -> "Request":
        """With a larger budget. Even checkpoints spread out, onto those already passed."""
        search, more = self.search, checks.count("the evaluations to add", more, 0)
        max_evals = checks.count("max_evals", int(search.max_evals) + more, 1)
        search_evals = int(search.search_evals) + _search_share(more, search.polish)
        checkpoints: Any = search.checkpoints
        if self.evenly and len(checkpoints):
            spread = _checkpoints(len(checkpoints), max_evals)
            earlier = checkpoints[(np.searchsorted(checkpoints, spread, "right") - 1).clip(0)]
            checkpoints = np.where(spread <= search.max_evals, earlier, spread)
        budgets: Any = {"max_evals": np.int32(max_evals), "search_evals": np.int32(search_evals)}
        return self._replace(search=replace(search, checkpoints=checkpoints, **budgets))


def _algorithm(algorithm: Any, orderings: bool) -> Any:
    if algorithm is None:
        algorithm = "combinatorial" if orderings else "adaptive"
    if isinstance(algorithm, str):
        checks.choice("algorithm", algorithm, tuple(ALGORITHMS))
        algorithm = ALGORITHMS[algorithm]()
    if isinstance(algorithm, type):
        raise TypeError(f"algorithm must be an instance: write {algorithm.__name__}()")
    if not all(hasattr(algorithm, method) for method in ("init", "ask", "tell")):
        raise TypeError(f"algorithm must be a name or have init, ask and tell, not {algorithm!r}")
    return algorithm


def _rows(problem: Problem, algorithm: Any) -> int:
    """How many points the algorithm asks for in a step."""
    structure: Any
    leaves, structure = jax.tree.flatten((problem, algorithm))
    return _traced_rows(structure, tuple(map(jax.typeof, leaves)), modes())


@lru_cache(2 * PROGRAMS_KEPT)
def _traced_rows(structure: Any, avals: tuple[Any, ...], modes: tuple[Any, ...]) -> int:
    def ask(problem: Problem, algorithm: Any) -> Any:
        key = random.trial_key(jnp.zeros(2, np.uint32), jnp.int32(0))
        return algorithm.ask(algorithm.init(key, problem.search_bounds(), jnp.int32(1)))[0]

    shapes = (jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals)
    return len(jax.eval_shape(ask, *structure.unflatten(shapes)))


def _search_share(evals: int, polisher: Any) -> int:
    return evals - (0 if polisher is None else evals // _POLISH_SHARE)


def _polisher(polish: Any, **obstacles: Any) -> Any:
    if polish is None or isinstance(polish, bool | np.bool_):
        polish = True if polish else None
    elif not (hasattr(polish, "init") and hasattr(polish, "update")):
        raise TypeError(f"polish must be True, False or an optax optimizer, not {polish!r}")
    for name, present in obstacles.items():
        if polish is not None and present:
            raise ValueError(f"polish needs exact gradients, which {name} rules out: drop polish")
    return polish


def _target(target: Any, sign: int, dtype: np.dtype) -> Any:
    if target is None:
        return np.array(-math.inf, dtype)
    checks.number("target", target, -math.inf, finite=False)
    if np.ndim(target) != 0:
        raise ValueError(f"target must be one number, not shape {np.shape(target)}")
    if is_tracer(target):
        return sign * jnp.asarray(target, dtype)
    with np.errstate(over="ignore"):
        return np.array(sign * float(target), dtype)


def _checkpoints(history: Any, max_evals: int) -> Any:
    if history is None or isinstance(history, numbers.Real):
        size = HISTORY if history is True else checks.count("history", history or 0, 0)
        machine.require(24 * size)
        return (-(-max_evals * np.arange(1, size + 1) // max(size, 1))).astype(np.int32)
    counts = [checks.count("each checkpoint in history", count, 1) for count in history]
    if counts != sorted(counts) or max(counts, default=0) > max_evals:
        raise ValueError(f"history must be evaluation counts in rising order, up to {max_evals}")
    return np.array(counts, np.int32)
