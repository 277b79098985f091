"""Tells a fit's minimum from a point on a plateau, by the directions that move no residual.

A model is flat where it has lost one of its terms, or where two terms have merged. A model with a
redundant parameter is flat everywhere, so a landing is only compared with the best fit.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._numerics.descent import Probe
from jabc._numerics.levenberg_marquardt import solve
from jabc._numerics.region import Region
from jabc.algorithms._fitting.landings import SAME_VALUE, Fit

_ROUNDING = 100  # A direction is flat if its curvature is within so many rounding errors of zero.


class Flatness(NamedTuple):
    directions: Array  # how many are flat to first order
    # Whether one of them may yet curve upward, as it does at every false minimum of a system of
    # equations. On a bound, or along a single parameter, it is nearly always a valley's floor.
    one_may_curve: Array

    @classmethod
    def at(cls, region: Region, fit: Fit, probe: Probe) -> "Flatness":
        assert probe.curvature is not None
        # A parameter that is pressed against a bound is held there, however slight its effect.
        idle = fit.idle(~region.blocked(fit.x, probe.gradient), SAME_VALUE)
        own = jnp.diagonal(probe.curvature)
        scale = jnp.where(idle | (own == 0), 0, own**-0.5)
        ridge = _ROUNDING * jnp.finfo(own.dtype).eps * jnp.eye(len(own), dtype=own.dtype)
        # Each eigenvalue adds about one to this trace if it is below the ridge, and else nothing.
        count = jnp.trace(solve(probe.curvature * scale[:, None] * scale[None] + ridge, ridge))
        on_a_bound = (fit.x <= region.space.lower) | (fit.x >= region.space.upper)
        return cls(jnp.round(jnp.nan_to_num(count)).astype(np.int32), ~(idle | on_a_bound).any())

    @property
    def sure(self) -> Array:
        """The directions that are surely flat. A plateau has more of them than the best fit."""
        return self.directions - self.one_may_curve
