"""The two ways in which a surveying bee descends from its seed: as a swarm, or by L-BFGS.

Both take one step's rows at each `tell`, and give up once they cannot beat the catalogue's bar.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jabc._jax.vmap_control import choose
from jabc._numerics import differences
from jabc._numerics.lbfgs import LBFGS, Walker
from jabc._numerics.region import Region
from jabc.algorithms._adaptive.box_transform import BoxTransform
from jabc.algorithms._adaptive.design import Design
from jabc.algorithms._adaptive.flight import Flight, Launch
from jabc.algorithms._adaptive.swarm import Bees, normal
from jabc.algorithms._base import State, first_least
from jabc.algorithms._memetic.descent import probe_at

_LEAST_RADIUS, _MOST_RADIUS = 0.1, 0.5  # of a swarm, as shares of the room around its seed
_PATIENCE_PER_DIM = 1.0
_LEAST_AGE, _HOPE_IN_SPREADS = 5, 20  # A swarm may yet gain this many times its values' spread.
_STUCK_GENERATIONS = 15  # with no gain, and one more for each dimension
_LOOKS_PER_DIM = 40  # the most evaluations that a swarm's try spends on finding its seed
_HOPE = 1000  # L-BFGS may yet gain this many times what it predicts.
_MOST_STEPS_PER_DIM = 200


class Progress(NamedTuple):
    """Where a descent has got to."""

    x: Array
    value: Array
    converged: Array
    hopeless: Array


class Swarming(NamedTuple):
    flight: Flight
    x: Array  # its best feasible point
    value: Array


class SwarmDescent(NamedTuple):
    """A flight of the default algorithm's swarm."""

    rows: int
    design: Design

    def most_looks(self, dim: int) -> float:
        return _LOOKS_PER_DIM * dim / self.rows

    def start(self, state: State, seed: Array, room: Array, limits: int, u: Array) -> Swarming:
        """`room` is the distance to the nearest known minimum, and `u` has two uniform numbers."""
        dim, worst = state.space.dim, jnp.full_like(state.best_fun, jnp.inf)
        radius = room / dim**0.5 * _LEAST_RADIUS * (_MOST_RADIUS / _LEAST_RADIUS) ** u[0]
        # A patient swarm averages out the ripples of a wide basin.
        patience = max(1, _PATIENCE_PER_DIM * dim / 2) ** u[1]
        prices = jnp.zeros(limits, worst.dtype)
        return Swarming(self._launched(state, seed, radius, patience, prices), seed, worst)

    def ask(self, state: State, walker: Swarming, u: Array) -> Array:
        points = walker.flight.swarm.points(self._bees(walker, u))
        return BoxTransform(state.space, state.dtype).to_box(points)

    def tell(
        self, state: State, walker: Swarming, x: Array, values: Array, u: Array, bar: Array
    ) -> tuple[Swarming, Progress]:
        bees, patience = self._bees(walker, u), walker.flight.patience
        flight, ranked = walker.flight.flown(state, bees, values, patience, self.design)
        if state.measured is not None:
            values = jnp.where(state.measured[1].sum(1) > 0, jnp.inf, values)
        least, i = first_least(values)
        best, value = choose(least < walker.value, (x[i], least), (walker.x, walker.value))

        spread, size = ranked.max() - ranked.min(), abs(bees.steps).max()
        level = spread <= jnp.finfo(spread.dtype).eps ** 0.85 * abs(ranked.min())
        converged = (level & (spread < jnp.inf)) | (size < jnp.finfo(x.dtype).eps ** (2 / 3))
        behind = flight.record - bar > _HOPE_IN_SPREADS * spread
        hopeless = (flight.age > _LEAST_AGE * patience) & (behind | (flight.record == jnp.inf))
        # A swarm that has lost its best point, or has settled above it, goes back to it, narrower.
        stuck = flight.idle > patience * (_STUCK_GENERATIONS + len(best))
        strayed = converged & (least - value > 100 * spread + 1e-6 * abs(value)) & (least < jnp.inf)
        again = self._launched(state, best, flight.radius / 10, 1, flight.prices)
        flight = choose(stuck | strayed, again, flight)
        return Swarming(flight, best, value), Progress(best, value, converged & ~strayed, hopeless)

    def _launched(
        self, state: State, x: Array, radius: Array, patience: Array | int, prices: Array
    ) -> Flight:
        centre = BoxTransform(state.space, state.dtype).from_box(x)
        return Flight.launched(
            state, centre, Launch(0, radius, False, patience), prices, self.design
        )

    def _bees(self, walker: Swarming, u: Array) -> Bees:
        z = normal(u[: self.rows // 2, 2:])
        return Bees(z, walker.flight.swarm.steps(z))


class Sloping(NamedTuple):
    walker: Walker
    first_step: Array
    steps: Array


class GradientDescent(NamedTuple):
    """MemeticABC's L-BFGS. With more than one row, those are a stencil for differences."""

    rows: int
    lbfgs: LBFGS

    def most_looks(self, dim: int) -> float:
        return 1

    def start(self, state: State, seed: Array, room: Array, limits: int, u: Array) -> Sloping:
        region, worst = Region(state.space, None), jnp.full_like(state.best_fun, jnp.inf)
        walker = self.lbfgs.start(region, probe_at(seed, worst, jnp.zeros_like(region.half_widths)))
        return Sloping(walker, _LEAST_RADIUS * room, jnp.int32(0))

    def ask(self, state: State, walker: Sloping, u: Array) -> Array:
        region, lowest = Region(state.space, None), walker.walker.lowest
        x = self.lbfgs.ask(region, walker.walker)
        return x[None] if self.rows == 1 else differences.stencil(region, x, lowest.level)

    def tell(
        self, state: State, walker: Sloping, x: Array, values: Array, u: Array, bar: Array
    ) -> tuple[Sloping, Progress]:
        region = Region(state.space, None)
        gradient = state.gradients[0] if self.rows == 1 else differences.gradient(x, values)
        probe = probe_at(x[0], values[0], gradient.astype(state.dtype))
        lbfgs = self.lbfgs._replace(first_step=walker.first_step)
        after, stuck = lbfgs.tell(region, walker.walker, probe)
        value, converged = after.lowest.level, stuck | after.has_arrived(region)
        hopeless = after.trusted & (_HOPE * after.gain < value - bar)
        hopeless |= walker.steps > _MOST_STEPS_PER_DIM * state.space.dim
        progress = Progress(after.lowest.x, value, converged, hopeless)
        return Sloping(after, walker.first_step, walker.steps + 1), progress
