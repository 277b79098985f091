"""Checks of the sizes and settings that users pass, so that all are refused in the same words."""

import math
import numbers
import sys
import warnings
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np

_Number = int | float | Fraction | np.integer | np.floating
_INNER_PACKAGES = ("jabc", "jax", "contextlib")


class UntraceableError(TypeError):
    """The problem can be solved only with `host=True`."""


def count(name: str, value: object, least: int, why: str = "", bits: int = 31) -> int:
    """Check for a whole number that is known before tracing. 1e5 is one, and True is not.

    By default it must fit a counter, which has 32 bits in either of JAX's modes.
    """
    if isinstance(value, jax.core.Tracer):
        raise ValueError(f"{name} cannot be traced: pass a Python int, static under jit")
    if isinstance(value, jax.Array | np.ndarray) and value.shape == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, _Number) or value % 1 != 0:
        raise ValueError(f"{name} must be a whole number, not {value!r}")
    whole = int(value)
    if whole < least:
        raise ValueError(f"{name} must be at least {least}{why and ' ' + why}, not {value}")
    if whole >= 2**bits:
        raise ValueError(f"{name} must be at most 2**{bits} - 1 = {2**bits - 1:,}, not {whole:,}")
    return whole


def number(
    name: str, value: object, low: float, high: float = math.inf, finite: bool = True
) -> None:
    """Check for a real number in [low, high], an array of them to `vmap` over, or a tracer."""
    if isinstance(value, jax.core.Tracer):
        return
    if isinstance(value, numbers.Real | jax.Array | np.ndarray) and not isinstance(value, bool):
        array = np.asarray(value, float)
        if np.all((low <= array) & (array <= high) & (np.isfinite(array) | (not finite))):
            return
    span = f" from {low} to {high}" if high < math.inf else f" of at least {low}"
    kind = "a finite number" if finite else "a number"
    raise ValueError(f"{name} must be {kind}{span if low > -math.inf else ''}, not {value!r}")


def choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    if not isinstance(value, str | int | np.bool_) or value not in choices:
        raise ValueError(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}")


def warn(message: str) -> None:
    """Warn at the line of the user's code, however deep in jabc and JAX the cause lies."""
    level, frame = 2, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _INNER_PACKAGES:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, stacklevel=level)


def default_float() -> np.dtype:
    """float64 in JAX's 64-bit mode, else float32."""
    return jnp.result_type(float)
