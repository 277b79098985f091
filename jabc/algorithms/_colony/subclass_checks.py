"""Catches common mistakes in a user's subclass of `Colony`, and names the remedy for each.

A misspelt hook would be ignored in silence. A missing `@dataclass`, a result of the wrong shape, or
code that JAX cannot trace would fail with an error far from its cause.
"""

import dataclasses
import difflib
import inspect
import traceback
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jabc._common import checks
from jabc.algorithms._base import Algorithm

HOOKS = ("first_sources", "employed", "recruit", "onlooker", "scout")
_NEARLY = 0.8  # of a name's letters, in difflib's measure


class SubclassChecks(Algorithm):
    """Checks each subclass of `Colony` when it is defined and when it is instantiated.

    This is a separate base because a `__new__` in `Colony` would hide its signature from `help`.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        _warn_of_misspelt_hooks(cls)

    def __new__(cls, *args: object, **settings: object) -> Self:
        _require_decorator(cls, args, settings)
        return super().__new__(cls)


def _warn_of_misspelt_hooks(cls: type) -> None:
    """Warn of a method whose name is nearly a hook's, since the colony would never call it."""
    methods = {name: value for name, value in vars(cls).items() if inspect.isfunction(value)}
    called = {name for method in methods.values() for name in method.__code__.co_names}
    missing = [hook for hook in HOOKS if hook not in vars(cls)]
    for name in (name for name in methods if name not in {*HOOKS, *called} and name[0] != "_"):
        near = [hook for hook in missing if hook in name.lower()]
        for hook in (near or difflib.get_close_matches(name.lower(), missing, 1, _NEARLY))[:1]:
            checks.warn(
                f"{cls.__name__}.{name} is not a hook, so the colony never calls it: name it "
                f"{hook}, or start its name with an underscore"
            )


def _require_decorator(cls: type, args: tuple, settings: dict) -> None:
    """Refuse a subclass that needs `@dataclass` and lacks it.

    Without the decorator a new setting is only a class attribute. That works as a constant, so it
    is an error only if the setting has no default, or if the caller tries to pass it.
    """
    if {"__dataclass_fields__", "__init__"} & vars(cls).keys():
        return
    inherited = [field.name for field in dataclasses.fields(cls)]
    for name in (name for name in inspect.get_annotations(cls) if name not in inherited):
        unset = isinstance(getattr(cls, name, dataclasses.field()), dataclasses.Field)
        if unset or name in settings or len(args) > len(inherited):
            raise TypeError(
                f"{cls.__name__} declares the setting {name!r}, but is not a dataclass: put "
                "@dataclass(frozen=True) above the class"
            )


def call_hook(colony: object, name: str, *args: object, shapes: list[tuple[int, ...]]) -> Array:
    """Call a colony's hook, and check that it returns an array of one of these shapes."""
    hook: Callable = getattr(colony, name)
    try:
        returned = hook(*args)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(_untraceable(f"{type(colony).__name__}.{name}", error)) from None
    shape = None if returned is None else jnp.asarray(returned).shape
    if shape not in shapes:
        raise ValueError(f"{name} must return shape {' or '.join(map(str, shapes))}, not {shape}")
    return jnp.asarray(returned)


def _untraceable(hook: str, error: Exception) -> str:
    """The message for a hook that JAX could not trace, with the user's line and a remedy."""
    line = traceback.extract_tb(error.__traceback__)[1]  # The first is `call_hook`.
    remedy = "use jax.numpy in place of NumPy, math, float() and int()"
    if isinstance(error, jax.errors.TracerBoolConversionError):
        remedy = "write jnp.where(condition, a, b) in place of a Python `if`, `and` or `max`"
    where = f"{line.filename}, line {line.lineno}"
    return f"{hook} ({where}) needs a value that is not known while JAX traces it: {remedy}"
