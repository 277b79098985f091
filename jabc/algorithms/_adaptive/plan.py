"""The adaptive colony: when its swarm flies, and when its employed bees forage."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc.algorithms._adaptive import foragers as foraging
from jabc.algorithms._adaptive import swarm as swarming
from jabc.algorithms._adaptive.chart import Chart
from jabc.algorithms._adaptive.foragers import Foragers
from jabc.algorithms._adaptive.swarm import Bees, Swarm
from jabc.algorithms._base import Algorithm, State

START, POINTS, TRIES = range(3)  # streams of random numbers


class Flight(NamedTuple):
    """One swarm, from its launch until it settles."""

    swarm: Swarm
    patience: Array  # the steps that make one generation
    record: Array  # its own best value
    age: Array  # in steps
    idle: Array  # steps since the record fell


class Crew(NamedTuple):
    flight: Flight
    foragers: Foragers
    flying: Array  # whose step this is
    flights: Array  # how many have ended
    foraged: Array  # evaluations that the foragers have had
    bees: Bees | None = None  # between ask and tell


@dataclass(frozen=True)
class AdaptiveABC(Algorithm):
    """A colony that learns the landscape's rotation. The design is ours, not the paper's.

    A swarm of onlookers flies first, as a fast evolution strategy, until it settles. Employed bees
    and scouts then search one coordinate at a time. The rest of the budget goes to slower swarms
    of three sizes, each launched from the best point.

    Args:
        sources: the number of food sources, and of points in each step. It must be even. None
            means 6 + 2·D, up to 20.

    >>> AdaptiveABC()
    AdaptiveABC(sources=None)
    """

    sources: int | None = None

    # The design's constants. The ablation in experiments/adaptive overrides them in subclasses.
    _RADII: ClassVar[tuple[float, ...]] = (0.6, 0.15, 0.0375)  # of swarms, in half widths
    _SIGNS: ClassVar[tuple[int, ...]] = (1, -1)
    _FORAGING: ClassVar[float] = 0.75  # foragers stop once they have had this much of what is left
    _LIMIT: ClassVar[int] = 15  # failed tries for each dimension, before a scout is sent
    _OUTDONE: ClassVar[float] = 30  # a swarm gives up this many of its spreads behind the best
    _OVERSHOOT: ClassVar[float] = 1.5  # share of the ranks lost for a half width off the chart
    _MAX_FULL_DIM: ClassVar[int] = 100  # above it, a swarm learns scales but no rotation
    _rates = staticmethod(swarming.rates)

    def __post_init__(self) -> None:
        if self.sources is not None:
            self._check_size("sources", 4, "(a colony needs partners, in mirrored pairs)")
            if self.sources % 2:
                raise ValueError(f"sources must be even (bees fly in pairs), not {self.sources}")

    def _size(self, dim: int) -> int:
        return self.sources or min(20, 6 + 2 * dim)

    def _start(self, state: State) -> Crew:
        x0 = state.starts[0] if len(state.starts) else None
        sources = state.scattered(START, self._size(state.space.dim))
        sources = sources if x0 is None else sources.at[0].set(x0)
        radius = self._RADII[0 if x0 is None else 1]
        flight = self._launch(state, sources[0], radius, jnp.ones((), state.dtype))
        zero = jnp.int32(0)
        return Crew(flight, Foragers.at(sources, state.best_fun), jnp.bool_(True), zero, zero)

    def _propose(self, state: State) -> tuple[Array, Crew]:
        """Both kinds of bee propose and one is chosen, since trials are at different stages."""
        colony: Crew = state.population
        count, dim = colony.foragers.sources.shape
        swarm, signs = colony.flight.swarm, jnp.array(self._SIGNS, state.dtype)
        u = state.uniform(POINTS, (count // len(signs), dim))
        z = state.once(swarming.normal(u))
        bees = Bees(z, swarm.steps(z), signs)
        swarmed = jax.vmap(_chart(state).to_box)(swarm.points(bees))

        # Scouts reuse the numbers that the swarm is not using.
        unit = 0.5 + signs[:, None, None] * (u[None] - 0.5)
        scouted = state.space.from_unit(unit.reshape(count, dim))
        foraged = foraging.tries(colony.foragers, state, state.uniform(TRIES, (4, count)), scouted)

        candidates = jnp.where(colony.flying, swarmed, foraged)
        # The very first row is the swarm's centre, which is x0 if there is one.
        opening = (state.nfev == 0) & (np.arange(count) == 0)[:, None]
        candidates = jnp.where(opening, colony.foragers.sources, candidates)
        return candidates, colony._replace(bees=bees)

    def _select(self, state: State, candidates: Array, values: Array) -> Crew:
        colony: Crew = state.population
        flight, ended = self._fly(state, values)
        flights = colony.flights + (colony.flying & ended).astype(np.int32)
        landed = ended | ~colony.flying

        # While the swarm is down it is launched anew at each step, so it is ready when called.
        site = jnp.where(jnp.isfinite(state.best_fun), state.best, candidates[-1])
        radius = jnp.array(self._RADII, state.dtype)[(flights - 1) % len(self._RADII)]
        launched = self._launch(state, site, radius, self._patience(state))

        foragers = foraging.select(colony.foragers, candidates, values, self._LIMIT * len(site))
        foragers = _choose(colony.flying, colony.foragers, foragers)
        foraged = jnp.where(colony.flying, colony.foraged, colony.foraged + len(values))
        return Crew(
            flight=_choose(landed, launched, flight),
            foragers=foraging.holding(foragers, state.best, state.best_fun),
            flying=~landed | (foraged.astype(state.dtype) >= self._FORAGING * _horizon(state)),
            flights=flights,
            foraged=foraged,
        )

    def _launch(self, state: State, site: Array, radius: Array | float, patience: Array) -> Flight:
        full = state.space.dim <= self._MAX_FULL_DIM
        swarm = Swarm.around(_chart(state).from_box(site), radius, full=full)
        zero = jnp.zeros((), state.dtype)
        return Flight(swarm, patience, jnp.full_like(state.best_fun, jnp.inf), zero, zero)

    def _fly(self, state: State, values: Array) -> tuple[Flight, Array]:
        """The flight after these values, and whether it has ended."""
        flight, bees = state.population.flight, state.population.bees
        count, dim = len(values), state.space.dim
        # A swarm hurries as the budget runs out.
        patience = jnp.maximum(1, jnp.minimum(flight.patience, 2.5 * self._patience(state)))

        # Straying costs ranks. That holds a wide swarm to the box, and fades as it narrows.
        overshoot = jax.vmap(_chart(state).overshoot)(flight.swarm.points(bees))
        rank = swarming.ranks(values, state.dtype) + self._OVERSHOOT * count * overshoot
        rank = swarming.ranks(rank, state.dtype)
        swarm = swarming.learn(flight.swarm, bees, rank, self._rates(flight.swarm, count, patience))

        # It ends when its bees all see one value, when it has stopped gaining, or when it has
        # narrowed onto a place that cannot beat the best point.
        least, most = values.min(), values.max()
        record = jnp.minimum(least, flight.record)
        age, idle = flight.age + 1, jnp.where(least < flight.record, 0, flight.idle + 1)
        flat = most <= least + 4 * jnp.finfo(values.dtype).eps * jnp.abs(least)
        stuck = idle > patience * (100 + 150 * dim / count)
        outdone = (age > 10 * patience) & (record - state.best_fun > self._OUTDONE * (most - least))
        return Flight(swarm, flight.patience, record, age, idle), flat | stuck | outdone

    def _patience(self, state: State) -> Array:
        """The steps to a generation, such that 20·D generations fit in what is left."""
        dim = state.space.dim
        return _horizon(state) / (20.0 * dim * self._size(dim))


def _horizon(state: State) -> Array:
    """The evaluations to plan for: those left, but a vast budget is spent in growing stages."""
    spent, left = state.nfev.astype(state.dtype), (state.max_evals - state.nfev).astype(state.dtype)
    return jnp.clip(left, 0, jnp.maximum(6000.0 * state.space.dim, spent / 2))


def _chart(state: State) -> Chart:
    return Chart(state.space, state.dtype)


def _choose(condition: Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)
