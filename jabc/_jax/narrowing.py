"""Tells the user when JAX's 32-bit mode would change the meaning of their numbers.

JAX narrows 64-bit numbers without a word. An integer that would wrap is refused. A float that would
overflow, or lose its difference from the others, gets a warning, since the function may not depend
on what is lost. Any other rounding is what 32-bit mode is for, and passes in silence.
"""

from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np

from jabc._common.checks import default_float, warn
from jabc._common.types import PyTree
from jabc._jax.partition import is_array, is_key, is_tracer

USE_X64 = 'call jax.config.update("jax_enable_x64", True) first'

_FLOAT32 = np.finfo(np.float32)
_EPS, _TINY, _MAX = float(_FLOAT32.eps), float(_FLOAT32.tiny), float(_FLOAT32.max)
# Values are blurred if rounding moves them by over a twentieth of their mean gap. Dense data has
# tiny gaps and is none the worse, so no array counts as having more than a hundred. Large values in
# rising order are likely to be times, whose every gap matters, so they may count as having more.
_SHARE_OF_GAP, _MOST_GAPS, _MOST_TICKS = 1 / 20, 100, 5000
# One row or column of a table may be nearly level by chance, or where curves flatten out. So it is
# judged alone only if it is this long, and its numbers are this large, as clock times are.
_LONG, _LARGE = 8, 2.0**15


def in_force() -> bool:
    """Whether JAX is in 32-bit mode."""
    return default_float() == np.float32


def check_data(name: str, tree: object) -> None:
    """Check the numbers of a pytree, whose differences matter. `name` is what messages call it."""
    for where, array in _wide_arrays(name, tree):
        if not _check_range(where, array) and (loss := _loss(array)):
            warn(
                f"float32 loses the differences between the values of {where}, which {loss}: "
                f"subtract an offset or rescale them in NumPy, or {USE_X64}"
            )


def check_range(name: str, tree: object) -> None:
    """Check only that the numbers of a pytree neither wrap nor overflow."""
    for where, array in _wide_arrays(name, tree):
        _check_range(where, array)


def check_gaps(name: Callable[[int], str], low: object, high: object, floats: int = 100) -> None:
    """Warn if fewer than this many floats lie between two ends that differ.

    `name` gives what to call the ends at an index of their last axis.
    """
    if not in_force() or is_tracer(low) or is_tracer(high):
        return
    lows, highs = np.atleast_1d(np.asarray(low, float), np.asarray(high, float))
    with np.errstate(over="ignore", invalid="ignore"):
        step = np.maximum(np.spacing(abs(lows).astype(np.float32)), _TINY)
        close = (lows < highs) & (highs - lows < floats * step)
    for index in map(tuple, np.argwhere(close)[:1]):
        warn(
            f"float32 can hardly tell apart {name(index[-1])}, {lows[index]} and {highs[index]}: "
            f"subtract an offset or rescale them, or {USE_X64}"
        )


def check_narrowed(name: str, originals: object, narrowed: Sequence) -> None:
    """`check_data` for those values of the `originals` that turn up among a trace's constants.

    The others do no harm: the function ignores them, or shifts them in NumPy before JAX sees them.
    """
    for where, array in _wide_arrays(name, originals):
        if array.dtype == object or not (_outlier(array) or _loss(array)):
            continue
        with np.errstate(over="ignore"):
            rounded = array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
        for constant in _in_numpy(narrowed):
            if (constant.ndim == 0) != (array.ndim == 0):
                continue
            # JAX may have made a float of an integer, after wrapping it.
            values = rounded.astype(np.float32) if constant.dtype.kind == "f" else rounded
            if np.isin(constant[~np.isnan(constant)], values).all():
                used = np.isin(values, constant) | np.isnan(values)
                check_data(where, array if used.all() else array[used])
                if _outlier(array[used]) or _loss(array[used]) or used.all():
                    break


def may_be_harmed(narrowed: Sequence) -> bool:
    """Whether any of a trace's constants is large or nearly level, as most harmed ones are."""

    def suspect(array: np.ndarray) -> bool:
        low, high = float(np.fmin.reduce(array, None)), float(np.fmax.reduce(array, None))
        if array.size == 1:
            return _LARGE < abs(low) <= 2**31
        return not _TINY < max(-low, high) < _LARGE or bool(_is_level(low, high))

    return in_force() and any(map(suspect, _in_numpy(narrowed)))


def _in_numpy(constants: Sequence) -> list[np.ndarray]:
    """Those that JAX may have narrowed from NumPy's."""
    known = (np.asarray(a) for a in constants if not isinstance(a, jax.Array))
    return [a for a in known if a.size and a.dtype in (np.float32, np.int32, np.uint32)]


