"""Where a host objective's calls run: here, in processes of ours, or through the user's `map`."""

import itertools
import math
import numbers
import pickle
import time
import uuid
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
from jabc._workers.by_value import by_value, unimportable_packages
from jabc._workers.process_pool import ProcessPool


class Outcome(NamedTuple):
    output: PyTree
    error: BaseException | None
    seconds: float

    def result(self) -> PyTree:
        if self.error is not None:
            raise self.error
        return self.output


Receive = Callable[[int, Outcome], None]


def checked(workers: Workers | None) -> Workers | None:
    """None for this process, a number of processes, or a map."""
    if isinstance(workers, numbers.Real):
        count = machine.cores() if workers == -1 else checks.count("workers", workers, 1, "(or -1)")
        return count if count > 1 else None
    if workers is None or callable(workers := getattr(workers, "map", workers)):
        return workers
    raise TypeError(f"workers must be a number of processes, a map or a pool, not {workers!r}")


class Mapper:
    """Applies one task to each item of a list, on `checked` workers.

    There it runs in JAX's mode `x64`. If it is `noisy`, its copies draw from fresh streams.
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
        """Only a process can be ended, so with a `timeout` there is at least one."""
        self._task, self._x64, self._noisy = task, x64, noisy
        # Each item has a name of its own, or Dask would evaluate a repeated point only once.
        self._names = zip(itertools.repeat(uuid.uuid4().hex), itertools.count())
        # How many items are worth making of a batch.
        self.width = workers if isinstance(workers, int) else machine.cores() if workers else 1
        self._map_like = workers if callable(workers) else None
        self._pool = None
        if not self._map_like and (workers or timeout):
            self._pool = ProcessPool(self.width, self._copy_for_fresh_process, x64, timeout)

    def __call__(self, items: list) -> list:
        """Every item's output, or the first error."""
        outputs: dict[int, PyTree] = {}
        self.run(items, lambda index, outcome: outputs.update({index: outcome.result()}))
        return [outputs[index] for index in range(len(items))]

    def run(self, items: list, receive: Receive, cutoff: float = math.inf) -> None:
        """`receive` each item's index and outcome as it ends. None begins after the `cutoff`."""
        if not (self._pool or self._map_like) or not items:
            return self._here(items, receive, cutoff)
        latest = time.time() + cutoff - time.monotonic()  # Only this clock is shared.
        named = [(next(self._names), item, latest) for item in items]

        def deliver(index: int, reply: remote.Reply | bytes) -> None:
            with jax.enable_x64(self._x64):
                output, error, seconds = pickle.loads(reply) if isinstance(reply, bytes) else reply
                error = None if error is None else remote.unpack_error(error)
            if seconds is not None:
                receive(index, Outcome(output, error, seconds))

        if self._pool:
            self._pool.run(named, deliver, lambda i, *failure: receive(i, Outcome(None, *failure)))
        elif self._map_like:
            self._through(self._map_like, named, deliver)

    def close(self) -> None:
        """End our processes, even in mid-call. The next call starts new ones."""
        if self._pool:
            self._pool.close()

    def _here(self, items: list, receive: Receive, cutoff: float) -> None:
        for index, item in enumerate(items):
            if (began := time.monotonic()) >= cutoff:
                return
            try:
                output, error = self._task(item), None
            except (Exception, SystemExit) as caught:
                output, error = None, caught
            receive(index, Outcome(output, error, time.monotonic() - began))

    def _through(self, map_like: Callable, items: list[remote.Named], deliver: Callable) -> None:
        portable, waited = self._portable(), {name: i for i, (name, *_) in enumerate(items)}
        is_pool, errors = hasattr(map_like, "__self__"), list[Exception]()

        def collect() -> None:
            replies: Iterable = map_like(portable, items)
            for (name, *_), reply in zip(items, replies, strict=True):
                reply = reply.result() if hasattr(reply, "result") else reply
                try:
                    deliver(waited.pop(name), reply)
                except Exception as error:
                    errors.append(error)
                    if not is_pool:  # A pool has been given the other items, and is paid for them.
                        return

        try:
            # A pool waits on a lock, whereas a plain `map` may call the task in this very thread.
            waiting.interruptibly(collect) if is_pool else collect()
        except BaseException:
            for name in waited.keys() & portable.finished.copy().keys():
                with suppress(Exception):
                    deliver(waited.pop(name), portable.finished[name])
            raise
        if errors:
            raise errors[0]

    def _copy_for_fresh_process(self) -> remote.TaskCopy:
        with by_value(unimportable_packages()):
            return self._portable().copy

    def _portable(self) -> "_Portable":
        return _Portable(self._task, self._x64, self._noisy)


class _Portable:
    """A task that any pool can pickle, a lambda included. Threads share the original."""

    def __init__(self, task: Callable, x64: bool, noisy: bool) -> None:
        self._task, self._x64, self._noisy = task, x64, noisy
        self.finished: dict[tuple[str, int], remote.Reply] = {}  # by threads, in any order

    def __call__(self, named: remote.Named) -> remote.Reply:
        with jax.enable_x64(self._x64):
            reply = self.finished[named[0]] = remote.call_guarded(self._task, *named[1:])
        return reply

    def __reduce__(self) -> tuple:
        try:
            return pickle.loads, (cloudpickle.dumps(self.copy),)
        except ValueError as error:  # Dask would put its own in its place, so it is sent round.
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
