"""`Run`: a solve that can be watched, stopped, extended, saved and continued.

The work is done by `engine/batch.py`. This file adds what the user sees of it: results along the
way, the progress bar, the callback, and the run that an exception carries so that no work is lost.
"""

import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Self

from jabc._common.types import Count
from jabc._jax.unstable import transforming
from jabc._solve.answer import advice
from jabc._solve.answer.result import Result
from jabc._solve.engine.batch import Batch
from jabc._solve.saved import saving
from jabc._solve.saved.identity import Identity
from jabc._solve.setup.options import RunOptions, method_takes
from jabc._solve.setup.request import Request

Callback = Callable[[Result], object]

SECONDS_BETWEEN_RESULTS = 0.25
_QUICKLY_GATHERED = 10_000  # A result of more trials takes longer to make, and so comes less often.
_BAR = "{l_bar}{bar}| {elapsed}<{remaining}{postfix}"
_NOTE = (
    "The run so far is attached to this exception as `.run`: its `result` has the best points, "
    "and `finish()` goes on. In a notebook, it is `sys.last_value.run`."
)


class Run:
    """A solve that evaluates nothing until it is iterated or finished.

    However it is iterated, stopped, saved and loaded, it ends as `minimize` would, bit for bit.

    Args:
        fun, bounds, args, x0, constraints, integrality, host, noisy, workers: as for `minimize`.
        algorithm, max_evals, trials, seed, target, polish, tol, minima: likewise.
        history, progress: likewise.
        maximize: search for the greatest value.

    >>> run = Run(lambda x: ((x - 1) ** 2).sum(), [(-5, 5)] * 3)
    >>> for result in run:
    ...     if result.best.fun < 1e-3:
    ...         break
    >>> run.extend(10_000).finish().nfev > 39_000
    Array(True, dtype=bool)
    """

    _batch: Batch
    _identity: Identity

    @method_takes(RunOptions)
    def __init__(self, options: RunOptions) -> None:
        if transforming():
            raise ValueError("a Run needs Python: under jit, vmap or grad, call minimize instead")
        self._begin(Request.of(options, maximize=options.maximize, keeps_states=True))

    def __iter__(self) -> Iterator[Result]:
        """Yields the result a few times a second, or after each slow step, and at the end."""
        with self._working() as work:
            while not self._batch.done:
                work(time.monotonic() + self._pause)
                yield self.result

    @property
    def result(self) -> Result:
        """The result so far. Its status is STOPPED until the run has ended."""
        return self._batch.result()

    def finish(self) -> Result:
        """Go on to the end.

        Returns:
            The final result.
        """
        return self._until(math.inf, None)

    def extend(self, evals: Count) -> Self:
        """Raise the budget, also after the end. This evaluates nothing, and wakes settled trials.

        Args:
            evals: how many more evaluations each trial may use.

        Returns:
            This run.
        """
        self._batch.extend(evals)
        return self

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the run to one file, which a crash leaves either complete or as it was.

        Args:
            path: the file, whose folder is made if need be.
        """
        with self._batch.request.config.applied():
            saving.save(Path(path).expanduser(), self._identity, self._batch)

    def load(self, path: str | os.PathLike[str]) -> Self:
        """Take up a run that was saved from one with the same arguments, in any process.

        Args:
            path: a file from `save`. One that holds a different problem is refused.

        Returns:
            This run.
        """
        self._batch.rest()
        request, file = self._batch.request, Path(path).expanduser()
        self._batch, self._identity = saving.load(file, request, self._identity)
        return self

    @property
    def _pause(self) -> float:
        """The seconds of work between two results."""
        return SECONDS_BETWEEN_RESULTS * max(1, self._batch.trials / _QUICKLY_GATHERED)

    def _begin(self, request: Request) -> Self:
        self._batch, self._identity = Batch(request), Identity(request)
        return self

    def _until(self, deadline: float, callback: Callback | None) -> Result:
        """Work until the run ends, the deadline passes or the callback stops it."""
        pause = SECONDS_BETWEEN_RESULTS if self._batch.request.progress else math.inf
        pause = pause if callback is None else self._pause
        # This does not use `__iter__`, since a generator would turn a StopIteration from the
        # objective into a RuntimeError.
        with self._working(deadline) as work:
            while not self._batch.done:
                work(min(deadline, time.monotonic() + pause))
                if _stops(callback, self) or time.monotonic() >= deadline:
                    break
            return self.result

    @contextmanager
    def _working(self, cutoff: float = math.inf) -> Iterator[Callable[[float], None]]:
        """Yields a function that works until a given time. Between its calls, nothing runs.

        On leaving, worker processes are ended, and any exception gets this run attached to it.
        """

        def work(deadline: float) -> None:
            self._batch.work_until(deadline, cutoff)
            if self._batch.done:
                request = self._batch.request
                advice.suggest_log_scale(request.search, request.per_problem, self._batch.records)
            if bar is None:
                return
            if not self._batch.request.per_problem.problems:  # Many problems have no single best.
                best = float(self.result.best.fun)
                bar.set_postfix_str(f"best {best:.6g}", refresh=False)
            bar.update(self._batch.progress - bar.n)

        try:
            with ExitStack() as stack:
                # The batch is looked up late, since `load` may replace it meanwhile.
                stack.callback(lambda: self._batch.rest())
                bar = None
                if self._batch.request.progress:
                    from tqdm.auto import tqdm

                    bar = stack.enter_context(tqdm(total=1, bar_format=_BAR))
                yield work
        except GeneratorExit:
            raise
        except BaseException as error:
            vars(error)["run"] = self
            with suppress(AttributeError):  # A frozen exception takes no note.
                if _NOTE not in getattr(error, "__notes__", ()):
                    error.add_note(_NOTE)
            raise


def run_until(request: Request, deadline: float, callback: Callback | None) -> Result:
    """The result of a new run, which an exception carries as `.run`."""
    return object.__new__(Run)._begin(request)._until(deadline, callback)


def _stops(callback: Callback | None, run: Run) -> bool:
    """Call the callback, if there is one, and say whether it asks the run to stop."""
    try:
        return callback is not None and bool(callback(run.result))
    except StopIteration:
        return True
