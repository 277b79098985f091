"""The front door: check a request, and hand it to the driver."""

import math
import numbers
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jabc._core import checks, machine, random
from jabc._core.partition import is_tracer
from jabc._core.space import as_space
from jabc._problem import objective as _objective
from jabc._problem.host import Host
from jabc._problem.problem import Problem, integer_mask
from jabc._solve import derivatives
from jabc._solve.batch import run_trials
from jabc._solve.driver import Search
from jabc._solve.result import Result
from jabc.algorithms import ALGORITHMS
from jabc.algorithms._base import EVALS_PER_DIM, Algorithm
from jabc.algorithms._foreign import Foreign

_HISTORY = 100
_POLISH_SHARE = 10  # the search leaves one part in this many of the budget


def minimize(
    fun: Callable[..., Any],
    bounds: Any,
    algorithm: Any = "adaptive",
    *,
    args: Any = (),
    max_evals: int | None = None,
    trials: int | None = None,
    seed: Any = 0,
    target: Any = None,
    x0: Any = None,
    polish: Any = False,
    constraints: Callable[..., Any] | None = None,
    integrality: Any = None,
    host: bool = False,
    history: int | Sequence[int] | None = _HISTORY,
    progress: bool = False,
) -> Result:
    """Search a box for the least value of `fun`. Composes with jit, vmap and grad.

    Args:
        fun: `fun(x, *args)`, a scalar for one point. NaN and infinities count as the worst.
        bounds: a list or (D, 2) array of (low, high) pairs, a `scipy.optimize.Bounds` or a `Box`.
        algorithm: an algorithm or its name, or any object with init, ask and tell.
        args: more arguments for `fun` and `constraints`.
        max_evals: the most evaluations in a trial; 10,000 for each dimension by default.
        trials: a number of independent runs. Every field of the result gains that axis.
        seed: an integer or a JAX key.
        target: a trial stops once it has a feasible value this good.
        x0: a point for the first population.
        polish: True for L-BFGS, or an optax optimizer. It gets the last tenth of the budget.
        constraints: `constraints(x, *args)`, feasible where all its entries are at most zero.
        integrality: true for the coordinates that take whole numbers.
        host: call the functions as plain Python, on NumPy arrays.
        history: how many evenly spaced checkpoints to record, or their evaluation counts.
        progress: show a progress bar.

    >>> result = minimize(lambda x: ((x - 1) ** 2).sum(), [(-5, 5)] * 3)
    >>> result.x.round(3).tolist()
    [1.0, 1.0, 1.0]
    """
    return _solve(1, **locals())


def maximize(
    fun: Callable[..., Any],
    bounds: Any,
    algorithm: Any = "adaptive",
    *,
    args: Any = (),
    max_evals: int | None = None,
    trials: int | None = None,
    seed: Any = 0,
    target: Any = None,
    x0: Any = None,
    polish: Any = False,
    constraints: Callable[..., Any] | None = None,
    integrality: Any = None,
    host: bool = False,
    history: int | Sequence[int] | None = _HISTORY,
    progress: bool = False,
) -> Result:
    """`minimize` for the greatest value. `target`, `fun` and `history` keep the function's sign."""
    return _solve(-1, **locals())


def _solve(
    sign: int,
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
    host: bool,
    history: Any,
    progress: bool,
) -> Result:
    if not callable(fun):
        raise TypeError(f"fun must be a function of x, not {type(fun).__name__}")
    if constraints is not None and not callable(constraints):
        raise TypeError("constraints must be one function g(x, *args), feasible where all g <= 0")
    space = as_space(bounds)
    args = args if type(args) is tuple else (args,)
    trials = None if trials is None else checks.count("trials", trials, 1)
    polisher = _polisher(polish, host)
    algorithm, max_evals, search_evals = _budgeted(algorithm, max_evals, space.dim, polisher)
    objective = (Host.of if host else _objective.trace)(fun, constraints, args, space)
    integers = integer_mask(integrality, space)
    problem = Problem(objective, space, integers, sign, constraints is not None)
    search: Any = Search(
        problem,
        algorithm,
        key=random.key_words(seed),  # type: ignore[arg-type]
        x0=None if x0 is None else space.points(x0)[0],
        target=_target(target, sign, objective.dtype),
        max_evals=np.int32(max_evals),  # type: ignore[arg-type]
        search_evals=np.int32(search_evals),  # type: ignore[arg-type]
        checkpoints=_checkpoints(history, max_evals),
        polisher=polisher,
    )
    search = jax.tree.map(lambda a: jax.lax.stop_gradient(a) if is_tracer(a) else a, search)
    result = derivatives.attach(problem, algorithm, run_trials(search, trials, bool(progress)))
    return result._measured_by(partial(derivatives.gradient_norm, problem))


def _budgeted(algorithm: Any, max_evals: Any, dim: int, polisher: Any) -> tuple[Any, int, int]:
    """The algorithm as the driver takes it, the whole budget, and the search's part of it."""
    if isinstance(algorithm, str):
        checks.choice("algorithm", algorithm, tuple(ALGORITHMS))
        algorithm = ALGORITHMS[algorithm]()
    if isinstance(algorithm, type):
        raise TypeError(f"algorithm must be an instance: write {algorithm.__name__}()")
    if not all(hasattr(algorithm, method) for method in ("init", "ask", "tell")):
        raise TypeError(f"algorithm must be a name or have init, ask and tell, not {algorithm!r}")
    ours = isinstance(algorithm, Algorithm)
    max_evals = EVALS_PER_DIM * dim if max_evals is None else max_evals
    max_evals = (
        algorithm._budget(max_evals, dim) if ours else checks.count("max_evals", max_evals, 1)
    )
    search_evals = max_evals - (0 if polisher is None else max_evals // _POLISH_SHARE)
    if not ours:
        return Foreign.of(algorithm, search_evals), max_evals, search_evals
    return algorithm._with_float_settings(), max_evals, max(search_evals, algorithm._size(dim))


def _polisher(polish: Any, host: bool) -> Any:
    if polish is None or isinstance(polish, bool | np.bool_):
        polish = True if polish else None
    elif not (hasattr(polish, "init") and hasattr(polish, "update")):
        raise TypeError(f"polish must be True, False or an optax optimizer, not {polish!r}")
    if polish is not None and host:
        raise ValueError("polish needs gradients, and host=True has none: drop one of the two")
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
        size = _HISTORY if history is True else checks.count("history", history or 0, 0)
        machine.require(24 * size)
        return (-(-max_evals * np.arange(1, size + 1) // max(size, 1))).astype(np.int32)
    counts = [checks.count("each checkpoint in history", count, 1) for count in history]
    if counts != sorted(counts) or max(counts, default=0) > max_evals:
        raise ValueError(f"history must be evaluation counts in rising order, up to {max_evals}")
    return np.array(counts, np.int32)
