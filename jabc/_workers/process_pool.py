"""The supervisor of our worker processes, for both a host objective's calls and a study's cells.

It starts workers, hands them jobs, and reports how each job ended: with a reply, with the worker's
death, or at its timeout. Which job comes next, and what a failure means, is left to the caller.

The standard library's pools will not do. multiprocessing would run the user's script again in each
worker, and no pool can give each worker a different GPU, go on when one of them dies, or end the
subprocesses that they have started.
"""

import math
import os
import pickle
import queue
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from typing import Any, NamedTuple

import cloudpickle
import psutil

from jabc._common.waiting import WAKE_SECONDS
from jabc._workers import child

STDOUT, STDERR = 1, 2
# A message holds a worker and its reply, or None for the reply if the worker has died.
_Inbox = queue.SimpleQueue[tuple["_Worker", bytes | None]]


class Ending(NamedTuple):
    """How a job ended. With neither a reply nor an exit code, it has passed its timeout."""

    slot: int
    job: Any
    seconds: float
    reply: bytes | None = None
    exit_code: int | None = None  # It is set only if the worker died.


class ProcessPool:
    """Workers in numbered slots, each of which runs one job at a time.

    A slot is an index into `environments`, so a dead worker's replacement gets the same GPU.
    `output` is the descriptor of ours to which the workers' standard output goes.
    """

    def __init__(self, environments: Sequence[Mapping[str, str]], output: int) -> None:
        self._environments, self._output, self._inbox = environments, output, _Inbox()
        self.workers: dict[int, _Worker] = {}
        self.jobs: dict[int, Any] = {}  # Maps each busy slot to its job.
        self._clocks: dict[int, tuple[float, float]] = {}  # Each job has a start and a timeout.

    def start(self, slots: Iterable[int], answer: Callable[..., bytes]) -> list[int]:
        """Give each empty slot a worker that calls `answer` on requests. Returns those slots."""
        empty = [slot for slot in slots if slot not in self.workers]
        for slot in empty:
            self.workers[slot] = _Worker(slot, self._inbox, self._environments[slot], self._output)
        # A large function blocks the pipe until its worker is up, so all are started first.
        for slot in empty:
            self.workers[slot].install(answer)
        return empty

    def submit(self, slot: int, job: object, request: object, timeout: float | None = None) -> None:
        """Send a request to an idle worker. The `job` stays here, and returns in the `Ending`."""
        self.jobs[slot], self._clocks[slot] = job, (time.monotonic(), timeout or math.inf)
        self.workers[slot].send(request)

    def wait(self) -> Ending | None:
        """The next job to end, or None if none ends in a moment, so that Ctrl-C is noticed.

        A worker that has died or has passed its timeout leaves its slot empty.
        """
        for slot, (began, timeout) in self._clocks.items():
            # A reply that waits in the inbox may have come in time.
            if time.monotonic() - began > timeout and self._inbox.empty():
                ending = self._end(slot)
                self.workers.pop(slot).stop()
                return ending
        with suppress(queue.Empty):
            worker, reply = self._inbox.get(timeout=WAKE_SECONDS)
            # A worker that we have stopped still reports its death, which is no news.
            if self.workers.get(slot := worker.slot) is worker:
                exit_code = self.workers.pop(slot).stop() if reply is None else None
                return self._end(slot, reply, exit_code) if slot in self.jobs else None
        return None

    def close(self) -> None:
        """End every worker, even in the middle of a job. The pool can be started again."""
        self.jobs, self._clocks = {}, {}
        with ExitStack() as stack:  # The stack stops the other workers even after a second Ctrl-C.
            while self.workers:
                stack.callback(self.workers.popitem()[1].stop)

    def _end(self, slot: int, reply: bytes | None = None, exit_code: int | None = None) -> Ending:
        began, _ = self._clocks.pop(slot)
        return Ending(slot, self.jobs.pop(slot), time.monotonic() - began, reply, exit_code)


class _Worker:
    """One worker process, under a keeper that leaves nothing of it running (see `child.py`).

    `install` gives the worker a function, which then answers each request that `send` sends.
    """

    def __init__(self, slot: int, inbox: _Inbox, variables: Mapping[str, str], output: int) -> None:
        path = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
        # The worker's standard output is our pipe, so its prints need another descriptor. Windows
        # cannot hand one on, and there they go to standard error.
        handed = [os.dup(output)] if os.name == "posix" and output != STDERR else []
        try:
            self._keeper = child.start(
                "keep",
                os.getpid(),
                *handed or [STDERR],
                variables={child.PATH_VARIABLE: path, **variables},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                pass_fds=handed,
            )
        finally:
            for descriptor in handed:
                os.close(descriptor)
        assert self._keeper.stdin
        self.slot, self._requests = slot, self._keeper.stdin
        threading.Thread(target=self._read, args=(inbox,), daemon=True).start()

    def install(self, answer: Callable[..., bytes]) -> None:
        self.send((sys.argv, cloudpickle.dumps(answer)))

    def send(self, request: object) -> None:
        with suppress(OSError):  # The worker has died, and the inbox will say so.
            self._requests.write(pickle.dumps(request))
            self._requests.flush()

    def stop(self) -> int:
        """End the worker and its subprocesses, even during a call. Returns its exit code."""
        while self._keeper.poll() is None:  # The keeper may not have started the worker yet.
            with suppress(psutil.NoSuchProcess, subprocess.TimeoutExpired):
                child.kill(psutil.Process(self._keeper.pid).children(recursive=True))
                self._keeper.wait(WAKE_SECONDS)
        with suppress(OSError):
            self._requests.close()
        return self._keeper.returncode

    def _read(self, inbox: _Inbox) -> None:
        assert self._keeper.stdout
        with self._keeper.stdout as replies, suppress(EOFError, pickle.UnpicklingError):
            while True:
                inbox.put((self, pickle.load(replies)))
        inbox.put((self, None))
