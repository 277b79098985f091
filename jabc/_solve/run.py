"""A solve that can be watched, stopped, extended, saved and continued."""

import math
import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np

from jabc._core.partition import transforming
from jabc._problem import workers as _workers
from jabc._solve import programs, saving
from jabc._solve._gradients import derivatives
from jabc._solve.batch import Batch
from jabc._solve.identity import Identity
from jabc._solve.request import HISTORY, Request
from jabc._solve.result import Result, summarize

_SECONDS_BETWEEN_RESULTS = 0.25
_NOTE = (
    "The run so far is attached to this exception as `.run`: its `result` has the best points, "
    "and `finish()` goes on. In a notebook, it is `sys.last_value.run`."
)


class Run:
    """A solve that evaluates nothing until it is iterated or finished.

    It takes the arguments of `minimize`, but for `callback` and `max_time`. However it is
    iterated, stopped, saved and loaded, it ends as `minimize` would, bit for bit.

    >>> run = Run(lambda x: ((x - 1) ** 2).sum(), [(-5, 5)] * 3)
    >>> for result in run:
    ...     if result.best.fun < 1e-3:
    ...         break
    >>> run.extend(10_000).finish().nfev > 39_000
    Array(True, dtype=bool)
    """

    def __init__(
        self,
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
        maximize: bool = False,
    ) -> None:
        options = {name: value for name, value in locals().items() if name != "self"}
        if transforming():
            raise ValueError("a Run needs Python: under jit, vmap or grad, call minimize instead")
        self._request = Request.of(**options)
        self._batch = Batch(self._request.search, self._request.trials)
        self._modes = programs.modes()
        self._identity = Identity(self._request)

    def __iter__(self) -> Iterator[Result]:
        """The result so far: a few times a second, or after each slow step, and at the end."""
        with self._working() as work:
            while not self._batch.done:
                work(time.monotonic() + _SECONDS_BETWEEN_RESULTS)
                yield self.result

    @property
    def result(self) -> Result:
        """The result so far. Its status is STOPPED until the run has ended."""
        batch, trials = self._batch, self._request.trials
        with self._settings():
            result = summarize(np, batch.search, batch.records(), ended=batch.done)
            result = jax.tree.map(lambda a: a if trials else a[0], result)
            result = jax.device_put(result, self._place())
        return derivatives.examinable(batch.search.problem, result)

    def finish(self) -> Result:
        """Go on to the end."""
        return self._until(math.inf, None)

    def extend(self, evals: int) -> Self:
        """Allow each trial this many more evaluations, also after the end. It evaluates nothing."""
        self._request = self._request.extended(evals)
        self._batch.extend(self._request.search)
        return self

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the run to one file, which a crash leaves either whole or as it was."""
        with self._settings():
            saving.save(Path(path).expanduser(), self._identity, self._batch)

    def load(self, path: str | os.PathLike[str]) -> Self:
        """Take up a run that was saved from one with the same arguments, in any process."""
        with self._settings():
            self._batch = saving.load(Path(path).expanduser(), self._identity, self._request)
        self._request = self._request._replace(search=self._batch.search)
        return self

    def _until(self, deadline: float, callback: Callable[[Result], Any] | None) -> Result:
        # No generator, which would turn an objective's StopIteration into another error.
        with self._working() as work:
            watched = callback is not None or self._request.progress
            while not self._batch.done:
                work(
                    min(deadline, time.monotonic() + _SECONDS_BETWEEN_RESULTS)
                    if watched
                    else deadline
                )
                if (callback and _stops(callback, self.result)) or time.monotonic() >= deadline:
                    break
            return self.result

    @contextmanager
    def _working(self) -> Iterator[Callable[[float], None]]:
        """A function that works until a given time. Between its calls, nothing runs."""

        def work(deadline: float) -> None:
            with self._settings():
                self._batch.advance(deadline, mapper)
            if bar is not None:
                self._show(bar)

        try:
            with ExitStack() as stack:
                host, workers = self._batch.host, self._request.workers
                mapper = (
                    stack.enter_context(_workers.mapping(host.task(), workers)) if host else None
                )
                bar = stack.enter_context(_bar()) if self._request.progress else None
                yield work
        except GeneratorExit:
            raise
        except BaseException as error:
            with suppress(AttributeError):  # A frozen exception stays as it is.
                error.run = self  # type: ignore[attr-defined]
                if _NOTE not in getattr(error, "__notes__", ()):
                    error.add_note(_NOTE)
            raise

    @contextmanager
    def _settings(self) -> Iterator[None]:
        """JAX's settings as they were when the run was made."""
        x64, precision, partitionable = self._modes
        with (
            jax.enable_x64(x64),
            jax.default_matmul_precision(precision),
            jax.threefry_partitionable(partitionable),
        ):
            yield

    def _show(self, bar: Any) -> None:
        batch, result = self._batch, jax.device_get(self.result)
        shares = [
            1 if b.done else min(b.step / int(batch.search.steps), 0.99) for b in batch.blocks
        ]
        bar.set_postfix_str(f"best {result.best.fun:.6g}", refresh=False)
        bar.update(sum(shares) / len(shares) - bar.n)

    def _place(self) -> Any:
        """Where a result lies: spread over the devices that made it, or free to move."""
        plan = self._batch.plan
        if len(plan.devices) == 1:
            return None if plan.devices[0] == jax.local_devices()[0] else plan.devices[0]
        axes = [] if self._batch.trials % len(plan.devices) else ["trials"]
        return jax.NamedSharding(programs.mesh_of(plan), jax.P(*axes))


def _stops(callback: Callable[[Result], Any], result: Result) -> bool:
    try:
        return bool(callback(result))
    except StopIteration:
        return True


def _bar() -> Any:
    from tqdm.auto import tqdm

    return tqdm(total=1, bar_format="{l_bar}{bar}| {elapsed}<{remaining}{postfix}")
