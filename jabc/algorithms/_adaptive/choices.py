"""How a swarm searches categorical parameters (`jabc.Choice`), whose options have no order.

A Gaussian step means nothing among unordered options. So the swarm's centre holds one option of
each choice. In every step a few bees redraw a choice at random, and the centre then takes the
options of the step's best bee. That is a (1, λ) search inside the swarm's search.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jabc._numerics import random
from jabc.algorithms._adaptive.box_transform import BoxTransform
from jabc.algorithms._adaptive.design import Design
from jabc.algorithms._adaptive.flight import Flight
from jabc.algorithms._base import State


class Choices(NamedTuple):
    """Which coordinates are choices, and the options that the swarm holds for them."""

    options: Array  # each coordinate's number of options; 0 unless it is a choice
    chosen: Array  # the options of the last step's best point
    unchanged: Array  # the number of steps for which `chosen` has stayed the same

    @classmethod
    def of(cls, options: Array, state: State) -> "Choices":
        return cls(options, jnp.zeros_like(state.best), jnp.int32(0))

    @property
    def unordered(self) -> Array:
        return self.options > 0

    def redrawing(self, count: int, design: Design) -> Array:
        """A mask of the bees that redraw. Their share grows with the share of choices."""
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
        """Record the options of `winner`, the best point of a step."""
        chosen = jnp.where(self.unordered, jnp.round(winner), 0)
        unchanged = jnp.where((chosen == self.chosen).all(), self.unchanged + 1, 0)
        return Choices(self.options, chosen, unchanged)

    def judged(
        self, flight: Flight, values: Array, state: State, design: Design
    ) -> tuple[Flight, Array]:
        """Move the swarm's centre to the `chosen` options, and mask the values that end a flight.

        A flight ends when its bees' values agree, but it must first have tried every single change
        of an option a few times in vain. Until then, the bees that redraw count as infinite, so
        that the values cannot agree. From then on, only the bees that kept their options count.
        """
        swarm, redrawing = flight.swarm, self.redrawing(len(values), design)
        chosen = BoxTransform(state.space, state.dtype).from_box(self.chosen)
        swarm = swarm._replace(centre=jnp.where(self.unordered, chosen, swarm.centre))
        tries = jnp.minimum(self.unchanged, flight.age).astype(state.dtype) * redrawing.sum()
        exhausted = tries >= design.redraw_rounds * self.options.sum()
        stand_in = jnp.where(exhausted, values.min(), jnp.inf)
        return flight._replace(swarm=swarm), jnp.where(redrawing, stand_in, values)
