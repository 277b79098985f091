"""The adaptive colony: which kind of bee works when."""

import copy
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._core import random
from jabc._core.lanes import choose, if_needed
from jabc.algorithms._adaptive import foragers
from jabc.algorithms._adaptive.chart import Chart
from jabc.algorithms._adaptive.design import UNDER_NOISE, Design
from jabc.algorithms._adaptive.flight import Flight
from jabc.algorithms._adaptive.foragers import Field, Spell, Tries
from jabc.algorithms._adaptive.swarm import Bees, normal
from jabc.algorithms._base import Algorithm, State

START, DRAWS = range(2)  # streams of random numbers
FIRST, ALONE, TOGETHER, HOME, LATER = range(5)  # stages; every one after LATER is a swarm's too
_MOST_NUMBERS = 2**17  # in each half of the field, so that memory stays linear in D


class Crew(NamedTuple):
    flight: Flight
    field: Field
    stage: Array
    since: Array  # the stage's start and its latest end, in evaluations
    until: Array
    end: Array  # of this round of stages
    bees: Bees | None = None  # between ask and tell
    tries: Tries | None = None

    @property
    def flying(self) -> Array:
        return (self.stage == FIRST) | (self.stage >= HOME)


@dataclass(frozen=True)
class AdaptiveABC(Algorithm):
    """A colony that learns the landscape's rotation. The design is ours, not the paper's.

    A swarm of onlookers flies first, as a fast evolution strategy, until it settles. Employed bees
    and scouts then forage: alone, one coordinate at a time, and together, from a shrinking field
    of sources. The rest of the budget goes to more swarms, each launched from the best point.

    Args:
        sources: the number of bees, and of points in each step. It must be even. None means
            6 + 2·D, up to 20.

    >>> AdaptiveABC()
    AdaptiveABC(sources=None)
    """

    sources: int | None = None

    _REVISION: ClassVar[int] = 2
    _design: ClassVar[Design] = Design()

    def __post_init__(self) -> None:
        if self.sources is not None:
            self._check_size("sources", 4, "(a colony needs partners, in mirrored pairs)")
            if self.sources % 2:
                raise ValueError(f"sources must be even (bees fly in pairs), not {self.sources}")

    def _size(self, dim: int) -> int:
        return self.sources or min(20, 6 + 2 * dim)

    def _start(self, state: State) -> Crew:
        dim, design, given = (
            state.space.dim,
            self._design.at(state.space.dim),
            len(state.starts) > 0,
        )
        points = state.scattered(START, self._size(dim))
        field = Field.of(
            points, max(1, min(24 * dim, _MOST_NUMBERS // dim) // len(points)), state.best_fun
        )
        site, prices = state.starts[0] if given else points[0], jnp.zeros(0, state.best_fun.dtype)
        flight = Flight.launched(state, site, 0.6, given, 1, prices, design)
        end = self._horizon(state)
        # A short budget, or many dimensions, leave foragers no time to catch up with a swarm.
        until = jnp.maximum(design.first * end, 1500.0 * dim * max(1, dim / 30))
        until = jnp.minimum(until, jnp.maximum(design.brief * dim, 600.0) * dim)
        until = jnp.where(design.first > 0, until, 0)
        return Crew(flight, field, jnp.int32(FIRST), jnp.zeros_like(end), until, end)

    def _constrained(self, state: State, limits: int) -> State:
        crew: Crew = state.population
        flight = crew.flight._replace(prices=jnp.zeros(limits, state.best_fun.dtype))
        return replace(state, population=crew._replace(flight=flight))

    def _under_noise(self) -> Self:
        changed = copy.copy(self)
        vars(changed)["_design"] = UNDER_NOISE
        return changed

    def _aged(self, population: Crew, amount: Array) -> Crew:
        flight = population.flight._replace(record=population.flight.record + amount)
        return population._replace(flight=flight, field=super()._aged(population.field, amount))

    def _propose(self, state: State) -> tuple[Array, Crew]:
        """Both kinds of bee propose and one is chosen, since trials are at different stages."""
        crew: Crew = state.population
        count, dim = len(crew.field.turn), state.space.dim
        u = state.uniform(DRAWS, (foragers.DRAWS, count))
        foraged, tries = foragers.tries(
            crew.field, state, self._spell(crew, state.nfev), self._design.at(dim), u
        )
        # The best point joins those who forage alone, but only once they have found their own way.
        joining = crew.since + self._shares(dim)[0] * (crew.end - crew.since) / 2
        joins = (
            (crew.stage == ALONE)
            & (state.nfev >= joining)
            & (crew.field.values[0] > state.best_fun)
        )
        foraged = jnp.where(joins & (np.arange(count) == 0)[:, None], state.best[None], foraged)

        def fly() -> tuple[Array, Bees]:
            z = state.once(normal(random.spread(u[0, : count // 2], dim)))
            bees = Bees(z, crew.flight.swarm.steps(z))
            swarmed = Chart(state.space, state.dtype).to_box(crew.flight.swarm.points(bees))
            return jnp.where(crew.flying, swarmed, foraged), bees

        idle = jnp.zeros((count // 2, dim), state.dtype)
        candidates, bees = if_needed(crew.flying, fly, (state.once(foraged), Bees(idle, idle)))
        return candidates, crew._replace(bees=bees, tries=tries)

    def _select(self, state: State, candidates: Array, values: Array) -> Crew:
        crew, design, now = (
            state.population,
            self._design.at(state.space.dim),
            state.nfev.astype(state.dtype),
        )
        spell = self._spell(crew, state.nfev - len(values))
        field = foragers.select(crew.field, spell, crew.tries, candidates, values)

        # Foraging alone goes on for as long as it clearly improves on the best point.
        old, span = crew.field.values[: len(values)], crew.end - crew.since
        clear = old.min() - values.min() > 1e-3 * (old.mean() - old.min())
        gaining = spell.alone & clear & (values.min() <= state.best_fun)
        more = design.more * (1 - self._shares(state.space.dim)[1]) / 0.55
        longer = jnp.clip(now + more * span, crew.until, crew.since + 0.4 * span)
        crew = crew._replace(until=jnp.where(gaining, longer, crew.until))

        def fly() -> Crew:
            # A swarm hurries as the budget runs out.
            patience = jnp.clip(
                2.5 * self._patience(state, crew.end - now), 1, jnp.maximum(crew.flight.patience, 1)
            )
            flight, ended = crew.flight.flown(state, crew.bees, values, patience, design)
            return self._next(
                state, light._replace(flight=flight), crew.flying & ended, candidates[-1]
            )

        light = crew._replace(field=None, bees=None, tries=None)
        after = if_needed(crew.flying | (now >= crew.until), fly, light)
        return after._replace(field=field.renewed(after.since > crew.since))

    def _next(self, state: State, crew: Crew, ended: Array, anywhere: Array) -> Crew:
        """The next stage, if this one is over. After its last, a round begins again."""
        design, now = self._design.at(state.space.dim), state.nfev.astype(state.dtype)
        over, again = ended | (now >= crew.until), now >= crew.end
        stage = jnp.where(over, jnp.where(again, ALONE, crew.stage + 1), crew.stage)
        end = jnp.where(over & again, now + self._horizon(state), crew.end)
        alone, together = self._shares(state.space.dim)
        left, square = end - now, state.space.dim**2
        # Later swarms take three radii and then home, in turn. While much is left, they are brief:
        # hopping along a curved valley is faster than following it.
        turn, brief = (stage - LATER) % 4, left > design.patient * square + 0.15 * end
        if not design.homing:
            turn, brief = (stage - HOME) % 3, jnp.bool(False)
        span = jnp.where(brief, jnp.minimum(design.brief * square, left), left)
        span = jnp.where(stage == TOGETHER, together * left, span)
        span = jnp.where(stage == ALONE, alone * left, span)
        until = jnp.where(over, now + span, crew.until)

        # A homing swarm is launched again at half its radius, until it improves on its site.
        patient = ~brief & (turn < 3)
        radius = jnp.where(turn == 3, 0.01, 0.6 * design.narrowing**turn)
        launched = Flight.launched(
            state,
            jnp.where(jnp.isfinite(state.best_fun), state.best, anywhere),
            jnp.where(over, radius, crew.flight.radius / 2).astype(state.dtype),
            ~over | (turn == 3),
            jnp.where(patient, self._patience(state, end - now), 1),
            crew.flight.prices,
            design,
        )
        flight = choose(over | crew.flight.homing, launched, crew.flight)
        return crew._replace(
            flight=flight, stage=stage, since=jnp.where(over, now, crew.since), until=until, end=end
        )

    def _shares(self, dim: int) -> tuple[Any, Any]:
        """Of what is left, for foraging alone and together. Together needs more as D grows."""
        design = self._design.at(dim)
        together = design.together * min(max(dim, 10), 20)
        return design.alone * (1 - together), together

    def _spell(self, crew: Crew, nfev: Array) -> Spell:
        """Together, the field shrinks steadily to one layer."""
        count, now = len(crew.field.turn), nfev.astype(crew.until.dtype)
        span = jnp.maximum(crew.until - crew.since, 1)
        full = jnp.minimum(span / (self._design.visits * count), crew.field.layers)
        depth = jnp.clip(jnp.ceil(full * (crew.until - now) / span), 1, crew.field.layers)
        depth = jnp.where(crew.stage == TOGETHER, depth, 1).astype(np.int32)
        return Spell(crew.stage == ALONE, depth, now - crew.since < depth * count)

    def _patience(self, state: State, left: Array) -> Array:
        """The steps to a generation, such that the planned generations fit in what is left."""
        dim = state.space.dim
        return left / (self._design.at(dim).generations * dim * self._size(dim))

    def _horizon(self, state: State) -> Array:
        """The evaluations to plan for: those left, but a vast budget is spent in growing rounds."""
        spent, left = (
            state.nfev.astype(state.dtype),
            (state.max_evals - state.nfev).astype(state.dtype),
        )
        most = jnp.maximum(self._design.round * state.space.dim, spent / 2)
        return jnp.where(left > 0, jnp.minimum(left, most), most)
