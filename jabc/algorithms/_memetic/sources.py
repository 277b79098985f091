"""The colony's food sources, each a local minimum, and how a landing updates one.

Besides its point, a source learns how large a kick must be to leave its basin, and how far above it
the neighbouring minima lie. The moves use the first, and the rules that end a descent early use the
second.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jabc._jax.vmap_control import choose
from jabc.algorithms._base import State

_FIRST_REACH = 0.25  # in half widths
# The reach grows after a kick that comes back to its source, and shrinks after one that finds a
# worse minimum. These factors balance when a third of the failed kicks come back.
_WIDER, _NARROWER = 1.22, 0.905
_GAP_GROWTH = 1.2


class Landing(NamedTuple):
    """Where a bee's descent has got to. It counts once it has `ended`."""

    ended: Array
    x: Array
    value: Array
    start: Array  # the point that it descended from
    start_value: Array
    returned: Array  # whether it was on its way back to its source
    scouted: Array
    kicked: Array


class Source(NamedTuple):
    """A local minimum, and what its bees have learned about its surroundings."""

    x: Array
    value: Array
    failures: Array  # the tries since its value last improved
    reach: Array  # the typical size of a kick, in half widths of the box
    gap: Array  # how far above it the better of its neighbours lie; zero until one is known
    neighbour: Array  # the latest other minimum that its bees found

    @classmethod
    def empty(cls, state: State) -> "Source":
        x, worst = state.space.lower, jnp.full_like(state.best_fun, jnp.inf)
        reach = jnp.asarray(_FIRST_REACH, state.dtype)
        return cls(x, worst, jnp.int32(0), reach, jnp.zeros_like(worst), x)

    def after(self, state: State, landing: Landing) -> "Source":
        """The source after a landing. It keeps the better point, but a scout's replaces it."""
        above = landing.value - self.value
        rounding = jnp.finfo(above.dtype).eps ** (2 / 3) * abs(self.value)
        won = above < -rounding
        same = ~won & (landing.returned | (above <= rounding))
        worse = ~won & ~same & jnp.isfinite(above)

        # A tie moves it too, so that it drifts across a plateau.
        x, value = choose(above <= 0, (landing.x, landing.value), (self.x, self.value))
        reach = jnp.minimum(self.reach * jnp.where(same, _WIDER, _NARROWER), 1)
        # The gap falls fast and rises slowly, so it follows the lowest of the neighbours.
        nearer = jnp.sqrt(self.gap) * jnp.sqrt(abs(above))
        gap = jnp.where(above < self.gap, nearer, _GAP_GROWTH * self.gap)
        tried = Source(
            x,
            value,
            jnp.where(won, 0, self.failures + 1),
            jnp.where(landing.kicked & ~won, reach, self.reach),
            jnp.where(worse, jnp.where(self.gap > 0, gap, above), self.gap),
            jnp.where(same, self.neighbour, jnp.where(won, self.x, landing.x)),
        )
        new = self.empty(state)._replace(x=landing.x, value=landing.value, neighbour=landing.start)
        return choose(landing.ended, choose(landing.scouted, new, tried), self)
