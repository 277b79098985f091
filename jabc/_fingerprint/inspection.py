"""A user's code and the data that it refers to, for what can be neither traced nor called twice.

This is a guess. It cannot see files, what compiled code holds, a generator's seed, or a variable
that the code itself writes to, which it takes for a log or a counter.
"""

import dis
import enum
import functools
import inspect
import numbers
import sys
import types
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import islice
from pathlib import PurePath

import numpy as np

from jabc._common.packages import is_library
from jabc._jax.partition import is_array

_MOST_PARTS = 200_000
_LEAVES = (types.NoneType, numbers.Number, str, bytes, range, slice, PurePath, enum.Enum, np.dtype)
_CONTAINERS = (list, dict, set, deque, np.ndarray)
_MUTATORS = {"append", "extend", "add", "update", "setdefault", "pop", "clear", "insert"}
_UNINFORMATIVE = ("NOP", "EXTENDED_ARG", "MAKE_CELL")
_LOG_LEVELS = ("debug", "info", "warning", "error")
_CONSTRUCTORS = ("__init__", "__post_init__")
_OPERATORS = ("__call__", "__getitem__", "__getattr__", "__iter__", "__matmul__", "__mul__")


class Inspection:
    """All that some objects reach, as plain `parts`. No object is asked for an attribute."""

    def __init__(self, roots: Iterable[object]) -> None:
        self.libraries: set[str] = set()  # whose objects were opened, with their versions
        # Only the methods that the code names are read, so what `fit` has written counts as data.
        self._named: set[str] = set(_OPERATORS)
        self._assigned: set[str] = set()
        self._mutated: set[str] = set()
        # A method that is read may name others, or write to what has been counted already.
        learned = None
        while learned != (learned := len(self._named) + len(self._assigned) + len(self._mutated)):
            self.parts = list(islice(self._walk(roots), _MOST_PARTS))

    def _walk(self, roots: Iterable[object]) -> Iterator[object]:
        seen: dict[int, tuple[int, object]] = {}  # Holding an object keeps its id from reuse.
        pending = deque(roots)
        while pending:
            value = pending.popleft()
            if type(value) is int and abs(value) < 2**32:
                yield float(value)
            elif isinstance(value, _LEAVES) or is_array(value):
                yield value
            elif id(value) in seen:
                yield seen[id(value)][0]
            else:
                if not isinstance(value, tuple):  # Whether equal tuples are one object is chance.
                    seen[id(value)] = len(seen), value
                with suppress(Exception):  # An object that will not be opened counts for nothing.
                    pending += islice(self._inside(value), max(0, _MOST_PARTS - len(pending)))

    def _inside(self, value: object) -> Iterator[object]:
        kind = type(value)
        if isinstance(value, dict):
            yield from (part for item in value.items() for part in item)
        elif isinstance(value, list | tuple | deque | set | frozenset):
            items = sorted(value, key=repr) if isinstance(value, set | frozenset) else list(value)
            yield f"{len(items)} items"
            yield from [np.array(items)] if all(type(i) is float for i in items) else items
        elif isinstance(value, functools.partial):
            yield from (value.func, value.args, value.keywords)
        elif isinstance(value, types.MethodType):
            yield from (value.__func__, value.__self__)
        elif isinstance(value, types.BuiltinMethodType):
            yield from (value.__name__, value.__self__)
        elif isinstance(value, property | functools.cached_property):
            yield value.fget if isinstance(value, property) else value.func
        elif isinstance(value, staticmethod | classmethod):
            yield value.__func__
        elif isinstance(value, types.ModuleType):
            yield value.__name__ if is_library(value.__name__) else self._used(vars(value))
        elif isinstance(value, type):
            yield from self._class(value, _CONSTRUCTORS)
        elif isinstance(value, types.FunctionType) and not is_library(
            value.__globals__.get("__name__")
        ):
            yield from self._function(value)
        elif "__wrapped__" in (attributes := stored_attributes(value)):  # jitted or cached
            yield attributes["__wrapped__"]
        elif isinstance(value, types.FunctionType | np.ufunc):
            yield value.__name__
        elif not is_library(kind.__module__) or isinstance(value, types.SimpleNamespace):
            yield from self._class(kind, ())
            yield {name: a for name, a in attributes.items() if not self._is_state(name, a)}
        elif hasattr(kind, "__array__"):  # a table or a tensor
            array = np.asarray(value)
            yield array if is_array(array) else array.tolist()
        else:
            yield kind.__name__
            yield from self._library_data(kind, attributes)

    def _library_data(self, kind: type, attributes: dict[str, object]) -> Iterator[object]:
        """Its single numbers are left out, since they are as often counters, flags and clocks."""
        package = kind.__module__.partition(".")[0]
        if package not in sys.stdlib_module_names and attributes:
            self.libraries.add(f"{package} {getattr(sys.modules[package], '__version__', '')}")
            for name, value in attributes.items():
                if "cache" not in name and (is_array(value) or not isinstance(value, _LEAVES)):
                    yield value

    def _class(self, kind: type, also: tuple[str, ...]) -> Iterator[object]:
        for base in kind.__mro__:
            yield base.__name__ if is_library(base.__module__) else self._used(vars(base), also)

    def _used(self, members: Mapping[str, object], also: tuple[str, ...] = ()) -> list[object]:
        names = (self._named - set(_CONSTRUCTORS) - {"__doc__", "__dict__"}).union(also)
        used = sorted(names.intersection(members))
        return [members[name] for name in used if not self._is_state(name, members[name])]

    def _is_state(self, name: str, value: object) -> bool:
        return name in self._assigned or (name in self._mutated and isinstance(value, _CONTAINERS))

    def _function(self, function: types.FunctionType) -> Iterator[object]:
        cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
        codes, variables = [function.__code__], dict[str, int]()
        for code in codes:
            codes += [inner for inner in code.co_consts if isinstance(inner, types.CodeType)]
            steps = _steps(code)
            self._learn(steps, constructing=function.__name__ in _CONSTRUCTORS)
            offsets, text = [step.offset for step in steps], []
            for step in steps:
                operand = step.argval
                if step.opcode in dis.hasjrel:
                    operand = np.searchsorted(offsets, operand)
                elif step.opcode in dis.hasconst:
                    yield None if isinstance(operand, types.CodeType) else operand
                    operand = None
                elif step.opcode in dis.haslocal + dis.hasfree or (
                    "GLOBAL" in step.opname and operand in function.__globals__
                ):  # Variables are numbered, so that they may be renamed.
                    names = operand if isinstance(operand, tuple) else [operand]
                    operand = [variables.setdefault(name, len(variables)) for name in names]
                text.append(f"{step.opname} {operand}")
            yield " ".join(text)
        yield from (function.__defaults__, function.__kwdefaults__)
        shared = {name for code in codes for name in code.co_names} & function.__globals__.keys()
        for name in variables:
            with suppress(ValueError):  # A closure's cell may be empty.
                if name in cells or name in shared:
                    value = (
                        cells[name].cell_contents if name in cells else function.__globals__[name]
                    )
                    if not (name.startswith("__") or self._is_state(name, value)):
                        yield value

    def _learn(self, steps: list[dis.Instruction], constructing: bool) -> None:
        """Note the attributes that this code names, and the variables that it writes to."""
        loaded: dict[tuple[int | None, int | None], str] = {}  # by where an expression starts
        for step in steps:
            start, name = _start(step), str(step.argval)
            attribute = step.opname in ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR")
            if attribute or step.opname in ("LOAD_CONST", "IMPORT_FROM"):
                self._named.add(name)
            if constructing:
                continue
            if step.opname in ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR"):
                self._assigned.add(name)
            elif step.opname == "STORE_SUBSCR" or (attribute and name in _MUTATORS):
                self._mutated.add(loaded.get(start, ""))
            elif attribute or step.opname in ("LOAD_GLOBAL", "LOAD_DEREF"):
                loaded[start] = name


