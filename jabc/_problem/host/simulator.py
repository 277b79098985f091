"""`Simulator`, the public wrapper for an objective that is costly and may fail.

It holds the user's options and the cache of calls. `caller.py` makes the calls during a search.
"""

import math
import os
from collections.abc import Callable
from pathlib import Path

from jabc._common import checks
from jabc._common.types import PyTree, Workers
from jabc._problem.host.call_cache import CallCache, Calls
from jabc._problem.host.journal import Journal
from jabc._workers import mapper


class Simulator:
    """An objective in plain Python that is worth calling only once at each point.

    Pass it to `minimize` in place of `fun`. It implies `host=True`.

    Args:
        fun: `fun(x, *args)`, a number for one point.
        batch: `fun` takes a point in each row, and returns a number for each.
        workers: a number of processes, or a map-like callable or a pool.
        timeout: the seconds after which a call is ended, with its subprocesses, as a failure. The
            calls then run in a worker process.
        max_failures: how many failures in one search count as the worst value. The next one
            raises. A failure is an exception, a worker's death or a timeout.
        journal: a CSV file that grows with each call. A search takes the values that it finds
            there for free, so running a killed script again replays it and goes on.

    >>> model = Simulator(lambda n: abs(n - 3))
    >>> minimize(model, Integer(1, 5), max_evals=100).nfev.item()
    100
    >>> sorted(model.evaluations.x.tolist())
    [1, 2, 3, 4, 5]
    """

    def __init__(
        self,
        fun: Callable[..., PyTree],
        *,
        batch: bool = False,
        workers: Workers | None = None,
        timeout: float | None = None,
        max_failures: int | float = 0,
        journal: str | os.PathLike[str] | None = None,
    ) -> None:
        if not callable(fun) or isinstance(fun, Simulator):
            raise TypeError(f"fun must be a function of x, not {type(fun).__name__}")
        if timeout is not None:
            checks.number("timeout", timeout, 0, finite=False)
            if timeout == 0:
                raise ValueError("timeout must be above 0 seconds, or None for no limit")
        mapper.checked(workers, timeout)
        if max_failures != math.inf:
            max_failures = checks.count("max_failures", max_failures, 0)
        self.fun, self._batch, self._workers = fun, bool(batch), workers
        self._timeout, self._max_failures = timeout, max_failures
        self._call_cache = CallCache(None if journal is None else Journal(Path(journal)))

    def __setstate__(self, state: dict[str, object]) -> None:
        # Older pickles have the cache under another name.
        vars(self).update({"_call_cache" if k == "_ledger" else k: v for k, v in state.items()})

    def __call__(self, x: PyTree, *args: object) -> PyTree:
        """Call the function itself, which leaves no record.

        Args:
            x, args: as the function takes them.

        Returns:
            What it returns.
        """
        return self.fun(x, *args)

    @property
    def evaluations(self) -> Calls:
        """Every call so far, the journal's included, in the order in which they ended.

        It has `x`, `fun`, `seconds` and `error`, each with an entry for every call. A failure has
        the worst value and an `error` that is not empty.
        """
        return self._call_cache.table()
