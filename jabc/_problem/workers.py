"""Where a host objective's calls run: here, in processes of ours, or through the user's `map`.

The functions that travel are local ones, so a worker needs neither jabc nor JAX.
"""

import itertools
import numbers
import pickle
import signal
import sys
import traceback
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import cloudpickle

from jabc._core import checks, machine


@dataclass(frozen=True)
class Mapper:
    """Applies one task to each item of a list."""

    apply: Callable[[list[Any]], list[Any]]
    width: int = 1  # how many items are worth making of a batch

    def __call__(self, items: list[Any]) -> list[Any]:
        return self.apply(items)


def checked(workers: Any) -> Any:
    """None for this process, a number of processes, or a map."""
    if isinstance(workers, numbers.Real):
        count = machine.cores() if workers == -1 else checks.count("workers", workers, 1, "(or -1)")
        return count if count > 1 else None
    if workers is None or callable(workers := getattr(workers, "map", workers)):
        return workers
    raise TypeError(f"workers must be a number of processes, a map or a pool, not {workers!r}")


def serially(task: Callable[[Any], Any]) -> Mapper:
    # Not `map`, which would take the task's StopIteration for its own end.
    return Mapper(lambda items: [task(item) for item in items])


@contextmanager
def mapping(task: Callable[[Any], Any], workers: Any) -> Iterator[Mapper]:
    """The task on the workers. Processes of ours end with the context, even in mid-call."""
    if workers is None:
        yield serially(task)
        return
    from loky import BrokenProcessPool, ProcessPoolExecutor

    if callable(workers):
        yield _through(workers, _Portable(_guarded(task)), machine.cores())
        return

    def begin(packed: bytes) -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle.
        vars(sys)["_jabc_task"] = pickle.loads(packed)  # So its data travels only once.

    pool = ProcessPoolExecutor(workers, initializer=begin, initargs=(_packed(_guarded(task)),))
    try:
        yield _through(pool.map, lambda item: vars(sys)["_jabc_task"](item), workers)
    except BrokenProcessPool as error:
        raise ChildProcessError(
            "a worker process died: the objective crashed it, ran out of memory or could not be "
            "loaded there. Call it with workers=1 to see why."
        ) from error
    finally:
        pool.shutdown(kill_workers=True)


def _through(map_like: Callable, task: Callable[[Any], Any], width: int) -> Mapper:
    # Each item has a name of its own, or Dask would evaluate a repeated point only once.
    names = zip(itertools.repeat(uuid.uuid4().hex), itertools.count())

    def apply(items: list[Any]) -> list[Any]:
        outputs = []
        for reply in map_like(task, [(next(names), item) for item in items]):
            output, error = reply.result() if hasattr(reply, "result") else reply
            if error is not None:
                raise _restored(*error)
            outputs.append(output)
        return outputs

    return Mapper(apply, width)


def _guarded(task: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """The task with any error as a value, since a pool would wrap or swallow some."""

    def guarded(named: Any) -> Any:
        try:
            return task(named[1]), None
        except BaseException as error:
            story = "".join(traceback.format_exception(error))
            try:  # In parts, since pickle cannot rebuild a class with a constructor of its own.
                return None, (
                    cloudpickle.dumps((type(error), error.args, error.__reduce__())),
                    story,
                )
            except Exception:
                return None, (pickle.dumps((RuntimeError, (repr(error),), ())), story)

    return guarded


def _restored(packed: bytes, story: str) -> BaseException:
    kind, args, recipe = pickle.loads(packed)
    try:
        error = recipe[0](*recipe[1])
    except Exception:
        error = kind.__new__(kind)
    error.args = args
    vars(error).update(*recipe[2:3])
    error.add_note(f"In a worker:\n{story}")
    return error


def _packed(task: Any) -> bytes:
    try:
        return cloudpickle.dumps(task)
    except (TypeError, pickle.PicklingError) as error:
        raise ValueError(
            f"the objective cannot be sent to a worker process ({error}): open such things inside "
            "it, or pass a ThreadPoolExecutor as workers"
        ) from None


class _Portable:
    """A function that any pool can pickle, a lambda included."""

    def __init__(self, task: Callable[[Any], Any]) -> None:
        self.task = task

    def __call__(self, item: Any) -> Any:
        return self.task(item)

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (_packed(self.task),)
