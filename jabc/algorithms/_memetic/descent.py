"""One bee's try: it evaluates a random move, and then descends from there by L-BFGS.

Most tries fail, so most of the budget would go on converging to minima that are thrown away. A
descent therefore ends early if it is heading back to its source, or if the gain that L-BFGS
predicts is far too small to beat the source.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jabc._jax.vmap_control import choose
from jabc._numerics.descent import Probe, dot
from jabc._numerics.lbfgs import LBFGS, Walker
from jabc._numerics.region import Region
from jabc.algorithms._base import State, first_least, tolerance
from jabc.algorithms._memetic.sources import Landing, Source

SCOUTS_STEP = 0.2  # a scout's first step downhill, in half widths
_FIRST_STEP = 0.1  # any other bee's first step, as a share of the length of its move
_HOPE = 5000  # A descent may yet gain this many times what L-BFGS predicts.
_BACK = 0.15  # A bee this near its source, as a share of its move, is on its way back.
_SAME_LEVEL = 0.01  # values within this share of `Source.gap` count as the source's value


class DescendingBee(NamedTuple):
    """The state of one bee's try."""

    home: Array  # the source that it is working on
    scouting: Array  # whether the try began at a random point, and will replace the source
    kicked: Array  # whether its move was a kick, whose outcome adapts `Source.reach`
    looking: Array  # whether its next rows are moves, and not a step of its descent
    start: Array  # the best of those moves
    start_value: Array
    walker: Walker

    @classmethod
    def idle(cls, state: State, lbfgs: LBFGS) -> "DescendingBee":
        """A bee before its first try, which will be as a scout."""
        x, worst, yes = state.space.lower, jnp.full_like(state.best_fun, jnp.inf), jnp.bool(True)
        walker = _walker_at(Region(state.space, None), lbfgs, x, worst)
        return cls(jnp.int32(0), yes, ~yes, yes, x, worst, walker)

    @property
    def known_value(self) -> Array:
        """The lowest value of this try."""
        return jnp.minimum(self.start_value, self.walker.lowest.level)

    def after_look(self, region: Region, lbfgs: LBFGS, x: Array, values: Array) -> "DescendingBee":
        """Start the descent from the best of these points, or from a better one seen before."""
        value, i = first_least(values)
        before = self.start, self.start_value
        start, value = choose(value <= self.start_value, (x[i], value), before)
        walker = _walker_at(region, lbfgs, start, value)
        return self._replace(start=start, start_value=value, walker=walker)

    def after_step(
        self, region: Region, lbfgs: LBFGS, source: Source, probe: Probe, tol: Array | None
    ) -> tuple["DescendingBee", Landing]:
        """Give L-BFGS one evaluation. The `Landing` says whether the descent has ended."""
        move = _distance(region, self.start, source.x)
        first_step = jnp.where(self.scouting, SCOUTS_STEP, _FIRST_STEP * move)
        walker, stuck = lbfgs._replace(first_step=first_step).tell(region, self.walker, probe)
        x, value = walker.lowest.x, walker.lowest.level
        gain, trusted = walker.gain, walker.trusted
        slight = 0 if tol is None else tolerance(tol, value) / _HOPE**2
        # The gradient cannot show the way along an edge.
        arrived = stuck | walker.has_arrived(region, slight) | walker.is_at_an_edge(probe)

        above = jnp.where(self.scouting, -jnp.inf, value - source.value)
        hopeless = trusted & (_HOPE * gain < above)
        # A copy of the source, such as its mirror image, is known only by its value.
        level = trusted & (jnp.maximum(gain, above / 3) < _SAME_LEVEL * source.gap)
        returned = (above >= 0) & (level | (_distance(region, x, source.x) <= _BACK * move))

        ended = ~self.looking & (arrived | hopeless | returned)
        landing = Landing(
            ended, x, value, self.start, self.start_value, returned, self.scouting, self.kicked
        )
        return self._replace(walker=walker), landing


def probe_at(x: Array, value: Array, gradient: Array) -> Probe:
    """An evaluation for L-BFGS. Slopes that are not finite become zero, so the others go on."""
    return Probe(x, value, jnp.where(jnp.isfinite(gradient), gradient, 0), jnp.zeros(0))


def _walker_at(region: Region, lbfgs: LBFGS, x: Array, value: Array) -> Walker:
    return lbfgs.start(region, probe_at(x, value, jnp.zeros_like(region.half_widths)))


def _distance(region: Region, a: Array, b: Array) -> Array:
    between = (a - b) / region.half_widths
    return jnp.sqrt(dot(between, between))