def _steps(code: types.CodeType) -> list[dis.Instruction]:
    """Its instructions, less the statements that print or log."""
    steps: list[dis.Instruction] = []
    for step in dis.get_instructions(code):
        if step.opname not in _UNINFORMATIVE:
            steps.append(step)
        if step.opname == "POP_TOP":  # It ends a statement that is only an expression.
            first = next(i for i, other in enumerate(steps) if _start(other) == _start(step))
            names = [s.argval for s in steps[first : first + 2] if s.opcode in dis.hasname]
            if names[:1] == ["print"] or any(name in _LOG_LEVELS for name in names):
                del steps[first:]
    return steps


def _start(step: dis.Instruction) -> tuple[int | None, int | None]:
    place = step.positions or dis.Positions()
    return place.lineno, place.col_offset


def stored_attributes(value: object) -> dict[str, object]:
    """Those that it has stored, less the results of cached properties."""
    kind, found = type(value), dict[str, object]()
    with suppress(AttributeError):
        found |= object.__getattribute__(value, "__dict__")
    for base in kind.__mro__:
        for name, member in vars(base).items():
            if isinstance(member, functools.cached_property):
                found.pop(name, None)
            elif "__slots__" in vars(base) and inspect.ismemberdescriptor(member):
                with suppress(AttributeError):
                    found[name] = member.__get__(value)
    return found
