"""The probes by which a bee inspects a point, and what it concludes from their values.

Some lie on the way to a known minimum, and show whether a hill separates the two. Others lie around
the point, in mirrored pairs. At a minimum the near ones are all higher. A very flat minimum, whose
near probes are level with it, differs from a plateau in that the far ones are all higher.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc.algorithms._adaptive.swarm import normal
from jabc.algorithms._catalogue import margin
from jabc.algorithms._fitting.landings import SKETCH_SIZE
from jabc.algorithms._survey.terrain import Terrain

# A shallow minimum beside a deep one has its hill close by, so two probes lie near the ends.
_SHARES = (0.5, 0.25, 0.75, 0.02, 0.98)
PAIRS = 3
ON_THE_WAY = len(_SHARES)
# The point itself comes next, then the near probes, and then the far ones.
ITSELF, BESIDE, _FAR = ON_THE_WAY, ON_THE_WAY + 1, ON_THE_WAY + 1 + 2 * PAIRS
PROBES = _FAR + 2 * PAIRS
_FAR_RADIUS = 0.05
# A minimum on a bound is seldom met exactly, so a probe that the bound stops may still move this
# share of the near radius.
_STOPPED = 0.01


def near_radius(dtype: np.dtype) -> float:
    """In half widths. A smooth minimum is known far better than this, even from its values."""
    return float(jnp.finfo(dtype).eps) ** 0.3


class Inspection(NamedTuple):
    x: Array
    value: Array
    known: Array  # the minimum to compare it with
    known_value: Array  # infinite if there is none
    values: Array  # at the probes; NaN until they are evaluated, and where a bound stops one
    marks: Array  # of the key at the point itself, and at the probe beside it

    @classmethod
    def of(cls, x: Array, value: Array) -> "Inspection":
        unknown = jnp.full(PROBES, jnp.nan, value.dtype)
        return cls(x, value, x, value + jnp.inf, unknown, jnp.zeros((2, SKETCH_SIZE), value.dtype))

    def probe(self, terrain: Terrain, number: Array, u: Array) -> Array:
        """The point of this probe. `u` has D uniform numbers for each of the pairs."""
        around = (number - BESIDE).clip(0)
        direction = normal(u[around // 2 % PAIRS])
        radius = jnp.where(number < _FAR, near_radius(self.x.dtype), _FAR_RADIUS)
        radius = jnp.where(around % 2 == 0, radius, -radius) * (number > ITSELF)
        step = radius * direction / jnp.linalg.norm(direction) * terrain.region.half_widths
        share = jnp.asarray(_SHARES, step.dtype)[number.clip(max=ON_THE_WAY - 1)]
        step = jnp.where(number < ON_THE_WAY, share * terrain.way(self.x, self.known), step)
        return terrain.inside(self.x + step).astype(self.x.dtype)

    def after(
        self, terrain: Terrain, numbers: Array, x: Array, values: Array, marks: Array
    ) -> "Inspection":
        """With the values and the marks at these probes. Numbers past the last are ignored."""
        moved = abs((x - self.x[None]) / terrain.region.half_widths[None]).max(1)
        stopped = (numbers > ITSELF) & (moved <= _STOPPED * near_radius(self.x.dtype))
        values = self.values.at[numbers].set(jnp.where(stopped, jnp.nan, values), mode="drop")
        places = jnp.where(numbers >= ITSELF, numbers - ITSELF, 2)
        return self._replace(values=values, marks=self.marks.at[places].set(marks, mode="drop"))

    @property
    def same_basin(self) -> Array:
        """Whether no hill lies between the point and the known minimum."""
        top = jnp.maximum(self.value, self.known_value)
        return (top < jnp.inf) & (self.values[:ON_THE_WAY] <= top + margin(top)).all()

    @property
    def is_minimum(self) -> Array:
        near, far = self.values[BESIDE:_FAR], self.values[_FAR:]
        level = self.value + 4 * jnp.finfo(self.value.dtype).eps * abs(self.value)
        rises = ~(near <= level).any() | ~(far <= level).any()
        return rises & ~(near < self.value - margin(self.value)).any()

    @property
    def key_radius(self) -> Array:
        """How far the key may be from another's that agrees: as far as it moves at a near probe."""
        rounding = margin(jnp.linalg.norm(self.marks[0]))
        return jnp.linalg.norm(self.marks[1] - self.marks[0]) + rounding