def _wide_arrays(name: str, tree: object) -> Iterator[tuple[str, np.ndarray]]:
    """The real arrays that JAX would narrow, with their names. A list of floats counts as one."""
    if not in_force():
        return
    for path, leaf in jax.tree.leaves_with_path(tree, _is_floats):
        known = is_array(leaf) and not (is_tracer(leaf) or is_key(leaf))
        if known and jax.dtypes.canonicalize_dtype(leaf.dtype) == leaf.dtype:
            continue
        if known or _is_floats(leaf) or type(leaf) in (int, float, complex):
            array, where = np.asarray(leaf), name + jax.tree_util.keystr(path)
            if array.size:
                yield where, np.stack([array.real, array.imag]) if np.iscomplexobj(array) else array


def _is_floats(node: object) -> bool:
    return isinstance(node, list | tuple) and all(isinstance(entry, float) for entry in node)


def _check_range(name: str, array: np.ndarray) -> bool:
    """Refuse integers that wrap. Returns whether it has warned of floats that overflow."""
    if not (outlier := _outlier(array)):
        return False
    if array.dtype.kind != "f":
        raise ValueError(
            f"{name} holds {outlier:,}, which would wrap around in JAX's 32-bit mode, whose "
            f"integers are int32 or uint32: use floats, subtract an offset, or {USE_X64}"
        )
    warn(f"{name} holds {outlier:g}, which is infinite in float32: rescale it, or {USE_X64}")
    return True


def _outlier(array: np.ndarray) -> float:
    """A finite number of the array that its 32-bit type cannot hold, or zero if there is none."""
    if array.dtype.kind == "f":
        return next((end for end in _ends(array) if abs(end) > _MAX * (1 + _EPS / 4)), 0)
    limits = np.iinfo(np.uint32 if array.dtype.kind == "u" else np.int32)
    ends = int(array.min()), int(array.max())
    return next((end for end in ends if not limits.min <= end <= limits.max), 0)


def _ends(array: np.ndarray) -> tuple[float, float]:
    """The least and the greatest finite value, or zeros if there is none."""
    low, high = float(np.fmin.reduce(array, None)), float(np.fmax.reduce(array, None))
    if np.isfinite([low, high]).all():
        return low, high
    finite = array[np.isfinite(array)]
    return _ends(finite) if finite.size else (0, 0)


def _loss(array: np.ndarray) -> str | None:
    """Which values float32 blurs, in words, or None. Most arrays are judged by their two ends."""
    if array.dtype.kind != "f":
        return None
    low, high = _ends(array)
    if 0 < (size := max(-low, high)) < _TINY:
        return f"are at most {size:g} and become zero"
    if _is_level(low, high) and _blurred(array, np.isfinite(array), None):
        return f"lie between {low} and {high}"
    if size > _LARGE:
        # Zeros are left out, since they pad rows of unequal length.
        counted = np.isfinite(array) & (array != 0)
        for axis in range(array.ndim):
            if array.shape[axis] >= _LONG and _blurred(array, counted, axis):
                return "are large and close together" + f" along axis {axis}" * (array.ndim > 1)
    return None


def _is_level(low: PyTree, high: PyTree, gaps: int = _MOST_GAPS) -> np.ndarray:
    """Whether values with these ends are so close, for their size, that they may be blurred."""
    return (high - low) * _SHARE_OF_GAP / gaps < _EPS * np.maximum(-low, high)


def _blurred(array: np.ndarray, counted: np.ndarray, axis: int | None) -> bool:
    """Whether rounding blurs the `counted` values of any line along the axis, or of the whole."""
    low = array.min(axis, where=counted, initial=_MAX)
    high = array.max(axis, where=counted, initial=-_MAX)
    if not np.any(level := (low < high) & _is_level(low, high, _MOST_TICKS)):
        return False
    count, size, spread = counted.sum(axis), np.maximum(-low, high), high - low
    # Values that differ only by float64's own rounding, as the steps of a grid do, are meant equal.
    level &= spread > (1000 + 8 * count) * np.finfo(float).eps * size
    gaps = np.minimum(count, _MOST_GAPS)
    with np.errstate(over="ignore", invalid="ignore"):
        if axis is not None:
            level &= (count >= _LONG) & (size > _LARGE)
            falls = (np.diff(np.where(counted, array, np.nan), axis=axis) < 0).any(axis)
            gaps = np.where(falls, gaps, np.minimum(count, _MOST_TICKS))
        error = abs(array - array.astype(np.float32)).max(axis, where=counted, initial=0)
    return bool(np.any(level & (error * gaps > _SHARE_OF_GAP * spread)))
