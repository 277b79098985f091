"""The best landing of a fit, and the evidence that confirms it.

Two landings are the same fit if their residuals agree, wherever they lie. So terms of a model that
can swap confirm each other. Every comparison is relative, so the data's units do not matter.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._jax.vmap_control import choose
from jabc.algorithms._base import State

SKETCH_SIZE = 3
_SAME_RESIDUALS = 0.03  # as a share of their size
SAME_VALUE = 1e-3
_ROUNDING = 1e4  # An exact fit's sum of squares may be this many times its descent's floor.
# The returns that confirm a fit. One fewer will do if it stands far above the noise, so that the
# box is at least this many times as wide as its valley along most coordinates.
_LEAST_RETURNS, _NARROW = 3, 20
# The more landings have disagreed, past the first few, the more returns are needed: this many times
# their square root.
_PER_DISSENT, _FREE_DISSENT = 0.5, 16
# A fit that is only the best of a crowd may be a fit to the noise. So each landing within this
# factor of its value, past the first few, calls for one more return, up to a limit.
_CROWDED, _FREE_CROWD, _MOST_FOR_CROWD = 1.5, 2, 40
_UNLIKE = 0.01  # Two of them that differ by less than this share may be one minimum.
# So many more are needed if a parameter has so little effect beside the others.
_IF_IDLE, _NO_EFFECT = 10, 1e-8
# A wrong fit usually leaves a trend in the residuals, so one calls for up to this many more.
_PER_TREND, _MOST_FOR_TREND = 3, 12
# The search ends anyway after this many evaluations for each dimension with no better fit. A period
# has as many minima in a small model as in a large one, so a small one counts as this large.
_QUIET_EVALS_PER_DIM, _LEAST_DIM = 2000, 10


class Linearization(NamedTuple):
    """What the residuals and their Jacobian tell at one point."""

    gradient: Array
    curvature: Array
    sketch: Array  # a few random sums of the residuals, which stand for them in comparisons
    trend: Array  # how alike neighbouring residuals are, in standard deviations of pure noise
    # Only a host gives these, for the error bars, which cannot call it again.
    used: Array | None = None  # the number of residuals that are not missing
    information: Array | None = None  # the curvature, with that of the loss


class Fit(NamedTuple):
    """The fit that a descent has got to."""

    x: Array
    value: Array
    sketch: Array
    trend: Array
    floor: Array  # the value that rounding alone would cause
    sharpness: Array  # the curvature along each coordinate, for lengths in half widths
    arrived: Array  # whether the descent has come to its end

    @property
    def exact(self) -> Array:
        return self.value <= _ROUNDING * self.floor

    @property
    def narrowness(self) -> Array:
        """How many times as wide as its valley the box is, along each coordinate."""
        return jnp.nan_to_num(jnp.sqrt(self.sharpness / self.value)).astype(self.sharpness.dtype)

    @property
    def doubt(self) -> Array:
        """The further returns that a trend in its residuals calls for."""
        return jnp.minimum(_PER_TREND * jnp.fmax(self.trend - 1, 0) ** 2, _MOST_FOR_TREND)

    @property
    def radius(self) -> Array:
        """How far from its sketch that of the same fit may lie."""
        return jnp.sqrt(SKETCH_SIZE * (_SAME_RESIDUALS**2 * self.value + _ROUNDING * self.floor))

    def idle(self, movable: Array, share: float = 1) -> Array:
        """A mask of the parameters with next to no effect, beside the others and beside the value.

        The first test alone would take any parameter for idle beside a very sharp period. In the
        second, crossing half of the box may change the value by this share.
        """
        sharpest = jnp.where(movable, self.sharpness, 0).max()
        least = jnp.minimum(_NO_EFFECT * sharpest, share * self.value + _ROUNDING * self.floor)
        return movable & (self.sharpness <= least)

    def agrees(self, other: "Fit") -> Array:
        """Whether the two are the same fit."""
        level = jnp.minimum(self.value, other.value)
        rounding = _ROUNDING * jnp.where(self.value <= other.value, self.floor, other.floor)
        apart = jnp.mean((self.sketch - other.sketch) ** 2)
        near = apart <= _SAME_RESIDUALS**2 * level + rounding
        return near & (abs(self.value - other.value) <= SAME_VALUE * level + rounding)


class Tally(NamedTuple):
    """The best landing, and the descents that have come back to it from elsewhere."""

    best: Fit
    # For each coordinate, the descents that reached the best fit from a random value of it. So a
    # coordinate with many narrow minima stays unconfirmed, however well the others come back.
    returns: Array
    dissent: Array  # the number of landings that disagreed with the best one
    crowd: Array  # how many of those were nearly as good, and unlike the one before
    rival: Array  # the value of the last of that crowd
    found_at: Array  # the evaluations that had been used when the best fit was first reached
    idle: Array  # whether some parameter has next to no effect on the best fit

    @classmethod
    def empty(cls, state: State) -> "Tally":
        zero, count, yes = jnp.zeros((), state.dtype), jnp.int32(0), jnp.bool(True)
        x, worst = state.space.lower, jnp.full_like(state.best_fun, jnp.inf)
        zeros, sketch = jnp.zeros(x.shape, state.dtype), jnp.zeros(SKETCH_SIZE, state.dtype)
        best = Fit(x, worst, sketch, zero, zero, zeros, yes)
        return cls(best, zeros.astype(np.int32), count, count, worst, count, ~yes)

    @property
    def disputed(self) -> Array:
        """Whether there is reason to suspect a better fit."""
        suspect = (self.dissent > 0) | self.idle | (self.best.doubt >= _MOST_FOR_TREND)
        return suspect & (self.best.value < jnp.inf)

    def after(
        self, state: State, fit: Fit, ended: Array, redrawn: Array, movable: Array
    ) -> "Tally":
        """The tally after a descent, if it has `ended`. `redrawn` marks its random start."""
        better, agrees = ended & (fit.value <= self.best.value), fit.agrees(self.best)
        better &= fit.value < jnp.inf
        best, beaten = choose(better, fit, self.best), better & ~agrees
        dissents = ended & ~agrees & (self.best.value < jnp.inf)
        worse = jnp.maximum(fit.value, self.best.value)
        close = worse < _CROWDED * best.value
        crowds = dissents & close & (abs(worse - self.rival) > _UNLIKE * worse)
        return Tally(
            best,
            jnp.where(beaten, 0, self.returns) + (redrawn & (better | (ended & agrees))),
            self.dissent + dissents,
            jnp.where(beaten & ~close, 0, self.crowd) + crowds,
            jnp.where(crowds, worse, self.rival),
            jnp.where(beaten, state.nfev, self.found_at),
            best.idle(movable).any(),
        )

    def confirmed(self, state: State, movable: Array) -> Array:
        """Whether enough descents have come back, or nothing better has long been found."""
        best = self.best
        dissent = (self.dissent - _FREE_DISSENT).clip(0).astype(state.dtype)
        more = _PER_DISSENT * jnp.sqrt(dissent) + best.doubt + _IF_IDLE * self.idle
        more += (self.crowd - _FREE_CROWD).clip(0, _MOST_FOR_CROWD)
        narrow = 4 * jnp.sum(best.narrowness > _NARROW, dtype=np.int32) >= 3 * movable.sum(
            dtype=np.int32
        )
        needed = _LEAST_RETURNS - narrow.astype(state.dtype) + jnp.floor(more)
        returns = self.returns.min(where=movable, initial=2**30)
        agreed = (returns >= needed) & best.arrived
        quiet = min(_QUIET_EVALS_PER_DIM * max(state.space.dim, _LEAST_DIM), 2**30)
        stalled = state.nfev - self.found_at >= quiet
        return self.is_current(state) & (agreed | stalled | (best.exact & (returns > 0)))

    def is_current(self, state: State) -> Array:
        """Whether no descent that is still under way has beaten the best landing."""
        return state.best_fun >= (1 - SAME_VALUE) * self.best.value - _ROUNDING * self.best.floor
