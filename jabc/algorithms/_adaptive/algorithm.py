"""AdaptiveABC's ask and tell, which give each step to a swarm or to the foragers.

Every step evaluates the same number of points and has the same state, whatever its stage. So one
compiled program serves the whole search, and trials at different stages can share a batch. This
file joins the parts, which `__init__.py` lists, and hands a wide step over to `WideColony`.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._common.types import PyTree
from jabc._jax.fusion import once
from jabc._jax.vmap_control import choose, if_needed
from jabc._numerics import random
from jabc.algorithms._adaptive import foragers, launch
from jabc.algorithms._adaptive.box_transform import BoxTransform
from jabc.algorithms._adaptive.choices import Choices
from jabc.algorithms._adaptive.design import (
    MOST_DEFAULT_BEES,
    UNDER_NOISE,
    UNDER_SHARED_NOISE,
    Design,
)
from jabc.algorithms._adaptive.field import Field
from jabc.algorithms._adaptive.flight import Flight
from jabc.algorithms._adaptive.foragers import Draws, Tries
from jabc.algorithms._adaptive.landings import Landings
from jabc.algorithms._adaptive.schedule import ALONE, FIRST_SWARM, HOPPING, Schedule
from jabc.algorithms._adaptive.swarm import Bees, normal
from jabc.algorithms._adaptive.wide.colony import WideColony, WidePopulation
from jabc.algorithms._base import Algorithm, State, first_least, with_constants
from jabc.algorithms._searcher import Briefing

START, STEP = range(2)  # streams of random numbers


class AdaptivePopulation(NamedTuple):
    """The state of both kinds of search, and the schedule by which they take turns."""

    flight: Flight
    field: Field
    schedule: Schedule
    # Only between ask and tell:
    bees: Bees | None = None
    tries: Tries | None = None
    best_fun: Array | None = None  # the best value before this step
    luck: Array | None = None  # one uniform number, which places the next swarm
    landings: Landings | None = None  # only in a solve with `tol`
    choices: Choices | None = None  # only in a solve that has a `Choice`


@dataclass(frozen=True)
class AdaptiveABC(Algorithm):
    """A colony that learns the landscape's rotation. The design is ours, not the paper's.

    A swarm of onlookers flies first, as a fast evolution strategy, until it settles. Employed bees
    and scouts then forage: alone, one coordinate at a time, and together, from a shrinking field
    of sources. The rest of the budget goes to more swarms, which hop along a valley or are patient.

    A step of at least 100 and 6·D points has no stages. Swarms and foragers work side by side, and
    each swarm fits a quadratic to its values. That takes far fewer steps, which suits a GPU or many
    workers. Above D = 100 there are stages at any width.

    Args:
        sources: the number of bees, and of points in each step. It must be even. None means
            6 + 2·D, up to 20.

    >>> AdaptiveABC()
    AdaptiveABC(sources=None)
    """

    sources: int | None = None

    _REVISION: ClassVar[int] = 4
    _SAME_STATE_REVISIONS: ClassVar[tuple[int, ...]] = (3,)
    # A swarm keeps to one minimum, so repeated minima do not split it, but a bound can trap it.
    _SPARE_TURNS: ClassVar[float] = 1.25
    _design: ClassVar[Design] = Design()

    def __post_init__(self) -> None:
        if self.sources is not None:
            self._check_size("sources", 4, "(a colony needs partners, in mirrored pairs)")
            if self.sources % 2:
                raise ValueError(f"sources must be even (bees fly in pairs), not {self.sources}")

    def _size(self, dim: int) -> int:
        return self.sources or min(MOST_DEFAULT_BEES, 6 + 2 * dim)

    def _design_in(self, state: State) -> Design:
        dim = state.space.dim
        return self._design.at(dim).for_width(self._size(dim))

    def _wide(self, state: State) -> WideColony | None:
        """The search that takes the place of the stages, if a step is wide enough for it."""
        dim, design = state.space.dim, self._design_in(state)
        bees = self._size(dim)
        return WideColony(bees, dim, design) if design.is_wide(dim, bees) else None

    def _start(self, state: State) -> AdaptivePopulation | WidePopulation:
        if wide := self._wide(state):
            return wide.start(state)
        dim = state.space.dim
        design, points = self._design_in(state), state.scattered(START, self._size(dim))
        most_sources = min(design.most_sources_per_dim * dim, design.most_field_numbers // dim)
        layers = max(1, most_sources // len(points))
        return AdaptivePopulation(
            launch.first_flight(state, points[0], design),
            Field.of(points, layers, state.best_fun.dtype, design),
            Schedule.first(state, design),
        )

    def _briefed(self, state: State, briefing: Briefing) -> State:
        if wide := self._wide(state):
            return wide.briefed(state, briefing)
        flight = state.population.flight
        flight = flight._replace(prices=jnp.zeros(briefing.limits, state.best_fun.dtype))
        landings = None if briefing.tol is None else Landings.none(state, briefing.tol)
        choices = None if briefing.choices is None else Choices.of(briefing.choices, state)
        return state.with_population(flight=flight, landings=landings, choices=choices)

    def _confirmed(self, state: State, tol: Array, quiet: Array) -> Array:
        return state.population.landings.confirmed(state, self._design_in(state))

    def _woken(self, state: State) -> State:
        return state.with_population(landings=state.population.landings.unconfirmed())

    def _under_noise(self, shared: bool) -> Self:
        return with_constants(self, _design=UNDER_SHARED_NOISE if shared else UNDER_NOISE)

    def _aged_population(self, population: PyTree, amount: Array) -> PyTree:
        if isinstance(population, WidePopulation):
            flights = population.flights._replace(record=population.flights.record + amount)
            return population._replace(flights=flights)
        flight = population.flight._replace(record=population.flight.record + amount)
        field = super()._aged_population(population.field, amount)
        return population._replace(flight=flight, field=field)

    def _propose(self, state: State) -> tuple[Array, PyTree]:
        """Candidates from the swarm or from the foragers, according to the stage.

        The trials of a batch may be at different stages. So each kind of bee proposes if any trial
        needs it, and each trial then takes the candidates of the kind that it needs.
        """
        if wide := self._wide(state):
            return wide.propose(state)
        population: AdaptivePopulation = state.population
        field, schedule, choices = population.field, population.schedule, population.choices
        count, dim = field.bee_count, state.space.dim
        design = self._design_in(state)
        # Only one kind's points are used, so the swarm can borrow the foragers' random numbers.
        u = state.uniform(STEP, (len(Draws._fields), count))

        def forage() -> tuple[Array, Tries]:
            mode = schedule.forage_mode(state.nfev, field, design)
            foraged, tries = foragers.tries(field, state, mode, design, Draws(*u))
            return _joined_by_best(foraged, state, design), tries

        def fly() -> tuple[Array, Bees]:
            z = once(normal(random.spread(u[0, : count // 2], dim)))
            swarm, transform = population.flight.swarm, BoxTransform(state.space, state.dtype)
            bees = Bees(z, swarm.steps(z))
            if choices is not None:
                bees = bees._replace(steps=jnp.where(choices.unordered[None], 0, bees.steps))
            swarmed = transform.to_box(swarm.points(bees))
            if choices is not None:
                centre = transform.to_box(swarm.centre[None])[0]
                swarmed = choices.drawn(swarmed, centre, u[2:5], design)
            return jnp.where(schedule.flying, swarmed, foraged), bees

        nowhere = jnp.zeros((count, dim), state.space.dtype)
        idle = jnp.zeros((count // 2, dim), state.dtype)
        foraged, tries = if_needed(~schedule.flying, forage, (nowhere, Tries.none(field)))
        candidates, bees = if_needed(schedule.flying, fly, (foraged, Bees(idle, idle)))
        if (landings := population.landings) is not None:
            scanning = landings.agreed(state, design)
            candidates = jnp.where(scanning, landings.scan(state, count), candidates)
        return candidates, population._replace(
            bees=bees, tries=tries, best_fun=state.best_fun, luck=u[1, :1]
        )

    def _select(self, state: State, candidates: Array, values: Array) -> PyTree:
        if wide := self._wide(state):
            return wide.select(state, candidates, values)
        old: AdaptivePopulation = state.population
        count, now = len(values), state.nfev.astype(state.dtype)
        design, schedule, choices = self._design_in(state), old.schedule, old.choices

        if choices is not None:
            choices = choices.after(candidates[first_least(values)[1]])

        def forage() -> tuple[Field, Array]:
            assert old.tries is not None
            mode = schedule.forage_mode(state.nfev - count, old.field, design)
            field = foragers.select(old.field, mode, design, old.tries, candidates, values)
            # Foraging alone goes on for as long as it clearly improves on the best point.
            gaining = mode.alone & _gained_clearly(state, design)
            return field, jnp.where(gaining, schedule.extended_until(now, design), schedule.until)

        field, until = if_needed(~schedule.flying, forage, (old.field, schedule.until))
        schedule = schedule._replace(until=until)

        population = old._replace(schedule=schedule, choices=choices)
        flight, after, landings = if_needed(
            schedule.flying | (now >= until),
            lambda: _advance(state, population, values, now, design),
            (old.flight, schedule, old.landings),
        )
        if old.landings is not None:  # The next swarm waits while the scouts scan.
            assert old.best_fun is not None
            scanning = old.landings.agreed(replace(state, best_fun=old.best_fun), design)
            waiting = old.flight, schedule, old.landings.with_scan(count)
            flight, after, landings = choose(scanning, waiting, (flight, after, landings))
        field = field.renewed(after.since > schedule.since, design)
        return AdaptivePopulation(flight, field, after, landings=landings, choices=choices)


def _joined_by_best(foraged: Array, state: State, design: Design) -> Array:
    """The foragers' candidates, with the first bee's replaced by the best point when that is due.

    The best point joins the food sources halfway through stage 2. By then they have found separate
    optima, so it cannot draw them all to one place.
    """
    schedule, field = state.population.schedule, state.population.field
    due = (schedule.stage == ALONE) & (state.nfev >= schedule.halfway_alone(design))
    joins = due & (field.values[0] > state.best_fun)
    first_bee = (np.arange(len(foraged)) == 0)[:, None]
    return jnp.where(joins & first_bee, state.best[None], foraged)


def _gained_clearly(state: State, design: Design) -> Array:
    """Whether the best value fell in this step by much, relative to the sources' spread."""
    field, former_best = state.population.field, state.population.best_fun
    values = field.values[: field.bee_count]
    return former_best - state.best_fun > design.clear_gain * (values.mean() - values.min())


