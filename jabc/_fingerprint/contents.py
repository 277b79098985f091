"""What a user's object holds, as a tree of exact digests that is the same in every process.

A fingerprint allows for rounding and says only whether something has changed. This tree allows for
nothing, and also says where, so that a counter can be told from the data beside it.
"""

import copyreg
import enum
import hashlib
import logging
import numbers
import random
import types
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Mapping
from itertools import islice
from pathlib import PurePath
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jabc._common.packages import is_library
from jabc._fingerprint.inspection import Inspection, stored_attributes
from jabc._jax.partition import to_numpy

Place: TypeAlias = tuple[str, ...]  # the keys that lead from a tree's root to one of its parts

_SINGLE = (types.NoneType, numbers.Number, str, bytes, range, PurePath, np.dtype)
_LOGS = (logging.Logger, logging.LoggerAdapter, logging.Handler)
_GENERATORS = (random.Random, np.random.Generator, np.random.RandomState)
_DEPTH = 60
_MOST_PLACES = 100  # An object with more changes than this has changed as a whole.
_MOST_NUMBERS = 2**27  # of an array; a larger one, such as a mapped file, is sampled


class Contents(NamedTuple):
    label: str  # what it is, apart from its parts
    parts: dict[str, "Contents"]
    digest: str

    @classmethod
    def of(cls, value: object) -> "Contents":
        return _Reader().read(value, _DEPTH)

    def digest_without(self, places: Collection[Place]) -> str:
        """The digest that it would have if these parts were not there."""
        if () in places:
            return short_digest("")
        if not places:
            return self.digest
        digests = {
            key: part.digest_without([place[1:] for place in places if place[0] == key])
            for key, part in self.parts.items()
            if (key,) not in places
        }
        return _joined(self.label, digests)

    def changes(self, later: "Contents") -> list[Place]:
        """The places at which the two differ."""
        if self.digest == later.digest:
            return []
        if self.label != later.label or not self.parts:
            return [()]
        inside = (
            (key, *place)
            for key in self.parts | later.parts
            for place in self.parts.get(key, _ABSENT).changes(later.parts.get(key, _ABSENT))
        )
        places = list(islice(inside, _MOST_PLACES + 1))
        return places if len(places) <= _MOST_PLACES else [()]


_ABSENT = Contents("", {}, "")


def short_digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:12]


def _joined(label: str, digests: dict[str, str]) -> str:
    return short_digest(f"{label}{sorted(digests.items())}")


def _tree(label: str, parts: dict[str, Contents]) -> Contents:
    return Contents(label, parts, _joined(label, {key: p.digest for key, p in parts.items()}))


