"""The adaptive colony, which gives each step to a swarm or to the foragers."""

import copy
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._jax.vmap_control import choose, if_needed
from jabc._numerics import random
from jabc.algorithms._adaptive import foragers, launch
from jabc.algorithms._adaptive.box_transform import Chart
from jabc.algorithms._adaptive.choices import Choices
from jabc.algorithms._adaptive.design import Design
from jabc.algorithms._adaptive.field import Field
from jabc.algorithms._adaptive.flight import Flight
from jabc.algorithms._adaptive.foragers import Draws, Tries
from jabc.algorithms._adaptive.landings import Landings
from jabc.algorithms._adaptive.schedule import ALONE, FIRST_SWARM, HOPPING, Schedule
from jabc.algorithms._adaptive.swarm import Bees, normal
from jabc.algorithms._adaptive.under_noise import UNDER_NOISE, UNDER_SHARED_NOISE
from jabc.algorithms._base import Algorithm, State, first_least
from jabc.algorithms._searcher import Briefing

START, STEP = range(2)  # streams of random numbers


class AdaptivePopulation(NamedTuple):
    """AdaptiveABC's population. Saved runs store its arrays by position, so keep their order."""

    flight: Flight
    field: Field
    schedule: Schedule
    # Only between ask and tell:
    bees: Bees | None = None
    tries: Tries | None = None
    best_fun: Array | None = None  # before this step
    luck: Array | None = None  # one uniform number, for the next launch
    landings: Landings | None = None  # only in a solve with `tol`
    choices: Choices | None = None  # only in a solve that has some


