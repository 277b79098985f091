"""How a swarm searches choices, whose options have no order and so no slope.

The swarm's centre holds one option of each. A few bees of every step redraw a choice, and the
centre then takes the options of the step's best bee. That is a (1, λ) search inside the swarm's.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jabc._numerics import random
from jabc.algorithms._adaptive.box_transform import Chart
from jabc.algorithms._adaptive.design import Design
from jabc.algorithms._adaptive.flight import Flight
from jabc.algorithms._base import State


class Choices(NamedTuple):
    options: Array  # for each coordinate, how many it has; 0 unless it is a choice's
    chosen: Array  # by the last step's best point
    unchanged: Array  # the steps for which those have stayed the same

    @classmethod
    def of(cls, options: Array, state: State) -> "Choices":
        return cls(options, jnp.zeros_like(state.best), jnp.int32(0))

    @property
    def unordered(self) -> Array:
        return self.options > 0

    def redrawing(self, count: int, design: Design) -> Array:
        """The bees that redraw: more of them where more coordinates are choices, but never all."""
        share = jnp.clip(self.unordered.mean(), design.least_redrawing, design.most_redrawing)
        share = jnp.where(self.unordered.all(), 1, share)
        return jnp.arange(count) >= jnp.maximum(count * (1 - share), 1)

    def drawn(self, swarmed: Array, centre: Array, u: Array, design: Design) -> Array:
        """The swarm's points with the centre's options, or redrawn ones. `u` has three rows."""
        (count, dim), unordered = swarmed.shape, self.unordered[None]
        options = jnp.maximum(self.options, 1)[None].astype(swarmed.dtype)
        held = jnp.clip(jnp.round(centre)[None], 0, options - 1)
        other = (held + 1 + jnp.floor(random.spread(u[0], dim) * (options - 1))) % options
        # One choice always changes, and each of the others now and then.
        luck = jnp.where(unordered, random.spread(u[1], dim) ** (1 / options), -1)
        changes = luck == luck.max(1, keepdims=True)
        changes |= random.spread(u[2], dim) * self.unordered.sum() < design.further_redraws
        changes &= self.redrawing(count, design)[:, None]
        return jnp.where(unordered, jnp.where(changes, other, held).astype(swarmed.dtype), swarmed)

    def after(self, winner: Array) -> "Choices":
        """With the options of a step's best point."""
        chosen = jnp.where(self.unordered, jnp.round(winner), 0)
        unchanged = jnp.where((chosen == self.chosen).all(), self.unchanged + 1, 0)
        return Choices(self.options, chosen, unchanged)

    def judged(
        self, flight: Flight, values: Array, state: State, design: Design
    ) -> tuple[Flight, Array]:
        """The flight with the `chosen` options, and the values that show whether it has narrowed.

        It has not, until every single change has been tried a few times in vain. From then on, only
        the bees that kept their options count.
        """
        swarm, redrawing = flight.swarm, self.redrawing(len(values), design)
        chosen = Chart(state.space, state.dtype).from_box(self.chosen)
        swarm = swarm._replace(centre=jnp.where(self.unordered, chosen, swarm.centre))
        tries = jnp.minimum(self.unchanged, flight.age).astype(state.dtype) * redrawing.sum()
        exhausted = tries >= design.redraw_rounds * self.options.sum()
        stand_in = jnp.where(exhausted, values.min(), jnp.inf)
        return flight._replace(swarm=swarm), jnp.where(redrawing, stand_in, values)
