"""`Function`, the public form of a benchmark function, and the four functions that build one.

A function is a pytree whose leaves are its shifts and matrices, so it can be an argument of a
compiled program. This file also blends the components of a composition.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import SupportsIndex

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from cec_jax import _fast as fast
from cec_jax._cec2013 import CEC2013
from cec_jax._table import Frame, Shape
from cec_jax._years import CEC2014, CEC2017, CEC2022

YEARS = {2013: CEC2013, 2014: CEC2014, 2017: CEC2017, 2022: CEC2022}
DIMENSIONS = CEC2013.dims

_LOG_WEIGHT_AT_SHIFT = 99 * 2.302585092994046  # C's weight of 1e99 at distance zero
_LOG_UNDERFLOW = -745.13  # below this, a weight is zero in C


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class _Error:
    """A function's value without its bias."""

    shapes: tuple[Shape, ...] = field(metadata={"static": True})
    frames: tuple[Frame[Array], ...]
    scales: Array
    widths: Array
    biases: Array

    def __call__(self, x: ArrayLike) -> Array:
        shift = self.frames[0].shift
        x = jnp.asarray(x, shift.dtype)
        if x.shape[-1:] != shift.shape:
            raise ValueError(f"x has shape {x.shape}, but its last axis must be dim={len(shift)}")
        return _error_at(self, x)

    @jax.jit
    def _at_points(self, x: Array) -> Array:
        # Left alone, XLA folds the transpose into a product, which is then ten times as slow.
        columns = jax.lax.optimization_barrier(x.reshape(-1, x.shape[-1]).T)
        error = self._at_columns(columns).reshape(x.shape[:-1])
        # Any NaN that x did not bring comes from an overflow.
        overflowed = jnp.where(jnp.isnan(error), jnp.inf, error)
        return jnp.where(jnp.isnan(x).any(-1), jnp.nan, overflowed)

    def _at_columns(self, x: Array) -> Array:
        if len(self.frames) == 1:
            return self.shapes[0](x - self.frames[0].shift[:, None], self.frames[0])
        x = fast.once(x)
        offsets = [x - frame.shift[:, None] for frame in self.frames]
        values = [
            f(s, frame) for f, s, frame in zip(self.shapes, offsets, self.frames, strict=True)
        ]
        heights = self.scales[:, None] * jnp.stack(values) + self.biases[:, None]
        weights = self._weights(jnp.stack([fast.total(s**2) for s in offsets]), len(x))
        return fast.total(weights * jnp.where(weights > 0, heights, 0)) / fast.total(weights)

    def _weights(self, d: Array, dim: int) -> Array:
        """exp(-d/(2·D·σ²))/√d over its largest value, in logarithms so that float32 holds it."""
        logs = -d / (2 * dim * self.widths[:, None] ** 2) - 0.5 * fast.log(d)
        logs = fast.once(jnp.where(d == 0, _LOG_WEIGHT_AT_SHIFT, logs))
        largest = jax.lax.stop_gradient(reduce(jnp.maximum, logs))[None]
        return jnp.where(largest < _LOG_UNDERFLOW, 1, jnp.exp(logs - largest))


_error_at = jax.jit(fast.gathering_batches(_Error._at_points))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Function:
    """One function of a suite, made by `cec2013` and its kin. It passes through jit, vmap and grad.

    `f(x)` maps points of shape (..., dim) to their values, bias included. `f.error(x)` leaves the
    bias out, and so keeps its digits near the optimum.

    Attributes:
        number: Its number in its suite.
    """

    number: int = field(metadata={"static": True})
    _error: _Error
    _year: int = field(metadata={"static": True})

    def __call__(self, x: ArrayLike) -> Array:
        """Evaluate the function, bias included.

        Args:
            x: Points, of shape (..., dim).

        Returns:
            Their values, of shape (...), in the function's dtype.
        """
        return self._error(x) + self.bias

    def __repr__(self) -> str:
        return f"<CEC {self._year} F{self.number}: {self.name}>"

    @property
    def error(self) -> Callable[[ArrayLike], Array]:
        """The function without its bias.

        Returns:
            A function of points of shape (..., dim). It is a pytree too.
        """
        return self._error

    @property
    def name(self) -> str:
        """The function's name, for tables and figures.

        Returns:
            Text such as "Rotated Rastrigin" or "Composition 1".
        """
        return YEARS[self._year].entries[self.number].name

    @property
    def bias(self) -> float:
        """The value at the optimum.

        Returns:
            The constant by which `f(x)` exceeds `f.error(x)`.
        """
        return YEARS[self._year].bias(self.number)

    @property
    def optimum(self) -> Array:
        """The point at which the error is zero.

        Returns:
            An array of shape (dim,).
        """
        return self._error.frames[0].shift

    @property
    def dim(self) -> int:
        """The dimension.

        Returns:
            The number of coordinates in a point.
        """
        return self.optimum.shape[-1]

    @property
    def bounds(self) -> np.ndarray:
        """The search box, which is -100 to 100 in every coordinate.

        Returns:
            A (dim, 2) array of (low, high) pairs, in the function's dtype.
        """
        return np.tile(np.array([-100, 100], self.optimum.dtype), (self.dim, 1))


