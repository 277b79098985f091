"""The code that calls a task in another process, and brings its output or its error back.

This module is pickled by value, so that a worker needs neither jabc nor JAX. Import only modules of
which the same is true.
"""

import math
import os
import pickle
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib import import_module

import cloudpickle

from jabc._workers.streams import ProcessName, Stream, renew

cloudpickle.register_pickle_by_value(sys.modules[__name__])

PackedError = tuple[bytes, str]  # It holds the pickled parts of an error, and its traceback.
# A reply holds a task's output, its error, and the seconds that it took. The seconds are None if
# the task came too late to begin.
Reply = tuple[object, PackedError | None, float | None]
# The parts are a unique name, the item, and the time by which its call must begin. The name is the
# mapper's identifier and the item's serial number.
NamedItem = tuple[tuple[str, int], object, float]
X64_VARIABLE = "JAX_ENABLE_X64"


def pack_error(error: BaseException) -> PackedError:
    """Pickle an error in parts, since pickle cannot rebuild one that has a custom constructor."""
    story = "".join(traceback.format_exception(error))
    try:
        return cloudpickle.dumps((type(error), error.args, error.__reduce__())), story
    except Exception:
        return pickle.dumps((RuntimeError, (repr(error),), ())), story


def unpack_error(packed: PackedError) -> BaseException:
    kind, args, recipe = pickle.loads(packed[0])
    try:
        error = recipe[0](*recipe[1])
    except Exception:
        error = kind.__new__(kind)
    error.args = args
    vars(error).update(*recipe[2:3])
    error.add_note(f"In a worker:\n{packed[1]}")
    return error


def call_guarded(task: Callable, item: object, latest: float) -> Reply:
    """Call the task unless it is too late. An error is returned, since pools wrap or lose some."""
    if time.time() >= latest:
        return None, None, None
    began = time.perf_counter()
    try:
        return task(item), None, time.perf_counter() - began
    except BaseException as error:
        return None, pack_error(error), time.perf_counter() - began


class TaskCopy:
    """A pickled task with its random streams, which a worker loads at the first call.

    If the seed is not empty, the task is noisy, and its streams are reseeded for every call.
    """

    def __init__(self, packed: bytes, x64: bool, seed: list[int], caller: ProcessName) -> None:
        self._packed, self._x64, self._seed, self._caller = packed, x64, seed, caller
        self._loaded: tuple[Callable, list[Stream]] | None = None

    def __call__(self, named: NamedItem | None) -> bytes:
        """Return the `Reply` as bytes, since a pool might load its JAX arrays at another precision.

        Without an item this only loads the task, so that imports do not count against a call's
        timeout.
        """
        mode = import_module("jax").enable_x64 if "jax" in sys.modules else _mode_on_import
        with mode(self._x64):
            reply = call_guarded(self._output, named, named[2] if named else math.inf)
        try:
            return cloudpickle.dumps(reply)
        except Exception as error:
            return pickle.dumps((None, pack_error(error), reply[2]))

    def _output(self, named: NamedItem | None) -> object:
        task, streams = self._loaded = self._loaded or pickle.loads(self._packed)
        if named is None:
            return None
        (_, number), item, _ = named
        # With a seed for each call, the draws do not depend on which worker makes it.
        if self._seed:
            renew(task, streams, [*self._seed, number], self._caller)
        return task(item)


@contextmanager
def _mode_on_import(x64: bool) -> Iterator[None]:
    """Set JAX's 64-bit mode for a call that may import JAX, without importing it here.

    JAX reads the mode from the environment when it is imported. The process may be in the user's
    pool, so the last thread to leave restores both the variable and JAX's setting.
    """
    shared = threading.Lock(), list[int](), os.environ.get(X64_VARIABLE)
    lock, calls, original = vars(sys).setdefault("_jabc_x64", shared)
    default = (original or "").lower() in ("1", "true", "t", "yes", "y", "on")
    if x64 == default:
        yield
        return
    with lock:
        calls.append(threading.get_ident())
        os.environ[X64_VARIABLE] = str(int(x64))
        if "jax" in sys.modules:  # Another thread has imported it just now.
            import_module("jax").config.update("jax_enable_x64", x64)
    try:
        yield
    finally:
        with lock:
            calls.remove(threading.get_ident())
            if not calls:
                os.environ.pop(X64_VARIABLE, None)
                os.environ.update({} if original is None else {X64_VARIABLE: original})
                if "jax" in sys.modules:
                    import_module("jax").config.update("jax_enable_x64", default)
