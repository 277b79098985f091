"""What a function reads from outside itself, so that a change there is not met with a stale trace.

Under `jax.jit` a function keeps the globals of its first call. Someone who loads new data in a
notebook and calls `minimize` again does not expect that.
"""

import contextlib
import functools
import types
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from jabc._core.partition import Static

_DEPTH = 5
_MOST_ITEMS = 1000  # a longer container is only told apart from other containers


def snapshot(*roots: Any) -> dict[tuple[Any, ...], Any]:
    """A comparable mark for each value that these functions can reach in their own modules."""
    modules = {"__main__", *(_module(getattr(root, "func", root)) for root in roots)}
    marks: dict[tuple[Any, ...], Any] = {}
    opened: set[int] = set()
    level: list[tuple[tuple[Any, ...], Any]] = [((i,), root) for i, root in enumerate(roots)]
    for _ in range(_DEPTH):
        below = []
        for path, value in level:
            parts = {} if id(value) in opened else _parts(value, modules)
            opened.add(id(value))
            marks[path] = _mark(value)
            below += [((*path, name), part) for name, part in parts.items()]
        level = below
    return marks


def _mark(value: Any) -> Any:
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return value.shape, value.dtype, zlib.crc32(value.tobytes())
    return Static(value)


def _parts(value: Any, modules: set[Any]) -> dict[Any, Any]:
    if isinstance(value, dict | list | tuple):
        items = value.items() if isinstance(value, dict) else enumerate(value)
        return dict(items) if len(value) <= _MOST_ITEMS else {}
    if isinstance(value, functools.partial):
        return {"func": value.func, "args": value.args, "keywords": value.keywords}
    if isinstance(value, types.MethodType):
        return {"self": value.__self__, "func": value.__func__}
    if isinstance(value, types.FunctionType):
        return dict(_variables(value)) if value.__module__ in modules else {}
    if isinstance(value, types.SimpleNamespace) or type(value).__module__ in modules:
        return dict(getattr(value, "__dict__", {}))
    return {}


def _variables(function: types.FunctionType) -> Iterator[tuple[str, Any]]:
    """The globals that a function names, and the variables that it closes over."""
    codes = [function.__code__]
    for code in codes:
        codes += [inner for inner in code.co_consts if isinstance(inner, types.CodeType)]
        known = function.__globals__
        yield from ((name, known[name]) for name in code.co_names if name in known)
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # not assigned yet
            yield name, cell.cell_contents


def _module(function: Any) -> str:
    return getattr(function, "__module__", None) or "__main__"