def _advance(
    state: State, population: AdaptivePopulation, values: Array, now: Array, design: Design
) -> tuple[Flight, Schedule, Landings | None]:
    """Let the swarm learn. If the stage is over, begin the next one and launch its swarm."""
    assert population.bees is not None
    flight, schedule, landings = population.flight, population.schedule, population.landings
    count = len(values)

    # A patient swarm hurries as the round runs out, so that it can still converge.
    affordable = design.affordable_patience(schedule.end - now, state.space.dim, count)
    patience = jnp.clip(design.patience_slack * affordable, 1, jnp.maximum(flight.patience, 1))
    flight, ranked = flight.flown(state, population.bees, values, patience, design)
    if population.choices is not None:
        flight, ranked = population.choices.judged(flight, ranked, state, design)

    if landings is None:
        ended = flight.has_ended(state, ranked, patience, design, landed=False, gives_up=True)
        repeats = jnp.bool(False)
    else:
        # With `tol`, a swarm also ends when it has converged to the tolerance. Where it ended is
        # recorded, and stage 1 is repeated until too many swarms have disagreed.
        first = schedule.stage == FIRST_SWARM
        landings = landings._replace(least=jnp.minimum(landings.least, values.min()))
        landed = ranked.max() - ranked.min() <= landings.landing_spread(state, design)
        # A swarm that crawls along a valley looks outdone, so those of stage 1 never give up.
        ended = flight.has_ended(state, ranked, patience, design, landed=landed, gives_up=~first)
        centre, width = flight.swarm.centre[None], flight.swarm.width[None]
        landings = landings.with_landings(
            state, centre, width, schedule.flying & ended, design, first
        )
        repeats = first & ended & (landings.dissenting < design.most_dissent)

    # A swarm that has collapsed onto a crease would crawl along it, and use the foragers' budget.
    ended |= schedule.borrows(design) & flight.has_collapsed(population.bees, ranked, design)
    until = schedule.until
    if state.measured is not None:
        # A swarm may need many more digits to become feasible on a thin set, such as an equality,
        # than to find the best place there. If it were cut short before that, its work would be
        # lost. So while its penalised values beat the best value, it may use the whole round.
        ahead = schedule.flying & (ranked.max() < state.best_fun)
        until = jnp.where(ahead, schedule.end, until)
    over = (schedule.flying & ended) | (now >= until)

    def relaunch() -> tuple[Flight, Schedule, Landings | None]:
        assert population.luck is not None
        after = choose(over, schedule.following(state, design, count), schedule)
        after = choose(repeats, schedule.repeated(now), after)
        launched = launch.next_flight(
            state,
            flight,
            after,
            design,
            count=count,
            new_stage=over,
            was_hopping=schedule.stage == HOPPING,
            luck=population.luck,
        )
        next_landings = landings
        if landings is not None:
            # Only a swarm that starts at a random point can confirm the best value.
            scouts = (after.stage == HOPPING) & (launched.radius == design.wide_radius)
            next_landings = landings.with_launches(over, repeats | scouts)
        return choose(over | flight.homing, launched, flight), after, next_landings

    return if_needed(over | flight.homing, relaunch, (flight, schedule, landings))
