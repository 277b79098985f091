"""Builds algorithms from labels such as `abc:sources=50` and `module:Class`, and expands grids.

A label lets a command line or a study file name an algorithm with its settings. Each point of a
grid adds its settings to the label, so that every variant has a different name in the results.
"""

import importlib
import inspect
import itertools
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import partial
from typing import TypeGuard

from jabc.algorithms import ALGORITHMS
from jabc.study._planning.values import as_list

Setting = bool | int | float | str  # A label can spell only these kinds of value.

_BOOLEANS = {"true": True, "false": False}
_KINDS = {"bool": "true or false", "int": "a whole number", "float": "a number", "str": "text"}


def resolve(algorithms: object, grid: Mapping[str, object]) -> dict[str, object]:
    """Each label with its algorithm, from labels or from a mapping of labels to algorithms."""
    pairs = list(_pairs(algorithms))
    if not pairs:
        raise ValueError(f"no algorithm is given; choose from {_choices()}")
    check_grid(grid, [label for label, _ in pairs])
    resolved: dict[str, object] = {}
    for label, source in pairs:
        for suffix in _grid_suffixes(grid, label):
            if label + suffix in resolved:
                raise ValueError(f"the label {label + suffix!r} is given twice; give it once")
            resolved[label + suffix] = _build(label + suffix, source, suffix)
    return resolved


def labels_of(algorithms: object) -> list[str]:
    return [label for label, _ in _pairs(algorithms)]


def check_grid(grid: object, labels: list[str]) -> None:
    if not isinstance(grid, Mapping):
        raise ValueError(f"grid must map settings to lists of values, not {grid!r}")
    for name, values in grid.items():
        if isinstance(values, Mapping) and name not in labels:
            raise ValueError(f"the grid for {name!r} fits none of the algorithms {labels}")


def _pairs(algorithms: object) -> Iterable[tuple[str, object]]:
    for entry in [algorithms] if isinstance(algorithms, Mapping) else as_list(algorithms):
        if isinstance(entry, str):
            labels = [label.strip() for label in entry.split(",") if label.strip()]
            yield from ((_checked(label), label) for label in labels)
        elif isinstance(entry, Mapping):
            yield from ((_checked(label), source) for label, source in entry.items())
        else:
            raise ValueError(f"{entry!r} has no label; give a name, or {{'label': algorithm}}")


def _checked(label: object) -> str:
    if not (isinstance(label, str) and label.strip() and label.isprintable()):
        raise ValueError(f"a label must be one line of printable text, not {label!r}")
    return label


def _grid_suffixes(grid: Mapping[str, object], label: str) -> list[str]:
    """A suffix such as `:limit=50:sources=20` for each point of the grid.

    Axes that the grid lists under this label replace the common ones of the same name.
    """
    axes = {name: values for name, values in grid.items() if not isinstance(values, Mapping)}
    if isinstance(specific := grid.get(label), Mapping):
        axes |= specific
    parts = [[f":{name}={_spelled(value)}" for value in as_list(axes[name])] for name in axes]
    if not all(parts):
        raise ValueError(f"the grid has no values for {list(axes)[parts.index([])]}; give some")
    return ["".join(point) for point in itertools.product(*parts)]


def _spelled(value: object) -> str:
    return str(value).lower() if isinstance(value, bool) else str(value)


def _build(label: str, source: object, suffix: str) -> object:
    try:
        if isinstance(source, str):
            algorithm = _construct(*_find(source + suffix))
        elif isinstance(source, type) or _is_plain(source):
            algorithm = _construct(source, suffix.split(":")[1:])
        elif suffix:
            raise ValueError("a grid needs a name or a class, not an object that is already built")
        else:
            algorithm = source
        missing = [name for name in ("init", "ask", "tell") if not hasattr(algorithm, name)]
        if missing and not _is_plain(algorithm):
            raise ValueError(
                f"an algorithm needs init, ask and tell, and this has no {missing[0]}; or give a "
                "function of (fun, bounds, max_evals, seed)"
            )
    except ValueError as error:
        raise ValueError(f"algorithm {label!r}: {error}") from None
    return algorithm


