"""The front door: a `Run` to its end, or under a transformation one pure program."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax

from jabc._core import checks
from jabc._core.partition import is_tracer, transforming
from jabc._solve import programs
from jabc._solve._gradients import derivatives
from jabc._solve.request import HISTORY, Request
from jabc._solve.result import Result
from jabc._solve.run import Run


def minimize(
    fun: Callable[..., Any],
    bounds: Any,
    algorithm: Any = None,
    *,
    args: Any = (),
    max_evals: int | None = None,
    trials: int | None = None,
    seed: Any = 0,
    target: Any = None,
    x0: Any = None,
    polish: Any = False,
    constraints: Any = None,
    integrality: Any = None,
    host: bool | str = False,
    history: int | Sequence[int] | None = HISTORY,
    progress: bool = False,
    noisy: bool = False,
    workers: Any = None,
    callback: Callable[[Result], Any] | None = None,
    max_time: float | None = None,
) -> Result:
    """Search a box for the least value of `fun`. Composes with jit, vmap and grad.

    Args:
        fun: `fun(x, *args)`, a scalar for one point. NaN and infinities count as the worst.
        bounds: a list or (D, 2) array of (low, high) pairs, a `scipy.optimize.Bounds`, a `Box` or
            a `Permutation`.
        algorithm: an algorithm or its name, or any object with init, ask and tell. The default is
            "adaptive", and "combinatorial" for a `Permutation`.
        args: more arguments for `fun` and `constraints`.
        max_evals: the most evaluations in a trial; 10,000 for each dimension by default.
        trials: a number of independent runs. Every field of the result gains that axis.
        seed: an integer or a JAX key.
        target: a trial stops once it has a feasible value this good.
        x0: the first point to evaluate, or with a leading axis several.
        polish: True for L-BFGS, or an optax optimizer. It gets the last tenth of the budget.
        constraints: `constraints(x, *args)`, feasible where all its entries are at most zero, or
            scipy's constraint objects, or a list of those.
        integrality: true for the coordinates that take whole numbers.
        host: call the functions as plain Python, on NumPy arrays. With "batch", `fun` takes rows.
        history: how many evenly spaced checkpoints to record, or their evaluation counts.
        progress: show a progress bar.
        noisy: the objective is random, and is called as `fun(x, key, *args)` unless on the host.
        workers: with `host`, a number of processes, or a map-like callable or a pool.
        callback: `callback(result)`, a few times a second. True or StopIteration stops the run.
        max_time: stop after about this many seconds.

    An exception, Ctrl-C included, has the `Run` so far attached as `.run`.

    >>> result = minimize(lambda x: ((x - 1) ** 2).sum(), [(-5, 5)] * 3)
    >>> result.x.round(3).tolist()
    [1.0, 1.0, 1.0]
    """
    return _solve(False, **locals())


def maximize(
    fun: Callable[..., Any],
    bounds: Any,
    algorithm: Any = None,
    *,
    args: Any = (),
    max_evals: int | None = None,
    trials: int | None = None,
    seed: Any = 0,
    target: Any = None,
    x0: Any = None,
    polish: Any = False,
    constraints: Any = None,
    integrality: Any = None,
    host: bool | str = False,
    history: int | Sequence[int] | None = HISTORY,
    progress: bool = False,
    noisy: bool = False,
    workers: Any = None,
    callback: Callable[[Result], Any] | None = None,
    max_time: float | None = None,
) -> Result:
    """`minimize` for the greatest value. `target`, `fun` and `history` keep the function's sign."""
    return _solve(True, **locals())


def _solve(maximize: bool, callback: Any, max_time: Any, **options: Any) -> Result:
    began = time.monotonic()
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the result so far, not {callback!r}")
    if max_time is not None:
        checks.number("max_time", max_time, 0, finite=False)
    if transforming():
        workers = options["workers"] not in (None, 1)
        for name, given in {"callback": callback, "max_time": max_time, "workers": workers}.items():
            if given is not None and given is not False:
                raise ValueError(
                    f"{name} needs Python, and under jit, vmap or grad a solve is one pure "
                    f"program: drop {name}, or call minimize outside the transformation"
                )
        if options["progress"]:
            checks.warn("progress needs Python, so there is no bar under jit, vmap or grad")
        return _pure(Request.of(maximize=maximize, **options))
    run = Run(maximize=maximize, **options)
    run._batch.thrifty = True
    return run._until(began + (math.inf if max_time is None else float(max_time)), callback)


def _pure(request: Request) -> Result:
    search = jax.tree.map(lambda a: jax.lax.stop_gradient(a) if is_tracer(a) else a, request.search)
    blocks, stride = programs.plan(search, request.trials), programs.stride_of(search)
    solve = programs.Programs.of(search).whole(blocks, request.trials, stride)
    result = derivatives.attach(request.search, solve(jax.tree.leaves(search)))
    return derivatives.examinable(request.search.problem, result)