def cec2013(
    number: SupportsIndex, dim: SupportsIndex, *, dtype: DTypeLike | None = None
) -> Function:
    """A function of CEC 2013.

    Args:
        number: 1 to 28.
        dim: 2, 5, or a multiple of 10 up to 100.
        dtype: "float64" (the default), which needs JAX's 64-bit mode, or "float32".

    Returns:
        The function, with its bounds, optimum and bias.

    >>> f = cec2013(12, dim=30)
    >>> float(f(f.optimum))
    -300.0
    """
    return _build(2013, number, dim, dtype)


def cec2014(
    number: SupportsIndex, dim: SupportsIndex, *, dtype: DTypeLike | None = None
) -> Function:
    """A function of CEC 2014.

    Args:
        number: 1 to 30.
        dim: 10, 30, 50 or 100.
        dtype: "float64" (the default), which needs JAX's 64-bit mode, or "float32".

    Returns:
        The function, with its bounds, optimum and bias.
    """
    return _build(2014, number, dim, dtype)


def cec2017(
    number: SupportsIndex, dim: SupportsIndex, *, dtype: DTypeLike | None = None
) -> Function:
    """A function of CEC 2017.

    Args:
        number: 1, or 3 to 30. The organisers withdrew F2.
        dim: 10, 30, 50 or 100.
        dtype: "float64" (the default), which needs JAX's 64-bit mode, or "float32".

    Returns:
        The function, with its bounds, optimum and bias.
    """
    return _build(2017, number, dim, dtype)


def cec2022(
    number: SupportsIndex, dim: SupportsIndex, *, dtype: DTypeLike | None = None
) -> Function:
    """A function of CEC 2022.

    Args:
        number: 1 to 12.
        dim: 10 or 20.
        dtype: "float64" (the default), which needs JAX's 64-bit mode, or "float32".

    Returns:
        The function, with its bounds, optimum and bias.
    """
    return _build(2022, number, dim, dtype)


def _build(
    year: int, number: SupportsIndex, dim: SupportsIndex, dtype: DTypeLike | None
) -> Function:
    table = YEARS[year]
    if number not in list(table.entries):
        listed = f"1 to {max(table.entries)}" + (", but for the withdrawn 2" * (year == 2017))
        raise ValueError(f"CEC {year} has no function {number!r}: choose from {listed}")
    if dim not in table.dims:
        raise ValueError(f"CEC {year} has no dimension {dim!r}: choose from {table.dims}")
    number, dim = operator.index(number), operator.index(dim)
    entry, cast = table.entries[number], partial(np.asarray, dtype=_checked(year, dtype))
    shapes, frames, scales = zip(*table.components(entry, year, number, dim), strict=True)
    blend = map(cast, (scales, entry.widths, entry.biases[: len(shapes)]))
    arrays = jax.device_put((jax.tree.map(cast, frames), *blend))
    return Function(number, _Error(shapes, *arrays), year)


def _checked(year: int, dtype: DTypeLike | None) -> np.dtype:
    dtype = np.dtype("float64" if dtype is None else dtype)
    if dtype not in (np.float32, np.float64):
        raise ValueError(f'CEC {year} is not available in {dtype}: choose "float64" or "float32"')
    if jax.dtypes.canonicalize_dtype(dtype) != dtype:
        raise ValueError(
            f"CEC {year} is float64, but JAX's 64-bit mode is off: call "
            'jax.config.update("jax_enable_x64", True) first, or pass dtype="float32"'
        )
    return dtype
