"""Code that runs in another process, and errors that come back from there.

Its functions are pickled by value, so a worker needs neither jabc nor JAX. Import neither here.
"""

import math
import os
import pickle
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from importlib import import_module

import cloudpickle

from jabc._workers.streams import ProcessName, Stream, renew

cloudpickle.register_pickle_by_value(sys.modules[__name__])

PackedError = tuple[bytes, str]  # the error in parts, and its traceback
# A task's output or its error, and its seconds. Those are None if it came too late to begin.
Reply = tuple[object, PackedError | None, float | None]
# An item, between its mapper's name with its own number, and the time by which it must begin.
Named = tuple[tuple[str, int], object, float]
X64_VARIABLE = "JAX_ENABLE_X64"


def pack_error(error: BaseException) -> PackedError:
    """In parts, since pickle cannot rebuild a class with a constructor of its own."""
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
    """A task's output for an item, or its error as a value, since pools wrap or swallow some."""
    if time.time() >= latest:
        return None, None, None
    began = time.perf_counter()
    try:
        return task(item), None, time.perf_counter() - began
    except BaseException as error:
        return None, pack_error(error), time.perf_counter() - began


class TaskCopy:
    """A pickled task with its streams, loaded at its first call. With a seed, it is noisy."""

    def __init__(self, packed: bytes, x64: bool, seed: list[int], caller: ProcessName) -> None:
        self._packed, self._x64, self._seed, self._caller = packed, x64, seed, caller
        self._loaded: tuple[Callable, list[Stream]] | None = None

    def __call__(self, named: Named | None) -> bytes:
        """The `Reply` as bytes, since a pool would load its JAX arrays in whatever mode it has.

        With no item it only loads the task, so that imports count against no call's timeout.
        """
        with _jax_mode(self._x64):
            reply = call_guarded(self._output, named, named[2] if named else math.inf)
        try:
            return cloudpickle.dumps(reply)
        except Exception as error:
            return pickle.dumps((None, pack_error(error), reply[2]))

    def _output(self, named: Named | None) -> object:
        task, streams = self._loaded = self._loaded or pickle.loads(self._packed)
        if named is None:
            return None
        (_, number), item, _ = named
        if self._seed:  # Seeding each call makes its draws the same on whichever worker.
            renew(task, streams, [*self._seed, number], self._caller)
        return task(item)


def _jax_mode(x64: bool) -> AbstractContextManager[object]:
    """JAX's 64-bit mode for one call, without importing JAX and without changing a user's pool."""
    if "jax" in sys.modules:
        return import_module("jax").enable_x64(x64)
    return _mode_on_import(x64)


@contextmanager
def _mode_on_import(x64: bool) -> Iterator[None]:
    """JAX reads its mode from the environment. The last thread to leave puts both back."""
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
