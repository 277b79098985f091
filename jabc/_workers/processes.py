"""Worker processes that leave nothing running, however they or their parent end.

multiprocessing would run the user's script again in each worker, and a process pool can neither
give each worker its own GPU, nor go on when one of them dies, nor end what they have started.
"""

import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress

import cloudpickle
import psutil

from jabc._common.waiting import WAKE_SECONDS
from jabc._workers import child

STDOUT, STDERR = 1, 2
# A worker's slot with its reply, or with None if it has died.
Inbox = queue.SimpleQueue[tuple[int, bytes | None]]


class Worker:
    """One process. `install` gives it a function, which then answers each request of `send`."""

    def __init__(
        self, slot: int, inbox: Inbox, environment: Mapping[str, str], prints_to: int
    ) -> None:
        path = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
        # Its standard output is our pipe, and Windows cannot hand on a further descriptor.
        handed = [os.dup(prints_to)] if os.name == "posix" and prints_to != STDERR else []
        try:
            self._keeper = subprocess.Popen(
                child.command("keep", os.getpid(), *handed or [STDERR]),
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                pass_fds=handed,
                env={**os.environ, child.PATH_VARIABLE: path, **environment},
            )
        finally:
            for descriptor in handed:
                os.close(descriptor)
        assert self._keeper.stdin
        self._requests = self._keeper.stdin
        threading.Thread(target=self._read, args=(slot, inbox), daemon=True).start()

    def install(self, answer: Callable[..., bytes]) -> None:
        self.send((sys.argv, cloudpickle.dumps(answer)))

    def send(self, request: object) -> None:
        with suppress(OSError):  # It has died, and the inbox will say so.
            self._requests.write(pickle.dumps(request))
            self._requests.flush()

    def stop(self) -> int:
        """End it and all that it has started, even in mid-call. Returns its exit code."""
        while self._keeper.poll() is None:  # The keeper may be yet to start the worker.
            with suppress(psutil.NoSuchProcess, subprocess.TimeoutExpired):
                child.kill(psutil.Process(self._keeper.pid).children(recursive=True))
                self._keeper.wait(WAKE_SECONDS)
        with suppress(OSError):
            self._requests.close()
        return self._keeper.returncode

    def _read(self, slot: int, inbox: Inbox) -> None:
        assert self._keeper.stdout
        with self._keeper.stdout as replies, suppress(EOFError, pickle.UnpicklingError):
            while True:
                inbox.put((slot, pickle.load(replies)))
        inbox.put((slot, None))
