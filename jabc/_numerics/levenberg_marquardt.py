"""Levenberg (1944) and Marquardt's (1963) descent of a sum of squares, inside a box.

Each step solves (H + damping·I)·step = -gradient along the coordinates that are not pressed against
a bound. Lengths are in half widths of the box, and the damping starts in proportion to the sum of
squares. So neither the units of x nor those of the data change the path.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jabc._jax.vmap_control import choose
from jabc._numerics.descent import Probe
from jabc._numerics.region import Region

# The damping's factors after a good step, after a poor one and after a failure. A good or a poor
# step gains more or less than the given share of what was predicted.
_RELAXED, _TIGHTENED, _STIFFENED = 0.15, 3.0, 4.0
_GOOD, _POOR = 0.6, 0.25
# A step that is held back by the damping alone may be this many times short of the whole gain.
_HELD_BACK = 1000
_MOST_UNROLLED = 4


class Stepping(NamedTuple):
    """The state of one descent."""

    lowest: Probe
    target: Array  # the next point to evaluate
    damping: Array
    stiffness: Array  # the damped curvature along the step to the target
    predicted: Array  # the gain that is expected at the target
    remaining: Array  # an estimate of all that the descent has yet to gain
    floor: Array  # the sum of squares that the rounding of x alone would cause

    @property
    def promise(self) -> Array:
        """The level that is expected at the target."""
        return self.lowest.level - self.predicted


class LevenbergMarquardt(NamedTuple):
    """A `DescentMethod` for probes that have a curvature."""

    # As a multiple of the level. This one keeps the first step under half of a half width.
    first_damping: ArrayLike = 2.0

    def start(self, region: Region, at: Probe) -> Stepping:
        zero = jnp.zeros((), region.half_widths.dtype)
        at = at._replace(level=jnp.full_like(at.level, jnp.inf))
        return Stepping(at, at.x, zero, zero, zero, zero + jnp.inf, zero)

    def ask(self, region: Region, walker: Stepping) -> Array:
        return walker.target

    def tell(self, region: Region, walker: Stepping, probe: Probe) -> tuple[Stepping, Array]:
        unit, old = region.half_widths, walker.lowest
        gain, lowered = (old.level - probe.level).astype(unit.dtype), probe.level < old.level
        lowest = choose(lowered, probe, old)
        level = lowest.level.astype(unit.dtype)
        factor = jnp.where(gain < _POOR * walker.predicted, _TIGHTENED, jnp.ones_like(gain))
        damping = walker.damping * jnp.where(gain > _GOOD * walker.predicted, _RELAXED, factor)
        # After a failure, adding the curvature along the step about halves the step.
        stiffer = jnp.maximum(_STIFFENED * walker.damping, walker.stiffness)
        damping = jnp.where(lowered, damping, stiffer)
        damping = jnp.where(old.level < jnp.inf, damping, self.first_damping * level)

        assert lowest.curvature is not None
        eps, tiny = jnp.finfo(lowest.x.dtype).eps, jnp.finfo(unit.dtype).tiny
        free = jnp.where(region.blocked(lowest.x, lowest.gradient), 0, unit)
        slope, matrix = lowest.gradient * free, lowest.curvature * free[:, None] * free[None]
        # The ridge keeps the matrix invertible when the damping has fallen below its rounding.
        ridge = damping + 16 * jnp.finfo(unit.dtype).eps * jnp.diagonal(matrix) + tiny
        step = -solve(matrix + np.eye(len(unit), dtype=unit.dtype) * ridge[None], slope)
        step = jnp.where(jnp.isfinite(step), step, 0)

        fall, length = -jnp.sum(slope * step), jnp.sum(step**2)
        predicted = (fall + damping * length) / 2
        remaining = fall / 2 + _HELD_BACK * damping * length
        floor = jnp.sum(jnp.diagonal(lowest.curvature) * (eps * (abs(lowest.x) + eps * unit)) ** 2)
        target = region.space.clip(lowest.x + step * unit)
        stiffness = fall / jnp.maximum(length, tiny)
        # A gain below the rounding of the level cannot be seen.
        rounding = eps * level + jnp.sqrt(floor) * jnp.sqrt(level) / 4 + floor
        stuck = ~(remaining > rounding) | (target == lowest.x).all()
        return Stepping(lowest, target, damping, stiffness, predicted, remaining, floor), stuck


def solve(matrix: Array, vector: Array) -> Array:
    """Gauss and Jordan's elimination, for a positive definite matrix, which needs no pivots.

    Under `vmap` it is a few array operations, where LAPACK would be called for each small matrix.
    `vector` may have several columns.
    """
    dim = len(vector)
    rows = np.arange(dim, dtype=np.int32)[:, None]

    def eliminate(k: Array | int, both: Array) -> Array:
        pivot_row = (both[k] / both[k, k])[None]
        return jnp.where(rows == k, pivot_row, both - both[:, k][:, None] * pivot_row)

    both = jnp.column_stack([matrix, vector])
    if dim > _MOST_UNROLLED:
        both = lax.fori_loop(0, dim, eliminate, both)
    else:
        for k in range(dim):
            both = eliminate(k, both)
    return both[:, dim:].reshape(vector.shape)
