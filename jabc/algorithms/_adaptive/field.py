"""The foragers' population of food sources, which is called the field.

As in L-SRTDE, it has two pools: the latest successful candidates, and the best ones. As in L-SHADE,
the population shrinks as its stage goes on. Compiled arrays cannot shrink, so the field keeps its
size and fewer of its layers are used.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc.algorithms._adaptive.design import Design


class ForageMode(NamedTuple):
    """How the bees forage at this step."""

    alone: Array  # whether they forage alone (stage 2), or else together (stage 3)
    depth: Array  # the layers in use, in each half of the field
    filling: Array  # whether scouts are still placing the sources


class Field(NamedTuple):
    """The sources in two halves: first the latest finds, and then the best ones.

    Each half has layers of one source for each bee, so a source's *place* in its half is
    layer·bees + bee. A bee writes only to its own column, so two writes never collide.
    """

    points: Array  # (2·layers·bees, D)
    values: Array
    turn: Array  # for each bee, the layer that its next find replaces
    failures: Array  # for each bee that forages alone, its tries since the last gain
    success: Array  # the recent share of tries that improved on their source
    crossover: Array  # the share of the coordinates that a try moves
    gains: tuple[Array, Array]  # recent improvements, weighted by that share and by its square

    @classmethod
    def of(cls, points: Array, layers: int, dtype: np.dtype, design: Design) -> "Field":
        """A field with these points in every layer, and values of `dtype` yet to be found."""
        zeros, one = jnp.zeros(len(points), np.int32), jnp.ones((), dtype)
        return cls(
            points=jnp.tile(points, (2 * layers, 1)),
            values=jnp.full(2 * layers * len(points), jnp.inf, dtype),
            turn=zeros,
            failures=zeros,
            success=design.first_success * one,
            crossover=design.first_crossover * one,
            gains=(0 * one, 0 * one),
        )

    @property
    def bee_count(self) -> int:
        """The number of bees, and so of columns."""
        return len(self.turn)

    @property
    def layers(self) -> int:
        """The layers in each half, whether in use or not."""
        return self.best_half // self.bee_count

    @property
    def best_half(self) -> int:
        """The place at which the best sources begin."""
        return len(self.values) // 2

    def renewed(self, new_stage: Array, design: Design) -> "Field":
        """At a `new_stage`, the field with its counts and rates reset. Scouts will refill it."""
        return self._replace(
            turn=jnp.where(new_stage, 0, self.turn),
            failures=jnp.where(new_stage, 0, self.failures),
            success=jnp.where(new_stage, design.first_success, self.success),
            crossover=jnp.where(new_stage, design.first_crossover, self.crossover),
            gains=jax.tree.map(lambda gain: jnp.where(new_stage, 0, gain), self.gains),
        )
