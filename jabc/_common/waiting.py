"""Ways to wait for other threads that Ctrl-C can interrupt.

On Windows, Ctrl-C cannot interrupt a wait on a lock, so these waits wake several times a second.
"""

import sys
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_EXCEPTION, Future, wait
from typing import TypeVar

WAKE_SECONDS = 0.1
_LOCKS_IGNORE_CTRL_C = sys.platform == "win32"

Value = TypeVar("Value")


def wait_for(futures: Iterable[Future]) -> None:
    """Wait until all the futures are done, but raise the first error as soon as it occurs."""
    pending = set(futures)
    while pending:
        done, pending = wait(pending, WAKE_SECONDS, FIRST_EXCEPTION)
        for future in done:
            future.result()


def interruptibly(blocking: Callable[[], Value]) -> Value:
    """Call a function that blocks, in another thread if Ctrl-C could not interrupt it here."""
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
