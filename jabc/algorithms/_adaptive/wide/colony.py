"""A wide step's ask and tell: how the bees are divided between the foragers and the swarms.

The first rows of a step are the foragers'. Then come the swarms, each with its samples, their
mirror images and its centre. The swarms fly side by side under `vmap`, so a GPU launches no more
kernels for many than for one. They share only the best point.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._jax.fusion import once
from jabc._numerics import random
from jabc.algorithms._adaptive.box_transform import BoxTransform
from jabc.algorithms._adaptive.design import Design
from jabc.algorithms._adaptive.flight import Flight
from jabc.algorithms._adaptive.landings import Landings
from jabc.algorithms._adaptive.swarm import Bees, Swarm
from jabc.algorithms._adaptive.wide import launches, learning, quadratic
from jabc.algorithms._adaptive.wide.patch import Patch
from jabc.algorithms._base import State, worst_if_not_finite
from jabc.algorithms._searcher import Briefing, Measured

_SOURCE, _FIRST_PLACES, _STEP, _TURNING = range(4)  # streams of random numbers


class WidePopulation(NamedTuple):
    """The swarms and the foragers."""

    flights: Flight  # with a leading axis of swarms
    turns: Array  # for each swarm, the row of `Design.launches` by which it started
    patch: Patch
    landings: Landings | None = None  # only in a solve with `tol`
    # Only between ask and tell:
    z: Array | None = None  # each swarm's samples
    points: Array | None = None  # each swarm's, in unbounded coordinates


class WideColony(NamedTuple):
    """AdaptiveABC's search for a step of `bees` points, in `dim` dimensions."""

    bees: int
    dim: int
    design: Design

    @property
    def swarms(self) -> int:
        """Spare width goes equally to more swarms and to larger ones, which average out ripples."""
        enough = self.design.bees_per_term * self.dim * (self.dim + 1) / 2 + self.design.spare_bees
        return max(1, int(math.sqrt(self.bees / enough)))

    @property
    def pairs(self) -> int:
        """The mirrored pairs of bees in each swarm."""
        return (int(self.bees * (1 - self.design.forager_share)) // self.swarms - 1) // 2

    @property
    def foragers(self) -> int:
        return self.bees - self.swarms * (2 * self.pairs + 1)

    def start(self, state: State) -> WidePopulation:
        start = state.starts[0] if len(state.starts) else state.scattered(_SOURCE, 1)[0]
        turns = jnp.arange(self.swarms, dtype=np.int32)
        placing = state.uniform(_FIRST_PLACES, (self.swarms, self.dim))
        first_flight = partial(launches.first_flight, state, start, design=self.design)
        flights = jax.vmap(first_flight)(turns, placing)
        return WidePopulation(flights, turns, Patch(start, state.best_fun))

    def briefed(self, state: State, briefing: Briefing) -> State:
        flights = state.population.flights
        prices = jnp.zeros((self.swarms, briefing.limits), state.best_fun.dtype)
        landings = None
        if briefing.tol is not None:
            # As with stages, only the first swarm of all counts before the confirming ones start.
            first = state.population.turns == 0
            landings = Landings.none(state, briefing.tol)
            landings = landings._replace(least=flights.record, independent=first)
        return state.with_population(flights=flights._replace(prices=prices), landings=landings)

    def propose(self, state: State) -> tuple[Array, WidePopulation]:
        population: WidePopulation = state.population
        draws = self.foragers + self.swarms * self.pairs
        u = once(random.uniform_pair(state.key, state.nfev, _STEP, (draws,), np.float32)[0])
        foraged = population.patch.tries(state, u[: self.foragers])

        def fly(swarm: Swarm, u: Array) -> tuple[Array, Array]:
            z = quadratic.samples(u, self.dim)
            return z, jnp.vstack([swarm.points(Bees(z, swarm.steps(z))), swarm.centre])

        z, y = jax.vmap(fly)(population.flights.swarm, u[self.foragers :].reshape(self.swarms, -1))
        swarmed = BoxTransform(state.space, state.dtype).to_box(y.reshape(-1, self.dim))
        return jnp.vstack([foraged, swarmed]), population._replace(z=z, points=y)

    def select(self, state: State, candidates: Array, values: Array) -> WidePopulation:
        old: WidePopulation = state.population
        assert old.z is not None
        assert old.points is not None
        design, landings, foragers = self.design, old.landings, self.foragers
        patch = old.patch.after(state, candidates[:foragers], values[:foragers])

        def by_swarm(rows: Array) -> Array:
            return rows[foragers:].reshape(self.swarms, 2 * self.pairs + 1, *rows.shape[1:])

        turning, placing = state.uniform_pair(_TURNING, (self.swarms, self.dim))
        values, measured = jax.tree.map(by_swarm, (values, state.measured))
        flown = jax.vmap(partial(self._flown, state))
        flights, ranked = flown(old.flights, old.z, old.points, values, measured, turning)

        has_ended = jax.vmap(partial(self._has_ended, state))
        confirming: Array | bool = False
        if landings is None:
            ended = has_ended(flights, ranked, jnp.zeros(self.swarms, bool))
        else:
            landings = landings._replace(least=jnp.minimum(landings.least, values.min(1)))
            landed = jnp.ptp(ranked, 1) <= landings.landing_spread(state, design)
            ended = has_ended(flights, ranked, landed)
            widths = jax.vmap(lambda swarm: swarm.width)(flights.swarm)
            landings = landings.with_landings(state, flights.swarm.centre, widths, ended, design)
            # The foragers vary the best point's coordinates all along, so they serve as the scan.
            landings = landings.with_scan(foragers * landings.agreed(state, design))
            confirming = landings.dissenting < design.most_dissent

        turns = old.turns + ended.astype(np.int32)
        next_flight = partial(launches.next_flight, state, design=design, confirming=confirming)
        flights, independent = jax.vmap(next_flight)(flights, ended, turns, placing)
        if landings is not None:
            landings = landings.with_launches(ended, independent)
        return WidePopulation(flights, turns, patch, landings)

    def _flown(
        self,
        state: State,
        flight: Flight,
        z: Array,
        points: Array,
        values: Array,
        measured: Measured | None,
        u: Array,
    ) -> tuple[Flight, Array]:
        """One swarm after a step, and its values with any penalties."""
        design = self.design
        # Homing stops once a bee beats the centre. The points of x0 do not count.
        had_starts = state.nfev < len(state.starts) + self.bees
        homing = flight.homing & ((values.min() >= values[-1]) | had_starts)
        if measured is not None:
            rate = design.wide_price_rate / flight.patience
            flight, values = flight.priced(measured, rate, design)
            values = worst_if_not_finite(values)
        overshoot = BoxTransform(state.space, state.dtype).overshoot(points)
        swarm = learning.learned(flight.swarm, z, values, overshoot, flight.patience, u, design)
        return flight.advanced(swarm, values, homing), values

    def _has_ended(self, state: State, flight: Flight, values: Array, landed: Array) -> Array:
        design = self.design._replace(stuck_generations=self.design.wide_stuck_generations)
        return flight.has_ended(
            state, values, flight.patience, design, landed=landed, gives_up=True
        )
