"""Runs a host objective's calls in this process, in our worker processes, or in the user's pool.

`Mapper` hides the difference, so that its caller gets each output or error as soon as it is known.
"""

import itertools
import math
import numbers
import pickle
import sys
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import cloudpickle
import jax
import numpy as np

from jabc._common import checks, waiting
from jabc._common.types import PyTree, Workers
from jabc._jax import machine
from jabc._workers import remote, streams
from jabc._workers.by_value import by_value
from jabc._workers.process_pool import STDOUT, ProcessPool

_GRACE_SECONDS = 1.0  # Once a call has raised, the others have this long to finish.


class Outcome(NamedTuple):
    """What one call returned or raised, and how long it took."""

    output: PyTree
    error: BaseException | None
    seconds: float

    def result(self) -> PyTree:
        if self.error is not None:
            raise self.error
        return self.output


Receive = Callable[[int, Outcome], None]


def checked(workers: Workers | None, timeout: float | None = None) -> Workers | None:
    """Check `workers`, and return None for this process, a number of processes, or a map."""
    if isinstance(workers, numbers.Real):
        count = machine.cores() if workers == -1 else checks.count("workers", workers, 1, "(or -1)")
        return count if count > 1 else None
    if workers is not None and not callable(workers := getattr(workers, "map", workers)):
        raise TypeError(f"workers must be a number of processes, a map or a pool, not {workers!r}")
    if workers is not None and timeout:
        raise ValueError("timeout cannot end a call in a pool of yours: pass a number of workers")
    return workers


