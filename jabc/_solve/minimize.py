"""`minimize` and `maximize`, the functions that most users call.

Called from plain Python, they take a `Run` to its end, which can show progress and be interrupted.
Under `jit`, `vmap` or `grad` that is impossible, so they trace the solve as one pure program.
"""

import math
import time

from jabc._common import checks
from jabc._jax.unstable import transforming
from jabc._solve.answer.result import Result
from jabc._solve.engine import pure
from jabc._solve.run import run_until
from jabc._solve.setup.options import CallOptions, takes
from jabc._solve.setup.request import Request


@takes(CallOptions)
def minimize(options: CallOptions) -> Result:
    """Search a box for the least value of `fun`. Composes with jit, vmap and grad.

    Args:
        fun: `fun(x, *args)`, a scalar for one point, or a `Simulator`. NaN and infinities count
            as the worst.
        bounds: a list or (D, 2) array of (low, high) pairs, a `scipy.optimize.Bounds`, a `Box`,
            a `Permutation`, or any pytree of `Real`, `Integer` and `Choice`. A side that is None
            or infinite needs `x0`.
        algorithm: an algorithm or its name, or any object with init, ask and tell. The default is
            "adaptive", and "combinatorial" for a `Permutation`.
        args: more arguments for `fun` and `constraints`. An entry in `Each` makes many problems,
            as do bounds, x0, a target or a seed in `Each`. The result gains their axis.
        max_evals: the most evaluations in a trial; 10,000 for each dimension by default.
        trials: a number of independent runs. Every field of the result gains that axis.
        seed: an integer or a JAX key. Many problems share it, unless it is in `Each`.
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
            With "shared", the points of a step all get one key.
        workers: with `host`, a number of processes, or a map-like callable or a pool.
        tol: a trial stops once its answer is confirmed, with values that agree to within
            `tol·(1 + |best|)`. Without it, the whole budget is spent.
        minima: how many of the best distinct local minima to list in the result, or a `Minima`.
            With `tol`, a trial then stops once new ones stop coming.
        callback: `callback(result)`, a few times a second. True or StopIteration stops the run.
        max_time: stop after about this many seconds. A host begins no call after that.

    Returns:
        The best point of each trial, with its value, its status and its history.

    An exception, Ctrl-C included, has the `Run` so far attached as `.run`.

    >>> result = minimize(lambda x: ((x - 1) ** 2).sum(), [(-5, 5)] * 3)
    >>> result.x.round(3).tolist()
    [1.0, 1.0, 1.0]
    """
    return _solve(options, maximize=False)


@takes(CallOptions)
def maximize(options: CallOptions) -> Result:
    """Search a box for the greatest value of `fun`.

    Args:
        fun, bounds, args, x0, constraints, integrality, host, noisy, workers: as for `minimize`.
        algorithm, max_evals, trials, seed, polish, tol, minima, history: likewise.
        progress, callback, max_time: likewise.
        target: a trial stops once it has a feasible value of at least this.

    Returns:
        As `minimize` does. `fun` and `history` keep the function's own sign.
    """
    return _solve(options, maximize=True)


def _solve(options: CallOptions, maximize: bool) -> Result:
    began, callback, max_time = time.monotonic(), options.callback, options.max_time
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of the result so far, not {callback!r}")
    if max_time is not None:
        checks.number("max_time", max_time, 0, finite=False)
    if not transforming():
        deadline = math.inf if max_time is None else began + float(max_time)
        return run_until(Request.of(options, maximize=maximize), deadline, callback)
    workers = None if options.workers == 1 else options.workers
    for name, given in {"callback": callback, "max_time": max_time, "workers": workers}.items():
        if given is not None:
            raise ValueError(
                f"{name} needs Python, and under jit, vmap or grad a solve is one pure "
                f"program: drop {name}, or call minimize outside the transformation"
            )
    if options.progress:
        checks.warn("progress needs Python, so there is no bar under jit, vmap or grad")
    return pure.solve(options, maximize)
