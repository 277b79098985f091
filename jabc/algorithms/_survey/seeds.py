"""Where a try looks for its seed: anywhere, or near a known minimum.

Minima are often alike in most coordinates. So besides the moves of basin hopping, a look may take
some coordinates from one known minimum and the rest from another.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc.algorithms._catalogue import Catalogue
from jabc.algorithms._memetic import moves
from jabc.algorithms._memetic.sources import Source
from jabc.algorithms._survey.terrain import Terrain

_SCOUTS, _CROSSES = 0.4, 0.15  # their shares of the tries; the rest make a move
_LEAST_REACH, _MOST_REACH = 0.03, 0.5  # of a kick, in half widths
_TABOO = 0.6  # A seed keeps up to this share of the way from a known minimum to its neighbour.
PLAN_DRAWS = 8


class Sortie(NamedTuple):
    """The uniform numbers that all the looks of one try share."""

    role: Array
    home: Array
    reach: Array
    taboo: Array
    length: Array  # decides how many looks it takes
    move: moves.Plan

    @classmethod
    def of(cls, u: Array) -> "Sortie":
        return cls(u[0], u[1], u[2], u[3], u[4], moves.Plan(*u[5:PLAN_DRAWS]))

    def scouting(self, known: Catalogue) -> Array:
        return (self.role < _SCOUTS) | ~known.used.any()

    def look(self, terrain: Terrain, known: Catalogue, u: Array) -> Array:
        """A point to look at, from D + 2 uniform numbers."""
        space, each = terrain.region.space, u[2:]
        home, other = (known.x[known.any_row(luck)] for luck in (self.home, u[0]))
        reach = _LEAST_REACH * (_MOST_REACH / _LEAST_REACH) ** self.reach
        source = Source(home, reach, reach, reach, reach, other)
        moved = moves.moved(terrain.region, source, self.move, u[1:])
        crossing = (self.role > 1 - _CROSSES) & (known.used.sum() > 1)
        near = jnp.where(crossing, jnp.where(each < 0.5, home, other), moved)
        return jnp.where(self.scouting(known), space.from_unit(each), space.clip(near))

    def is_taboo(self, terrain: Terrain, known: Catalogue, x: Array) -> Array:
        """Whether x is so near a known minimum that it probably belongs to that."""
        distance, row = terrain.nearest(x, known)
        others = terrain.distances(known.x[row], known)
        others = jnp.where(np.arange(len(others), dtype=np.int32) == row, 1, others)
        return distance <= _TABOO * self.taboo * others.min()