class _Reader:
    def __init__(self) -> None:
        self._seen: dict[int, tuple[Contents, object]] = {}  # Holding an object keeps its id.

    def read(self, value: object, depth: int, strict: bool = False) -> Contents:
        """An object that will not be opened is known by its type, or raises if we are `strict`."""
        if isinstance(value, np.generic) and value.dtype.kind in "biufcSU":
            value = value.item()
        if isinstance(value, _SINGLE) and not isinstance(value, enum.Enum):
            return _tree(repr(str(value) if isinstance(value, PurePath) else value), {})
        if id(value) in self._seen:
            return self._seen[id(value)][0]
        closed = _tree(type(value).__name__, {})
        if depth == 0 or isinstance(value, (*_LOGS, *_GENERATORS)):
            return closed
        self._seen[id(value)] = closed, value  # This ends a circle of references.
        try:
            self._seen[id(value)] = self._opened(value, depth - 1, strict), value
        except Exception:
            if strict:
                del self._seen[id(value)]
                raise
        return self._seen[id(value)][0]

    def _opened(self, value: object, depth: int, strict: bool) -> Contents:
        def read(label: str, parts: Iterable[tuple[object, object]], strict: bool) -> Contents:
            pairs = [(self.read(k, depth), self.read(v, depth, strict)) for k, v in list(parts)]
            found: dict[str, Contents] = {}
            for key, part in pairs:
                # Keys that cannot be opened look alike, and are told apart by their order.
                found[key.digest + f"{len(found):x}" * (key.digest in found)] = part
            return _tree(label, found)

        kind, name = type(value), type(value).__name__
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return read(*_array(value), strict)
        if isinstance(value, types.FunctionType | type | types.ModuleType):
            return read(*_definition(value), False)
        attributes = stored_attributes(value)
        if "__wrapped__" in attributes:  # jitted or cached
            return self.read(attributes["__wrapped__"], depth)
        if isinstance(value, enum.Enum):
            return read(name, [(value.name, value.value)], strict)
        members = [] if is_library(kind.__module__) else [*attributes.items(), ("class", kind)]
        if isinstance(value, dict | types.MappingProxyType):
            return read(name, [*value.items(), *members], strict)
        if isinstance(value, set | frozenset):
            return _tree(str(sorted(self.read(item, depth, strict).digest for item in value)), {})
        if isinstance(value, list | tuple | deque):
            return read(f"{name} of {len(value)}", [*_items(list(value)), *members], strict)
        if members or isinstance(value, types.SimpleNamespace):
            return read(name, members or attributes.items(), False)
        if hasattr(kind, "__array__"):
            return read(name, _table(value), True)
        # A library's object holds what a pickle of it would. One that holds a stream or a lock, as
        # a progress bar or a connection does, is a handle, and its clocks and ids are no data.
        if isinstance(value, Iterator):
            raise TypeError("a stream cannot be read without using it up")
        reduce = copyreg.dispatch_table.get(kind)
        recipe = reduce(value) if reduce else value.__reduce_ex__(4)
        steps = [recipe] if isinstance(recipe, str) else recipe[1:]
        return read(name, enumerate([*s] if isinstance(s, Iterator) else s for s in steps), True)


def _items(items: list) -> Iterable[tuple[object, object]]:
    """A long list of plain values is one part, which is much faster to read."""
    plain = len(items) > _MOST_PLACES and set(map(type, items)) <= {bool, int, float, str}
    return [("all", repr(items))] if plain else enumerate(items)


def _array(value: np.ndarray | np.generic | jax.Array) -> tuple[str, list[tuple[object, object]]]:
    array = to_numpy(value.filled() if isinstance(value, np.ma.MaskedArray) else value)
    parts: list[tuple[object, object]] = []
    if array.size <= _MOST_PLACES or array.dtype.hasobject or array.dtype.names:
        parts += _items(array.ravel().tolist())
    else:
        stride = 1 + array.size // _MOST_NUMBERS
        sample = np.ascontiguousarray(array if stride == 1 else array.flat[::stride])
        parts += [("all", hashlib.sha256(sample.view(np.uint8).data).hexdigest())]
    if isinstance(value, np.ma.MaskedArray):
        parts += [("mask", np.ma.getmaskarray(value))]
    return f"{array.dtype}{array.shape}", parts


def _table(value: Any) -> Iterator[tuple[object, object]]:
    """The parts of a library's table or tensor. Each column is one, as a function may add one."""
    yield from enumerate(map(np.asarray, getattr(value, "axes", ())))
    if hasattr(type(value), "columns"):
        yield from (((name,), np.asarray(value[name])) for name in value.columns)
    else:
        yield "all", np.asarray(value.detach().cpu() if hasattr(type(value), "detach") else value)


def _definition(
    value: types.FunctionType | type | types.ModuleType,
) -> tuple[str, Iterable[tuple[object, object]]]:
    """A function is its code and the data that it uses. A class or a module is its constants."""
    if isinstance(value, types.FunctionType):
        if not is_library(value.__globals__.get("__name__")):
            return "function", enumerate(Inspection([value]).parts)
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return value.__qualname__, enumerate(cells)
    scopes: list[Mapping[str, object]]
    if isinstance(value, type):
        scopes = [vars(base) for base in value.__mro__[::-1] if not is_library(base.__module__)]
    else:
        scopes = [] if is_library(value.__name__) else [vars(value)]
    constants = {
        name: member
        for scope in scopes
        for name, member in scope.items()
        if not (name.startswith("__") or hasattr(type(member), "__get__"))
    }
    return value.__name__, constants.items()
