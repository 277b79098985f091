"""The random moves of basin hopping, which take a bee from its source to where it descends.

No one move suits every landscape, so each try draws one of three. A *kick* shakes every coordinate,
by an amount that the source learns. A *stride* follows the line through the source and a
neighbouring minimum. A *jump* changes up to three adjacent coordinates, such as one atom's.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._numerics import random
from jabc._numerics.region import Region
from jabc.algorithms._memetic.sources import Source

_STRIDES, _KICKS = 0.25, 0.3  # their shares of the tries; the rest are jumps
_KICK_SPREAD = 2.0  # A kick's size is within this factor of its source's reach.
_SHORTEST_STRIDE, _LONGEST_STRIDE = 0.3, 1.5  # of the way to the neighbour
_LONGEST_RUN = 3  # of coordinates in a jump
_REDRAWN = 0.65  # the share of jumps that may go anywhere in the box
_SHORTEST_JUMP = 0.1  # the least range of the other jumps, in half widths


class Plan(NamedTuple):
    """The uniform numbers that all of a bee's rows share, so that they differ only in direction."""

    kind: Array
    size: Array
    run: Array

    @property
    def kicks(self) -> Array:
        return self.kind < _KICKS


def moved(region: Region, source: Source, plan: Plan, u: Array) -> Array:
    """A point near the source, from D + 1 uniform numbers."""
    space, half_widths, x = region.space, region.half_widths, source.x.astype(u.dtype)
    shared, each = u[0], u[1:]
    scatter = (2 * each - 1) * half_widths

    kick = x + scatter * source.reach * _KICK_SPREAD ** (2 * plan.size - 1)

    # The way between two minima is often an easy one, and may lead on to a third.
    length = _SHORTEST_STRIDE + (_LONGEST_STRIDE - _SHORTEST_STRIDE) * abs(2 * shared - 1)
    stride = x + jnp.where(shared < 0.5, -length, length) * (x - source.neighbour)

    places = jnp.arange(space.dim, dtype=np.int32) - random.index(shared, space.dim)
    places = jnp.where(places < 0, places + space.dim, places)
    chosen = places <= random.index(plan.run, _LONGEST_RUN)
    near = x + scatter * _SHORTEST_JUMP ** ((plan.size - _REDRAWN) / (1 - _REDRAWN))
    jump = jnp.where(chosen, jnp.where(plan.size < _REDRAWN, space.from_unit(each), near), x)

    x = jnp.where(plan.kicks, kick, jnp.where(plan.kind < _KICKS + _STRIDES, stride, jump))
    # Mirrored, since clipping would pile points on the faces, where many models are degenerate.
    inside = space.clip(x)
    return space.clip(inside - (x - inside))
