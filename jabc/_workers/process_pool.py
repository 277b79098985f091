"""Worker processes of our own, which replace any that dies or hangs."""

import itertools
import math
import pickle
import queue
import time
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import NamedTuple

from jabc._common.waiting import WAKE_SECONDS
from jabc._workers import remote
from jabc._workers.processes import STDOUT, Inbox, Worker

_GRACE_SECONDS = 1.0  # for the other calls to finish in, once one has raised

Deliver = Callable[[int, bytes], None]  # takes an item's index and its reply
Fail = Callable[[int, Exception, float], None]  # or the reason for none, and the seconds


class _Job(NamedTuple):
    item: int
    began: float


class ProcessPool:
    def __init__(
        self, width: int, task: Callable[[], remote.TaskCopy], x64: bool, timeout: float | None
    ) -> None:
        self._width, self._make_task, self._timeout = width, task, timeout or math.inf
        # Threads that the objective starts do not inherit a context, so the default is set too.
        self._environment = {remote.X64_VARIABLE: str(int(x64))}
        self._task: remote.TaskCopy | None = None
        self._inbox, self._slots = Inbox(), itertools.count()
        self._workers: dict[int, Worker] = {}
        self._loading: set[int] = set()
        self._jobs: dict[int, _Job] = {}

    def run(self, items: list[remote.Named], deliver: Deliver, fail: Fail) -> None:
        unsent = deque(range(len(items)))
        try:
            while unsent or self._jobs:
                if unsent:
                    self._start_missing()
                idle = [slot for slot in self._workers if slot not in self._jobs]
                while unsent and idle and not self._loading:
                    slot, index = idle.pop(0), unsent.popleft()
                    self._jobs[slot] = _Job(index, time.monotonic())
                    self._workers[slot].send(items[index])
                self._listen(deliver, fail, WAKE_SECONDS)
        except BaseException as error:
            try:
                grace = _GRACE_SECONDS if isinstance(error, Exception) else WAKE_SECONDS
                until = time.monotonic() + grace
                while self._jobs and (left := until - time.monotonic()) > 0:
                    with suppress(Exception):
                        self._listen(deliver, fail, min(left, WAKE_SECONDS))
            finally:
                self.close()  # The calls under way would answer the next batch.
            raise

    def close(self) -> None:
        self._task, self._loading, self._jobs = None, set(), {}
        with ExitStack() as stack:  # A second Ctrl-C spares none of the others.
            while self._workers:
                stack.callback(self._workers.popitem()[1].stop)

    def _start_missing(self) -> None:
        if not (slots := list(itertools.islice(self._slots, self._width - len(self._workers)))):
            return
        self._task = self._task or self._make_task()
        for slot in slots:
            self._workers[slot] = Worker(slot, self._inbox, self._environment, prints_to=STDOUT)
            self._loading.add(slot)
        for slot in slots:
            self._workers[slot].install(self._task)
            self._workers[slot].send(None)

    def _listen(self, deliver: Deliver, fail: Fail, seconds: float) -> None:
        """Handle one message, and then any call that has run out of time."""
        try:
            slot, reply = self._inbox.get(timeout=seconds)
        except queue.Empty:
            pass
        else:
            if slot in self._workers:  # One that was stopped still reports its death.
                self._handle(slot, reply, deliver, fail)
        for slot, job in list(self._jobs.items()):
            if (took := time.monotonic() - job.began) > self._timeout and self._inbox.empty():
                del self._jobs[slot]
                self._workers.pop(slot).stop()
                fail(
                    job.item,
                    TimeoutError(f"the call passed its timeout of {self._timeout} s"),
                    took,
                )

    def _handle(self, slot: int, reply: bytes | None, deliver: Deliver, fail: Fail) -> None:
        job, was_loading = self._jobs.pop(slot, None), slot in self._loading
        self._loading.discard(slot)
        if reply is None:
            death = ChildProcessError(
                f"a worker process died (exit code {self._workers.pop(slot).stop()}): the "
                "objective crashed it or ran out of memory. Call it with workers=1 to see why."
            )
            if was_loading:
                raise death
            if job:
                fail(job.item, death, time.monotonic() - job.began)
        elif job:
            deliver(job.item, reply)
        elif (error := pickle.loads(reply)[1]) is not None:
            raise remote.unpack_error(error)
