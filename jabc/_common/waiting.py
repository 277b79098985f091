"""Waits that wake often, since on Windows Ctrl-C cannot interrupt a wait on a lock."""

import queue
import sys
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_EXCEPTION, Future, wait
from contextlib import suppress
from typing import TypeVar

WAKE_SECONDS = 0.1
_LOCKS_IGNORE_CTRL_C = sys.platform == "win32"

Value = TypeVar("Value")


def wait_for(futures: Iterable[Future]) -> None:
    """Until all are done. The first error is raised at once."""
    pending = set(futures)
    while pending:
        done, pending = wait(pending, WAKE_SECONDS, FIRST_EXCEPTION)
        for future in done:
            future.result()


def take(source: queue.SimpleQueue[Value]) -> Value:
    while True:
        with suppress(queue.Empty):
            return source.get(timeout=WAKE_SECONDS)


def interruptibly(blocking: Callable[[], Value]) -> Value:
    """Call a function whose waits are not ours to shorten, in another thread if need be."""
    if not _LOCKS_IGNORE_CTRL_C:
        return blocking()
    future = Future[Value]()

    def call() -> None:
        try:
            future.set_result(blocking())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=call, daemon=True).start()
    wait_for([future])
    return future.result()
