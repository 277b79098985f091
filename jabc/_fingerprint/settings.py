"""An algorithm's settings as plain data, to store with its cells and to compare on resuming."""

import dataclasses
import enum
import functools
import inspect
import math
import os
from collections.abc import Mapping

import jax
import numpy as np

# Deep enough for an algorithm built of parts, and an end to objects that refer to each other.
_DEPTH = 6


def settings_of(algorithm: object, depth: int = _DEPTH) -> dict:
    """The class's name and the public attributes, in JSON's types and free of memory addresses."""
    if dataclasses.is_dataclass(algorithm):
        names = [field.name for field in dataclasses.fields(algorithm)]
    else:
        names = [name for name in dir(algorithm) if _is_setting(algorithm, name)]
    settings = {name: _plain(getattr(algorithm, name, None), depth - 1) for name in names}
    return {"class": type(algorithm).__name__} | settings


def _is_setting(algorithm: object, name: str) -> bool:
    if name.startswith("_"):
        return False
    if name in getattr(algorithm, "__dict__", ()) or name in getattr(algorithm, "_fields", ()):
        return True
    found = inspect.getattr_static(algorithm, name, None)
    return inspect.ismemberdescriptor(found) or isinstance(found, int | float | str | tuple)


def _plain(value: object, depth: int) -> object:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        value = value.tolist()
    if isinstance(value, enum.Enum | complex | os.PathLike):
        return str(value)
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)  # JSON has no such number, and NaN would differ from itself.
    if value is None or isinstance(value, int | float | str):
        return value
    if depth <= 0:
        return type(value).__name__
    if isinstance(value, Mapping):
        return {str(key): _plain(item, depth - 1) for key, item in value.items()}
    if isinstance(value, set | frozenset):
        value = sorted(value, key=str)
    if isinstance(value, list | tuple | range):
        return [_plain(item, depth - 1) for item in value]
    if isinstance(value, functools.partial):
        return _plain([value.func, value.args, value.keywords], depth - 1)
    name = getattr(value, "__name__", None)  # A proxy may answer with another proxy.
    return name if isinstance(name, str) else settings_of(value, depth)
