"""One bee's try: a look at where its move leads, then a descent for as long as that may pay."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jabc._jax.vmap_control import choose
from jabc._numerics.lbfgs import LBFGS, Probe, Walker, dot
from jabc._numerics.region import Region
from jabc.algorithms._base import State, first_least, tolerance
from jabc.algorithms._memetic.sources import Landing, Source

SCOUTS_STEP = 0.2  # a scout's first step downhill, in half widths
_FIRST_STEP = 0.1  # any other bee's, as a share of its move
_LEAST_STEPS = 4  # before L-BFGS's prediction means anything
_HOPE = 5000  # A descent may yet gain this many times what L-BFGS predicts.
_EDGE_TRIES = 4
_BACK = 0.15  # A bee this near its source, as a share of its move, is on its way back.
_SAME_LEVEL = 0.01  # of the source's gap


class DescendingBee(NamedTuple):
    home: Array  # the source that it is working on
    scouting: Array
    kicked: Array
    looking: Array  # whether its next rows are moves, and not a step of its descent
    start: Array  # the best of those moves
    start_value: Array
    walker: Walker

    @classmethod
    def idle(cls, state: State, lbfgs: LBFGS) -> "DescendingBee":
        x, worst, yes = state.space.lower, jnp.full_like(state.best_fun, jnp.inf), jnp.bool(True)
        walker = _walker_at(Region(state.space, None), lbfgs, x, worst)
        return cls(jnp.int32(0), yes, ~yes, yes, x, worst, walker)

    @property
    def known_value(self) -> Array:
        """The lowest value of this try."""
        return jnp.minimum(self.start_value, self.walker.lowest.level)

    def after_look(self, region: Region, lbfgs: LBFGS, x: Array, values: Array) -> "DescendingBee":
        """Ready to descend from the best of these points and any that it has looked at before."""
        value, i = first_least(values)
        before = self.start, self.start_value
        start, value = choose(value <= self.start_value, (x[i], value), before)
        walker = _walker_at(region, lbfgs, start, value)
        return self._replace(start=start, start_value=value, walker=walker)

    def after_step(
        self, region: Region, lbfgs: LBFGS, source: Source, probe: Probe, tol: Array | None
    ) -> tuple["DescendingBee", Landing]:
        move = _distance(region, self.start, source.x)
        first_step = jnp.where(self.scouting, SCOUTS_STEP, _FIRST_STEP * move)
        walker, stuck = lbfgs._replace(first_step=first_step).tell(region, self.walker, probe)
        line, x, value = walker.line, walker.lowest.x, walker.lowest.level

        gain = -dot(line.origin.gradient, line.direction) / 2
        trusted = (line.memory.points > _LEAST_STEPS) & (line.tries == 0)
        slight = jnp.finfo(value.dtype).eps * abs(value)
        if tol is not None:
            slight = jnp.maximum(slight, tolerance(tol, value) / _HOPE**2)
        still = (abs(line.direction) <= jnp.finfo(x.dtype).eps * region.half_widths).all()
        # Still going down where the values end: the slope cannot show the way along such an edge.
        at_edge = (probe.level == jnp.inf) & (line.short > 0) & (line.tries >= _EDGE_TRIES)
        arrived = stuck | still | at_edge | (trusted & (gain <= slight))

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
    """With no slope where the gradient is not finite, so that the other coordinates go on."""
    return Probe(x, value, jnp.where(jnp.isfinite(gradient), gradient, 0), jnp.zeros(0))


def _walker_at(region: Region, lbfgs: LBFGS, x: Array, value: Array) -> Walker:
    return lbfgs.start(region, probe_at(x, value, jnp.zeros_like(region.half_widths)))


def _distance(region: Region, a: Array, b: Array) -> Array:
    between = (a - b) / region.half_widths
    return jnp.sqrt(dot(between, between))
