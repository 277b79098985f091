"""The plan of a try: which coordinates it draws at random, and at how many points it looks.

While all landings agree, every try is a scout, whose landing is independent evidence. After that,
most start from a known fit and redraw a few coordinates, which mends one wrong term of a model far
sooner than a scout would.

A period has hundreds of narrow minima, and a descent lands in the right one too seldom. So along a
coordinate from which descents fail to come back, a try *forages*: it looks at many points, and
judges each by the value that a step from it would reach. That step fits amplitudes and phases
afresh, so the looks amount to a periodogram.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._jax.vmap_control import choose
from jabc._space.space import Space
from jabc.algorithms._base import first_least
from jabc.algorithms._fitting.landings import Fit, Tally

# The scouts' share of the tries has halved once this many landings have disagreed.
_TOLERATED, _LEAST_SCOUTS = 6, 0.25
# The employed bee's share of the other tries; the rest are onlookers. After so many landings nearly
# as good as the best, that one is often a trap, and the share is the second.
_EMPLOYED, _EMPLOYED_IN_A_CROWD, _CROWD = 0.6, 0.9, 20
_REDRAWN = 0.25  # the share of the coordinates that a try with one look redraws
# The looks grow with the landings that disagree for each that comes back. They are at most a few
# for each minimum that the coordinate may have.
_LOOKS_PER_DISSENT, _LOOKS_PER_MINIMUM, MOST_LOOKS = 2, 2, 128
# A look redraws about this many other coordinates, but seldom one with over so many minima.
_ALSO_REDRAWN, _MANY_MINIMA = 4, 20
_SHRUNKEN, _SMALLEST = 0.3, 1e-3  # the share of starts that are drawn towards zero, and how far


class TryPlan(NamedTuple):
    home: Array  # The coordinates that are not redrawn come from here.
    chances: Array  # of each coordinate to be redrawn, at each look
    looks: Array

    @classmethod
    def at(cls, x: Array, chances: Array) -> "TryPlan":
        return cls(x, chances, jnp.int32(1))

    @classmethod
    def near(cls, x: Array, best: Fit) -> "TryPlan":
        """A try that may mend the minimum at x, and mostly keeps to its narrow valleys."""
        return cls.at(x, _also_redrawn(best.narrowness))

    @classmethod
    def drawn(cls, tally: Tally, source: Array, u: Array) -> "TryPlan":
        """The next try's plan, from D + 2 uniform numbers."""
        best, (role, luck), lots, dim = tally.best, u[:2], u[2:], len(source)
        returns = 1 + tally.returns.astype(u.dtype)
        minima = best.narrowness  # A coordinate may have about so many.
        _, focus = first_least(lots * returns / jnp.sqrt(1 + minima))
        dissent, crowd = tally.dissent.astype(u.dtype), tally.crowd.astype(u.dtype)
        looks = _LOOKS_PER_DISSENT * dissent / returns[focus]
        looks = jnp.minimum(looks, _LOOKS_PER_MINIMUM * minima[focus])
        # The best of a crowd may be far wider than the true minimum, so its width is no guide.
        looks = jnp.maximum(looks, crowd * (minima[focus] == minima.max())).clip(1, MOST_LOOKS)
        chances = jnp.where(looks < 2, _REDRAWN, _also_redrawn(minima))
        chances = jnp.where(np.arange(dim, dtype=np.int32) == focus, 1, chances)
        scouts = jnp.maximum(_LEAST_SCOUTS, _TOLERATED / (_TOLERATED + dissent))
        employed = jnp.where(crowd < _CROWD, _EMPLOYED, _EMPLOYED_IN_A_CROWD)
        home = jnp.where(role < scouts + employed * (1 - scouts), source, best.x)
        plan = cls(home, chances, looks.astype(np.int32))
        plan = choose(role > scouts, plan, cls.at(home, jnp.ones_like(lots)))
        # A slow descent to the best fit goes on in turns, so that it cannot hold up the search.
        return choose(~best.arrived & (luck < 0.5), cls.at(best.x, jnp.zeros_like(lots)), plan)

    @property
    def scouting(self) -> Array:
        return (self.chances >= 1).all()

    def look(self, space: Space, disputed: Array, u: Array) -> Array:
        """A point to look at, from 3·D + 1 uniform numbers."""
        luck, (places, picks, sizes) = u[0], jnp.split(u[1:], 3)
        anywhere = space.from_unit(places)
        # A bound is often decades too generous, so a hard fit also tries far smaller numbers.
        smaller = space.clip(anywhere * _SMALLEST**sizes)
        anywhere = jnp.where(disputed & (self.looks == 1) & (luck < _SHRUNKEN), smaller, anywhere)
        return jnp.where(picks < self.chances, anywhere, self.home)


def _also_redrawn(minima: Array) -> Array:
    """Each coordinate's chance to be redrawn, in a look along another."""
    return _ALSO_REDRAWN / (len(minima) + 1) / (1 + minima / _MANY_MINIMA)
