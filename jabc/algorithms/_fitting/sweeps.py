"""How a fit with `minima` looks for rivals: it sweeps each coordinate across the box.

A rival may be far narrower than the best fit, as the daily alias of a long period is, and random
looks would seldom hit it. So a sweep moves by a share of the local valley's width, which the
Jacobian gives at every look. Along a period that makes a periodogram, evenly spaced in frequency.

Each try sweeps one stretch, with the other coordinates as in the best fit. The most promising look
may still have the wrong phase, from which a descent would only shrink that term away. So further
looks redraw the other coordinates, and are kept if their value is lower.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._numerics.region import Region
from jabc._space.space import Space
from jabc.algorithms._base import first_least
from jabc.algorithms._fitting.landings import Fit
from jabc.algorithms._fitting.plans import MOST_LOOKS, TryPlan

_STRIDE = 0.7  # in widths of the valley
_LEAST_STRIDE, _MOST_STRIDE = 1e-5, 0.07  # as shares of the box's side
_REDRAWS_PER_DIM = 4  # the most looks that follow a stretch, for each coordinate


class Sweep(NamedTuple):
    laps: Array  # how often each coordinate has crossed the box
    focus: Array  # the coordinate that this try sweeps
    looks: Array  # how many of this try's looks sweep it; none in an ordinary try

    def next_stretch(self, best: Fit, u: Array) -> tuple["Sweep", TryPlan]:
        """A try along the coordinate that is furthest behind, of a length that u decides."""
        dim, focus = len(self.laps), first_least(self.laps)[1]
        looks = jnp.ceil(u * best.narrowness[focus].clip(1, MOST_LOOKS)).astype(np.int32)
        chances = jnp.where(np.arange(dim, dtype=np.int32) == focus, 0, 1 / dim).astype(u.dtype)
        redraws = jnp.minimum(looks, _REDRAWS_PER_DIM * (dim - 1))
        return Sweep(self.laps, focus, looks), TryPlan(best.x, chances, looks + redraws)

    def look(self, space: Space, home: Array) -> Array:
        return home.at[self.focus].set(space.from_unit(self.laps % 1)[self.focus])

    def after(self, region: Region, value: Array, curvature: Array) -> "Sweep":
        """One stride on from a look, at which the sum of squares has this value and curvature."""
        side = 2 * region.half_widths[self.focus]
        valley = jnp.sqrt(value / curvature[self.focus, self.focus]) / side
        stride = jnp.fmin(_STRIDE * valley, _MOST_STRIDE).clip(_LEAST_STRIDE)
        # A lap begins at the very edge. The last stride of the lap before may be far longer than
        # the valleys there are wide, as when the longest periods give way to the shortest.
        done = self.laps[self.focus]
        onward = jnp.minimum(done + stride.astype(done.dtype), jnp.floor(done) + 1)
        return self._replace(laps=self.laps.at[self.focus].set(onward))
