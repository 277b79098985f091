"""One flight of a swarm: a run of the evolution strategy, from a restart until it ends.

`swarm.py` has the update of the distribution. This file ranks the bees for that update, with
penalties for constraints and for leaving the box, and has the criteria that end the run.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jabc.algorithms._adaptive import swarm as swarming
from jabc.algorithms._adaptive.box_transform import BoxTransform
from jabc.algorithms._adaptive.design import Design
from jabc.algorithms._adaptive.prices import priced
from jabc.algorithms._adaptive.swarm import Bees, Swarm
from jabc.algorithms._base import State
from jabc.algorithms._searcher import Measured


class Launch(NamedTuple):
    """How a swarm starts. `Flight` explains the last three fields."""

    offset: Array | float  # of its centre from the best point, in unbounded coordinates
    radius: Array | float
    homing: Array | bool
    patience: Array | float


class Flight(NamedTuple):
    """A swarm, and what decides when it ends."""

    swarm: Swarm
    best: Array  # the best point at its launch, in unbounded coordinates
    radius: Array  # at its launch
    homing: Array  # whether it halves its radius at each step, until it improves on the best point
    patience: Array  # the steps that make one generation
    record: Array  # the best value that this swarm has found
    age: Array  # in steps
    idle: Array  # the steps since its record improved
    prices: Array  # the penalty for a unit of each constraint's violation; zero at first

    @classmethod
    def launched(
        cls, state: State, best: Array, launch: Launch, prices: Array, design: Design
    ) -> "Flight":
        """A new flight near `best`, with a price of zero for each one of `prices`."""
        zero = jnp.zeros((), state.dtype)
        radius = zero + launch.radius
        return cls(
            swarm=Swarm.around(best + launch.offset, radius, design),
            best=best,
            radius=radius,
            homing=jnp.asarray(launch.homing),
            patience=zero + launch.patience,
            record=jnp.full_like(state.best_fun, jnp.inf),
            age=zero,
            idle=zero,
            prices=jnp.zeros_like(prices),
        )

    def flown(
        self, state: State, bees: Bees, values: Array, patience: Array, design: Design
    ) -> tuple["Flight", Array]:
        """Update the swarm from a step's values. Also returns those values with any penalties."""
        count, dim = len(values), state.space.dim
        # Homing stops once a bee is as good as the best point. The points of x0 do not count.
        had_starts = state.nfev < len(state.starts) + count
        homing = self.homing & ((values.min() > state.best_fun) | had_starts)

        flight = self
        if state.measured is not None:
            flight, values = self.priced(state.measured, 1 / (dim * patience), design)

        # A bee beyond the box's edges loses ranks. That holds a wide swarm to the box, and matters
        # less and less as the swarm narrows.
        overshoot = BoxTransform(state.space, state.dtype).overshoot(self.swarm.points(bees))
        rank = swarming.ranks(values, state.dtype) + design.straying_cost * count * overshoot
        rates = swarming.rates(self.swarm, count, patience, design)
        swarm = swarming.learn(self.swarm, bees, swarming.ranks(rank, state.dtype), rates, design)
        return flight.advanced(swarm, values, homing), values

    def priced(self, measured: Measured, rate: Array, design: Design) -> tuple["Flight", Array]:
        """The flight with its next prices, and the bees' values with their penalties."""
        values, prices = priced(*measured, self.prices, rate, design)
        # A record set at lower prices might never be matched again.
        record = jnp.where((prices > self.prices).any(), jnp.inf, self.record)
        return self._replace(prices=prices, record=record), values

    def advanced(self, swarm: Swarm, values: Array, homing: Array) -> "Flight":
        """The flight one step later, in which its bees saw these values and it became `swarm`."""
        least = values.min()
        return self._replace(
            swarm=swarm,
            homing=homing,
            record=jnp.minimum(least, self.record),
            age=self.age + 1,
            idle=jnp.where(least < self.record, 0, self.idle + 1),
        )

    def has_ended(
        self,
        state: State,
        values: Array,
        patience: Array,
        design: Design,
        *,
        landed: Array | bool,
        gives_up: Array | bool,
    ) -> Array:
        """Whether the flight is over, after `flown` has learned from these values.

        `landed` says that the values already agree to within `tol`. `gives_up` allows the flight to
        end early if it is far behind the best point.
        """
        count, dim = len(values), state.space.dim
        least, most = values.min(), values.max()
        # Its bees all see one value.
        flat = most <= least + design.flat_epsilons * jnp.finfo(values.dtype).eps * jnp.abs(least)
        flat |= landed
        # It has stopped gaining.
        generations = design.stuck_generations + design.stuck_generations_per_dim * dim / count
        stuck = self.idle > patience * generations
        # It has narrowed onto a place that cannot beat the best point.
        far_behind = self.record - state.best_fun > design.give_up_spreads * (most - least)
        outdone = gives_up & (self.age > design.give_up_generations * patience) & far_behind

        # A homing swarm may see one value only because it is still far too wide. So it goes on
        # until its radius vanishes, or until that one value is the best value.
        vanished = self.radius < jnp.finfo(state.dtype).eps ** 2
        flat_at_best = flat & (least == state.best_fun)
        return jnp.where(self.homing, vanished, flat | stuck | outdone) | flat_at_best

    def has_collapsed(self, bees: Bees, values: Array, design: Design) -> Array:
        """Whether the bees' positions and values agree so closely that little is left to gain."""
        close = jnp.finfo(bees.steps.dtype).eps ** design.collapse_digits
        level = values.max() - values.min() < close * abs(values.min())
        return level & (abs(bees.steps).max() < close) & ~self.homing
