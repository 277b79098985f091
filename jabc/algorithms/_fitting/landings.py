"""The best landing of a fit, and the evidence that confirms it.

Two landings are the same fit if their residuals agree, wherever they lie. So terms of a model that
can swap confirm each other. Every comparison is relative, so the data's units do not matter.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._jax.vmap_control import choose
from jabc.algorithms._base import State, first_least

SKETCH_SIZE = 3
_SAME_RESIDUALS = 0.03  # as a share of their size
_SAME_VALUE = 1e-3
_ROUNDING = 1e4  # An exact fit's sum of squares may be this many times its descent's floor.
_LEAST_RETURNS = 3
# The more landings have disagreed, the more must come back: this many times their square root.
_PER_DISSENT = 1.0
_SELDOM = 10  # A fit is rugged if this many landings disagree for each that comes back.
# A doubtful fit needs this many times the evidence. Its residuals have a trend, of this many
# standard deviations, or one of its parameters has so little effect beside the others.
_DOUBT, _TREND, _NO_EFFECT = 5, 3.0, 1e-8
# The evaluations with no better fit after which the search ends. A rugged one gets at least the
# second number, since a period has as many minima in a small model as in a large one.
_QUIET_EVALS_PER_DIM, _QUIET_EVALS_IF_RUGGED = 2000, 20_000


class Linearization(NamedTuple):
    """What the residuals and their Jacobian tell at one point."""

    gradient: Array
    curvature: Array
    sketch: Array  # a few random sums of the residuals, which stand for them in comparisons
    trend: Array  # how alike neighbouring residuals are, in standard deviations of pure noise


class Fit(NamedTuple):
    """The fit that a descent has got to."""

    x: Array
    value: Array
    sketch: Array
    trend: Array
    floor: Array  # the value that rounding alone would cause
    sharpness: Array  # the curvature along each coordinate, for lengths in half widths

    def agrees(self, other: "Fit") -> Array:
        """Whether the two are the same fit."""
        level, rounding = jnp.minimum(self.value, other.value), _ROUNDING * self.floor
        apart = jnp.mean((self.sketch - other.sketch) ** 2)
        near = apart <= _SAME_RESIDUALS**2 * level + rounding
        return near & (abs(self.value - other.value) <= _SAME_VALUE * level + rounding)


class Tally(NamedTuple):
    """The best landing, and the descents that have come back to it from elsewhere."""

    best: Fit
    # For each coordinate, the descents that reached the best fit from a random value of it. So a
    # coordinate with many narrow minima stays unconfirmed, however well the others come back.
    returns: Array
    dissent: Array  # the number of landings that disagreed with the best one
    found_at: Array  # the evaluations that had been used when the best fit was first reached

    @property
    def rugged(self) -> Array:
        """Whether descents seldom come back from afar along the best fit's sharpest coordinate."""
        return _SELDOM * self.returns[self.best.sharpness.argmax()] < self.dissent

    def after(self, state: State, landings: Fit, ended: Array, redrawn: Array) -> "Tally":
        """The tally after the descents that have `ended`. `redrawn` marks their random starts."""
        value, i = first_least(jnp.where(ended, landings.value, jnp.inf))
        lowest = jax.tree.map(lambda a: a[i], landings)
        best = choose(value < self.best.value, lowest, self.best)
        beaten = (value < self.best.value) & ~best.agrees(self.best)
        agrees = jax.vmap(best.agrees)(landings)
        replaced = (beaten & (self.best.value < jnp.inf)).astype(np.int32)
        returned = jnp.sum((ended & agrees)[:, None] & redrawn, 0, dtype=np.int32)
        return Tally(
            best,
            jnp.where(beaten, 0, self.returns) + returned,
            self.dissent + replaced + jnp.sum(ended & ~agrees, dtype=np.int32),
            jnp.where(beaten, state.nfev, self.found_at),
        )

    def confirmed(self, state: State, movable: Array) -> Array:
        """Whether enough descents have come back, or nothing better has long been found."""
        best = self.best
        sharpest = jnp.where(movable, best.sharpness, 0).max()
        idle = (movable & (best.sharpness <= _NO_EFFECT * sharpest)).any()
        exact = best.value <= _ROUNDING * best.floor
        doubtful = (idle | (best.trend > _TREND)) & ~exact
        returns = self.returns.min(where=movable, initial=2**30)
        least = max(_LEAST_RETURNS, state.space.dim)  # A larger model has more ways to be wrong.
        needed = least + _PER_DISSENT * jnp.sqrt(self.dissent.astype(state.dtype))
        agreed = (returns >= jnp.where(doubtful, _DOUBT, 1) * needed) & ~self.rugged
        quiet = min(_QUIET_EVALS_PER_DIM * state.space.dim, 2**30)
        quiet_if_rugged = max(quiet, _QUIET_EVALS_IF_RUGGED)
        stalled = state.nfev - self.found_at >= jnp.where(self.rugged, quiet_if_rugged, quiet)
        return self.is_current(state) & (agreed | stalled | (exact & (returns > 0)))

    def is_current(self, state: State) -> Array:
        """Whether no descent that is still under way has beaten the best landing."""
        return state.best_fun >= (1 - _SAME_VALUE) * self.best.value - _ROUNDING * self.best.floor