class Mapper:
    """Applies one task to each item of a list, on workers that `checked` has returned.

    Workers run the task with JAX's 64-bit mode set to `x64`. If the task is `noisy`, each copy of
    it draws different random numbers. Only a process can be ended, so a `timeout` implies at least
    one.
    """

    def __init__(
        self,
        task: Callable,
        workers: Workers | None,
        *,
        x64: bool,
        noisy: bool,
        timeout: float | None = None,
    ) -> None:
        self._task, self._x64, self._noisy, self._timeout = task, x64, noisy, timeout
        # Each item gets a unique name, or Dask would evaluate a repeated point only once.
        self._names = zip(itertools.repeat(uuid.uuid4().hex), itertools.count())
        self._workers = workers
        # Threads that the objective starts do not inherit a context, so the default is set too.
        self._slots = workers if isinstance(workers, int) else 1
        # JAX would otherwise reserve most of a card for the first worker that uses it.
        variables = {remote.X64_VARIABLE: str(int(x64)), "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
        self._pool = ProcessPool([variables] * self._slots, STDOUT)
        self._copy: remote.TaskCopy | None = None  # The pool's workers have this copy of the task.

    @property
    def width(self) -> int:
        """The number of items that a batch is worth splitting into. A cluster's may change."""
        if not callable(self._workers):
            return self._slots
        pool = getattr(self._workers, "__self__", None)
        if callable(threads := getattr(pool, "nthreads", None)):  # Dask's client
            size = sum(threads().values())
        else:  # The standard library's pools have no public name for their size.
            size = getattr(pool, "_max_workers", None) or getattr(pool, "_processes", None)
        return size if isinstance(size, int) and size > 0 else machine.cores()

    def __call__(self, items: list) -> list:
        """Return every item's output, or raise the first error."""
        outputs: dict[int, PyTree] = {}
        self.run(items, lambda index, outcome: outputs.update({index: outcome.result()}))
        return [outputs[index] for index in range(len(items))]

    def run(self, items: list, receive: Receive, cutoff: float = math.inf) -> None:
        """Pass each item's index and outcome to `receive` as soon as its call ends.

        No call begins after the `cutoff`, which is a time on the monotonic clock.
        """
        if not (self._workers or self._timeout) or not items:
            return self._here(items, receive, cutoff)
        # Other machines share only the wall clock.
        latest = time.time() + cutoff - time.monotonic()
        named = [(next(self._names), item, latest) for item in items]
        if callable(self._workers):
            self._through_map(self._workers, named, receive)
        else:
            self._in_processes(named, receive)

    def close(self) -> None:
        """End our processes, even during a call. The next call starts new ones."""
        self._copy = None
        self._pool.close()

    def _deliver(self, index: int, reply: remote.Reply | bytes, receive: Receive) -> None:
        with jax.enable_x64(self._x64):
            output, error, seconds = pickle.loads(reply) if isinstance(reply, bytes) else reply
            error = None if error is None else remote.unpack_error(error)
        if seconds is not None:
            receive(index, Outcome(output, error, seconds))

    def _here(self, items: list, receive: Receive, cutoff: float) -> None:
        for index, item in enumerate(items):
            if (began := time.monotonic()) >= cutoff:
                return
            try:
                output, error = self._task(item), None
            except (Exception, SystemExit) as caught:
                output, error = None, caught
            receive(index, Outcome(output, error, time.monotonic() - began))

    def _in_processes(self, items: list[remote.NamedItem], receive: Receive) -> None:
        """Run the items in our pool. A job is an item's index, or None while a worker loads."""
        pool, unsent = self._pool, deque(range(len(items)))
        try:
            while unsent or pool.jobs:
                if unsent and len(pool.workers) < self._slots:
                    self._start_workers()
                for slot in range(self._slots):
                    if unsent and slot not in pool.jobs and None not in pool.jobs.values():
                        index = unsent.popleft()
                        pool.submit(slot, index, items[index], self._timeout)
                self._await_one(receive)
        except BaseException as error:
            try:
                grace = _GRACE_SECONDS if isinstance(error, Exception) else waiting.WAKE_SECONDS
                until = time.monotonic() + grace
                while set(pool.jobs.values()) - {None} and time.monotonic() < until:
                    with suppress(Exception):
                        self._await_one(receive)
            finally:
                self.close()  # Otherwise the calls under way would answer the next batch.
            raise

    def _start_workers(self) -> None:
        if self._copy is None:
            with by_value([name for name in list(sys.modules) if "." not in name], sys.meta_path):
                self._copy = _Portable(self._task, self._x64, self._noisy).copy
        for slot in self._pool.start(range(self._slots), self._copy):
            self._pool.submit(slot, None, None)

    def _await_one(self, receive: Receive) -> None:
        """Pass on the outcome of any job that ends in the next moment."""
        if not (ending := self._pool.wait()):
            return
        if ending.job is None:  # A failure to load the task is raised, since no call can succeed.
            receive = _raise_any_error
        if ending.reply is not None:
            return self._deliver(ending.job, ending.reply, receive)
        if ending.exit_code is None:
            error: Exception = TimeoutError(f"the call passed its timeout of {self._timeout} s")
        else:
            error = ChildProcessError(
                f"a worker process died (exit code {ending.exit_code}): the objective crashed it "
                "or ran out of memory. Call it with workers=1 to see why."
            )
        receive(ending.job, Outcome(None, error, ending.seconds))

    def _through_map(self, map_like: Callable, items: list, receive: Receive) -> None:
        """Run the items through the user's map, and keep what has finished if that is cut short."""
        portable = _Portable(self._task, self._x64, self._noisy)
        waited = {name: i for i, (name, *_) in enumerate(items)}
        is_pool, errors = hasattr(map_like, "__self__"), list[Exception]()

        def collect() -> None:
            replies: Iterable = map_like(portable, items)
            for (name, *_), reply in zip(items, replies, strict=True):
                reply = reply.result() if hasattr(reply, "result") else reply
                try:
                    self._deliver(waited.pop(name), reply, receive)
                except Exception as error:
                    errors.append(error)
                    # A plain map stops here, whereas a pool has begun the other items, whose
                    # results we keep.
                    if not is_pool:
                        return

        try:
            # A pool waits on a lock, whereas a plain `map` may call the task in this very thread.
            waiting.interruptibly(collect) if is_pool else collect()
        except BaseException:
            for name in waited.keys() & portable.finished.copy().keys():
                with suppress(Exception):
                    self._deliver(waited.pop(name), portable.finished[name], receive)
            raise
        if errors:
            raise errors[0]


def _raise_any_error(_: int, outcome: Outcome) -> None:
    outcome.result()


class _Portable:
    """Wraps a task so that any pool can pickle it, even if it is a lambda.

    Threads call the original task. A pool that pickles this object gets a `TaskCopy` in its place.
    """

    def __init__(self, task: Callable, x64: bool, noisy: bool) -> None:
        self._task, self._x64, self._noisy = task, x64, noisy
        self.finished: dict[tuple[str, int], remote.Reply] = {}  # Threads fill this in any order.

    def __call__(self, named: remote.NamedItem) -> remote.Reply:
        with jax.enable_x64(self._x64):
            reply = self.finished[named[0]] = remote.call_guarded(self._task, *named[1:])
        return reply

    def __reduce__(self) -> tuple:
        try:
            return pickle.loads, (cloudpickle.dumps(self.copy),)
        # Dask would replace this error with a vaguer one, so we send a task that returns it.
        except ValueError as error:
            refusal = None, remote.pack_error(error), 0.0
            return pickle.loads, (cloudpickle.dumps(lambda _: refusal),)

    @cached_property
    def copy(self) -> remote.TaskCopy:
        remedy = "pass a ThreadPoolExecutor as workers"
        try:
            held = streams.held_by(self._task, remedy) if self._noisy else []
            packed = cloudpickle.dumps((self._task, held))
        except (TypeError, pickle.PicklingError) as error:
            raise ValueError(
                f"the objective cannot be sent to a worker process ({error}): open such things "
                f"inside it, or {remedy}"
            ) from None
        sources = held or [np.random.mtrand.get_bit_generator()]
        seed = streams.draw_seed(sources) if self._noisy else []
        return remote.TaskCopy(packed, self._x64, seed, streams.this_process())