def _is_plain(source: object) -> TypeGuard[Callable[..., object]]:
    """Whether it is a function of (fun, bounds, max_evals, seed), and not an algorithm's maker."""
    if isinstance(source, type) or hasattr(source, "ask") or not callable(source):
        return False
    signature = inspect.signature(source)
    try:
        signature.bind_partial(*range(4))
    except TypeError:
        return False
    first = next(iter(signature.parameters.values()))
    return first.default is first.empty and _kind(first) not in _KINDS


def _find(text: str) -> tuple[Callable[..., object], list[str]]:
    """The class that a label names, and the label's settings."""
    name, *parts = (part.strip() for part in text.split(":"))
    known = ALGORITHMS.get(name.lower())
    if parts and "=" not in parts[0] and re.fullmatch(r"\w+(\.\w+)*", name):
        try:
            return _import(name, parts[0]), parts[1:]
        except ValueError:
            if not known:  # Otherwise it is more likely a setting without its value.
                raise
    if not known:
        raise ValueError(f"the name is unknown; choose from {_choices()}")
    return known, parts


def _import(module: str, name: str) -> Callable[..., object]:
    try:
        found = getattr(importlib.import_module(module), name, None)
    except (ImportError, SyntaxError) as error:
        raise ValueError(f"cannot import {module} ({error}); choose from {_choices()}") from None
    if not callable(found):
        raise ValueError(f"the module {module} has no class {name!r}")
    return found


def _construct(factory: Callable[..., object], parts: list[str]) -> object:
    plain = _is_plain(factory)
    signature = inspect.signature(partial(factory, *range(4)) if plain else factory)
    names = [name for name, p in signature.parameters.items() if p.kind is not p.VAR_KEYWORD]
    open_ended = len(names) < len(signature.parameters)
    choices = f"the settings are {', '.join(names) or 'none'}"
    settings: dict[str, object] = {}
    for part in parts:
        name, _, text = (piece.strip() for piece in part.partition("="))
        if name not in names:
            name = next((known for known in names if known.lower() == name.lower()), name)
        if not text:
            raise ValueError(f"write a setting as name=value, not {part!r}; {choices}")
        if name not in names and not open_ended:
            raise ValueError(f"there is no setting {name!r}; {choices}")
        if name in settings:
            raise ValueError(f"{name} is set twice; set it once, in the label or in the grid")
        settings[name] = _parse(name, text, _kind(signature.parameters.get(name)))
    try:
        signature.bind(**settings)
    except TypeError as error:
        raise ValueError(f"{error}; add it to the label as :name=value") from None
    if plain:
        return partial(factory, **settings) if settings else factory
    return factory(**settings)


def _kind(parameter: inspect.Parameter | None) -> str:
    annotation = parameter.annotation if parameter else ""
    return annotation if isinstance(annotation, str) else getattr(annotation, "__name__", "")


def _parse(name: str, text: str, kind: str) -> Setting:
    """Read `text` as the annotated kind of value, or else as whatever it looks like."""
    readings: dict[str, Setting] = {}
    if text.lower() in _BOOLEANS:
        readings["bool"] = _BOOLEANS[text.lower()]
    with suppress(ValueError):
        readings["int"] = int(text)
    with suppress(ValueError):
        readings["float"] = number = float(text)
        if number.is_integer():
            readings.setdefault("int", int(number))
    readings["str"] = text
    if kind not in _KINDS:
        return next(iter(readings.values()))
    if kind not in readings:
        raise ValueError(f"{name} must be {_KINDS[kind]}, not {text!r}")
    return readings[kind]


def _choices() -> str:
    return f"{', '.join(ALGORITHMS)}, or module:Class or module:function for your own"