@dataclass(frozen=True)
class AdaptiveABC(Algorithm):
    """A colony that learns the landscape's rotation. The design is ours, not the paper's.

    A swarm of onlookers flies first, as a fast evolution strategy, until it settles. Employed bees
    and scouts then forage: alone, one coordinate at a time, and together, from a shrinking field
    of sources. The rest of the budget goes to more swarms, which hop along a valley or are patient.

    Args:
        sources: the number of bees, and of points in each step. It must be even. None means
            6 + 2·D, up to 20.

    >>> AdaptiveABC()
    AdaptiveABC(sources=None)
    """

    sources: int | None = None

    _REVISION: ClassVar[int] = 4
    _SAME_STATE_REVISIONS: ClassVar[tuple[int, ...]] = (3,)
    _SPARE_TURNS: ClassVar[float] = 1.25  # A swarm keeps to one minimum, and a wall can trap it.
    _design: ClassVar[Design] = Design()

    def __post_init__(self) -> None:
        if self.sources is not None:
            self._check_size("sources", 4, "(a colony needs partners, in mirrored pairs)")
            if self.sources % 2:
                raise ValueError(f"sources must be even (bees fly in pairs), not {self.sources}")

    def _size(self, dim: int) -> int:
        return self.sources or min(20, 6 + 2 * dim)

    def _start(self, state: State) -> AdaptivePopulation:
        dim = state.space.dim
        design, points = self._design.at(dim), state.scattered(START, self._size(dim))
        most_sources = min(design.most_sources_per_dim * dim, design.most_field_numbers // dim)
        layers = max(1, most_sources // len(points))
        return AdaptivePopulation(
            launch.first_flight(state, points[0], design),
            Field.of(points, layers, state.best_fun.dtype, design),
            Schedule.first(state, design),
        )

    def _briefed(self, state: State, briefing: Briefing) -> State:
        crew: AdaptivePopulation = state.population
        flight = crew.flight._replace(prices=jnp.zeros(briefing.limits, state.best_fun.dtype))
        landings = None if briefing.tol is None else Landings.none(state, briefing.tol)
        choices = None if briefing.choices is None else Choices.of(briefing.choices, state)
        crew = crew._replace(flight=flight, landings=landings, choices=choices)
        return replace(state, population=crew)

    def _confirmed(self, state: State, tol: Array, quiet: Array) -> Array:
        return state.population.landings.confirmed(state, self._design.at(state.space.dim))

    def _woken(self, state: State) -> State:
        crew = state.population
        return replace(state, population=crew._replace(landings=crew.landings.unconfirmed()))

    def _under_noise(self, shared: bool) -> Self:
        changed = copy.copy(self)
        vars(changed)["_design"] = UNDER_SHARED_NOISE if shared else UNDER_NOISE
        return changed

    def _aged_population(self, population: AdaptivePopulation, amount: Array) -> AdaptivePopulation:
        flight = population.flight._replace(record=population.flight.record + amount)
        return population._replace(
            flight=flight, field=super()._aged_population(population.field, amount)
        )

    def _propose(self, state: State) -> tuple[Array, AdaptivePopulation]:
        """Each kind of bee proposes if any trial needs it, and each trial takes its own kind."""
        crew: AdaptivePopulation = state.population
        count, dim, schedule = crew.field.bee_count, state.space.dim, crew.schedule
        design = self._design.at(dim)
        # Only one kind's points are used, so the swarm can borrow the foragers' random numbers.
        u = state.uniform(STEP, (foragers.DRAWS, count))

        def forage() -> tuple[Array, Tries]:
            mode = schedule.forage_mode(state.nfev, design, count, crew.field.layers, dim)
            foraged, tries = foragers.tries(crew.field, state, mode, design, Draws(*u))
            return _joined_by_best(foraged, state, crew, design), tries

        def fly() -> tuple[Array, Bees]:
            z = state.once(normal(random.spread(u[0, : count // 2], dim)))
            swarm, chart = crew.flight.swarm, Chart(state.space, state.dtype)
            bees = Bees(z, swarm.steps(z))
            if crew.choices is not None:
                bees = bees._replace(steps=jnp.where(crew.choices.unordered[None], 0, bees.steps))
            swarmed = chart.to_box(swarm.points(bees))
            if crew.choices is not None:
                centre = chart.to_box(swarm.centre[None])[0]
                swarmed = crew.choices.drawn(swarmed, centre, u[2:5], design)
            return jnp.where(schedule.flying, swarmed, foraged), bees

        nowhere, idle = (
            jnp.zeros((count, dim), state.space.dtype),
            jnp.zeros((count // 2, dim), state.dtype),
        )
        foraged, tries = if_needed(~schedule.flying, forage, (nowhere, Tries.none(crew.field)))
        candidates, bees = if_needed(schedule.flying, fly, (foraged, Bees(idle, idle)))
        if crew.landings is not None:
            scanning = crew.landings.agreed(state, design)
            candidates = jnp.where(scanning, crew.landings.scan(state, count), candidates)
        return candidates, crew._replace(
            bees=bees, tries=tries, best_fun=state.best_fun, luck=u[1, :1]
        )

    def _select(self, state: State, candidates: Array, values: Array) -> AdaptivePopulation:
        crew: AdaptivePopulation = state.population
        count, now = len(values), state.nfev.astype(state.dtype)
        design, schedule = self._design.at(state.space.dim), crew.schedule

        if crew.choices is not None:
            crew = crew._replace(choices=crew.choices.after(candidates[first_least(values)[1]]))

        def forage() -> tuple[Field, Array]:
            assert crew.tries is not None
            layers, dim = crew.field.layers, state.space.dim
            mode = schedule.forage_mode(state.nfev - count, design, count, layers, dim)
            field = foragers.select(crew.field, mode, design, crew.tries, candidates, values)
            # Foraging alone goes on for as long as it clearly improves on the best point.
            gaining = mode.alone & _gained_clearly(state, crew, design)
            return field, jnp.where(gaining, schedule.extended_until(now, design), schedule.until)

        field, until = if_needed(~schedule.flying, forage, (crew.field, schedule.until))
        schedule = schedule._replace(until=until)

        flight, after, landings = if_needed(
            schedule.flying | (now >= until),
            lambda: _advance(state, crew._replace(schedule=schedule), values, now, design),
            (crew.flight, schedule, crew.landings),
        )
        if crew.landings is not None:  # The next swarm waits while the scouts scan.
            assert crew.best_fun is not None
            scanning = crew.landings.agreed(replace(state, best_fun=crew.best_fun), design)
            waiting = crew.flight, schedule, crew.landings.with_scan(count)
            flight, after, landings = choose(scanning, waiting, (flight, after, landings))
        field = field.renewed(after.since > schedule.since, design)
        return AdaptivePopulation(flight, field, after, landings=landings, choices=crew.choices)


def _joined_by_best(
    foraged: Array, state: State, crew: AdaptivePopulation, design: Design
) -> Array:
    """The foragers' points, with the best point as the first bee's from halfway through stage 2.

    By then the sources have found optima of their own, so it cannot draw them all to one place.
    """
    due = (crew.schedule.stage == ALONE) & (state.nfev >= crew.schedule.halfway_alone(design))
    joins = due & (crew.field.values[0] > state.best_fun)
    first_bee = (np.arange(len(foraged)) == 0)[:, None]
    return jnp.where(joins & first_bee, state.best[None], foraged)


def _gained_clearly(state: State, crew: AdaptivePopulation, design: Design) -> Array:
    """Whether this step's gain on the best point counts, on the scale of the sources' values."""
    assert crew.best_fun is not None
    values = crew.field.values[: crew.field.bee_count]
    return crew.best_fun - state.best_fun > design.clear_gain * (values.mean() - values.min())


def _advance(
    state: State, crew: AdaptivePopulation, values: Array, now: Array, design: Design
) -> tuple[Flight, Schedule, Landings | None]:
    """Let the swarm learn. If the stage is over, begin the next one and launch its swarm."""
    assert crew.bees is not None
    count, schedule = len(values), crew.schedule

    # A patient swarm hurries as the round runs out, so that it can still converge.
    affordable = design.affordable_patience(schedule.end - now, state.space.dim, count)
    patience = jnp.clip(design.patience_slack * affordable, 1, jnp.maximum(crew.flight.patience, 1))
    flight, ranked = crew.flight.flown(state, crew.bees, values, patience, design)
    if crew.choices is not None:
        flight, ranked = crew.choices.judged(flight, ranked, state, design)

    if (landings := crew.landings) is None:
        ended = flight.has_ended(state, ranked, patience, design, landed=False, gives_up=True)
        repeats = jnp.bool(False)
    else:
        landings, ended, repeats = _landing(state, crew, flight, values, ranked, patience, design)

    # A swarm that has collapsed onto a crease would crawl along it, on the foragers' time.
    ended |= schedule.borrows(design) & flight.has_collapsed(crew.bees, ranked, design)
    until = schedule.until
    if state.measured is not None:
        # A swarm may need many more digits to enter a thin set than to find its best place there.
        # Cut short before that, it would leave nothing behind.
        ahead = schedule.flying & (ranked.max() < state.best_fun)
        until = jnp.where(ahead, schedule.end, until)
    over = (schedule.flying & ended) | (now >= until)

    def relaunch() -> tuple[Flight, Schedule, Landings | None]:
        assert crew.luck is not None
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
            luck=crew.luck,
        )
        evidence = landings
        if landings is not None:
            scouts = (after.stage == HOPPING) & (launched.radius == design.wide_radius)
            least = jnp.full_like(landings.least, jnp.inf)
            fresh = landings._replace(least=least, independent=repeats | scouts)
            evidence = choose(over, fresh, landings)
        return choose(over | flight.homing, launched, flight), after, evidence

    return if_needed(over | flight.homing, relaunch, (flight, schedule, landings))


def _landing(
    state: State,
    crew: AdaptivePopulation,
    flight: Flight,
    values: Array,
    ranked: Array,
    patience: Array,
    design: Design,
) -> tuple[Landings, Array, Array]:
    """With `tol`: the evidence, whether the flight has ended, and if stage 1 is to be repeated."""
    assert crew.landings is not None
    first = crew.schedule.stage == FIRST_SWARM
    landings = crew.landings._replace(least=jnp.minimum(crew.landings.least, values.min()))
    landed = ranked.max() - ranked.min() <= landings.landing_spread(design)
    # A swarm that crawls along a valley looks outdone, so the first ones never give up.
    ended = flight.has_ended(state, ranked, patience, design, landed=landed, gives_up=~first)
    place = Chart(state.space, state.dtype).to_box(flight.swarm.centre[None])[0]
    after = landings.with_landing(state, place, first, design)
    landings = choose(crew.schedule.flying & ended, after, landings)
    return landings, ended, first & ended & (landings.dissenting < design.most_dissent)
