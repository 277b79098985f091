"""Checks that the floats of a search can reach every point that the user's bounds describe."""

import jax.numpy as jnp
import numpy as np

from jabc._common.checks import warn
from jabc._common.types import EitherArray, PyTree
from jabc._jax import narrowing
from jabc._jax.partition import is_tracer
from jabc._space.bounds import Description
from jabc._space.layout import Number

_LOG_COARSENESS = 16  # A logarithm's floats skip whole numbers this many times sooner.


def check_resolution(given: Description, starts: EitherArray | None, integrality: PyTree) -> None:
    """Refuse integers that would wrap, and warn of numbers that the search cannot tell apart.

    The bounds and the starts may have a leading axis of problems.
    """
    layout, dim = given.layout, given.low.shape[-1]
    known = [a for a in (given.low, given.high, starts) if a is not None and not is_tracer(a)]
    whole = layout.whole if layout.kinds else np.zeros(dim, bool)
    if integrality is not None and not is_tracer(mask := layout.join(integrality, "integrality")):
        whole = whole | mask.astype(bool)
    if known and whole.any():
        ends = np.concatenate([np.asarray(a, float).reshape(-1, dim) for a in known])
        _check_integers(given, np.where(np.isfinite(ends) & whole, ends, 0))
    if starts is not None and not is_tracer(starts):
        narrowing.check_range("x0", np.asarray(starts, float))
    # Bounds that were given in a narrow type have lost nothing here.
    if not (is_tracer(given.low) or is_tracer(given.high)) and given.low.dtype.itemsize > 4:
        high = np.where(whole, given.low, given.high)
        narrowing.check_gaps(lambda i: f"the bounds of {layout.name(i)}", given.low, high)


def _check_integers(given: Description, ends: np.ndarray) -> None:
    """`ends` has rows of bounds and starts, with zeros for all but the finite whole numbers."""
    layout, dtype = given.layout, given.dtype
    limits, wide = jnp.iinfo(jnp.result_type(int)), not narrowing.in_force()
    for row, i in np.argwhere((ends < limits.min) | (ends > limits.max)).tolist():
        if layout.columns[i] is Number.INTEGER:
            raise ValueError(
                f"{layout.name(i)} is an Integer that reaches {ends[row, i]:,.0f}, which would "
                f"wrap around in {limits.dtype}: narrow its bounds, or "
                + ("use a Real" if wide else narrowing.USE_X64)
            )
    exact = 2.0 ** (jnp.finfo(dtype).nmant + 1) / np.where(given.flags("log"), _LOG_COARSENESS, 1)
    for i in np.flatnonzero(abs(ends).max(0) > exact)[:1].tolist():
        remedy = "" if dtype == np.float64 else f", or {narrowing.USE_X64} and use float64 bounds"
        warn(
            f"{dtype} skips whole numbers beyond {exact[i]:,.0f}, and the bounds of "
            f"{layout.name(i)} go on: narrow them{remedy}"
        )
