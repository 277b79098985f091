"""The ask and tell of a survey, which give each bee its rows and file the minima that they find."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jabc._jax.vmap_control import choose, if_needed
from jabc._numerics import random
from jabc._numerics.region import Region
from jabc.algorithms._adaptive.algorithm import AdaptiveABC
from jabc.algorithms._base import Algorithm, State, first_least
from jabc.algorithms._catalogue import Catalogue
from jabc.algorithms._fitting.landings import SKETCH_SIZE
from jabc.algorithms._memetic.colony import MemeticABC
from jabc.algorithms._searcher import Briefing
from jabc.algorithms._survey import inspection
from jabc.algorithms._survey.bee import FILING, INSPECTING, Sighting, Survey, SurveyingBee
from jabc.algorithms._survey.descents import GradientDescent, SwarmDescent
from jabc.algorithms._survey.terrain import Terrain

_FIRST_LUCK, _LUCK, _DRAWS = range(3)  # streams of random numbers
_FILED_AT_ONCE = 16  # Any other bees that are ready wait for the next step.
_SAME_PLACE = 10  # Points this many near probes apart are one minimum, with no need for a test.


class SurveyPopulation(NamedTuple):
    bees: SurveyingBee
    last_new: Array  # the tries that had ended when the last new minimum came
    periods: Array | None = None
    groups: Array | None = None
    draws: Array | None = None  # only between ask and tell


@dataclass(frozen=True)
class SurveyingABC(Algorithm):
    """Takes the place of `given` in a solve that has `minima`, with its width and its descent."""

    given: AdaptiveABC | MemeticABC
    keyed: bool  # whether the solve tells it the marks of a key
    limits: int  # of the constraints
    # Programs are looked up by these fields, and `given` compares equal with or without gradients.
    exact: bool

    _ASKS_FOR_STARTS: ClassVar[bool] = True

    @property
    def _DESCENDS(self) -> bool:  # type: ignore[override]
        return self.given._DESCENDS

    @property
    def _as_given(self) -> Algorithm:
        return self.given

    def _size(self, dim: int) -> int:
        return self.given._size(dim)

    def _bee_count(self, dim: int) -> int:
        if isinstance(self.given, MemeticABC):
            return self.given._count
        return max(1, self._size(dim) // AdaptiveABC()._size(dim))

    def _survey(self, state: State) -> Survey:
        dim, descent = state.space.dim, None
        rows = self._size(dim) // self._bee_count(dim)
        if isinstance(self.given, MemeticABC):
            descent = GradientDescent(rows, self.given._lbfgs(dim))
        swarm = SwarmDescent(rows - rows % 2, AdaptiveABC._design.at(dim))
        population = state.population  # There is none before the start.
        kinds = (population.periods, population.groups) if population else (None, None)
        terrain = Terrain(Region(state.space, None), *kinds)
        return Survey(state, terrain, descent or swarm, self.limits)

    def _start(self, state: State) -> SurveyPopulation:
        luck = state.uniform(_FIRST_LUCK, (self._bee_count(state.space.dim),))
        bees = jax.vmap(self._survey(state).first_bee)(luck)
        return SurveyPopulation(bees, jnp.int32(0))

    def _briefed(self, state: State, briefing: Briefing) -> State:
        return state.with_population(periods=briefing.periods, groups=briefing.groups)

    def _mark_size(self, state: State) -> int:
        terrain = self._survey(state).terrain
        return SKETCH_SIZE if self.keyed else len(terrain.mark(state.best))

    def _wants_marks(self, state: State) -> Array:
        population = state.population
        numbers = jax.vmap(self._survey(state).probe_numbers)(population.bees)
        keyed = (numbers == inspection.ITSELF) | (numbers == inspection.BESIDE)
        wanted = (keyed & (population.bees.phase == INSPECTING)[:, None]).ravel()
        return jnp.pad(wanted, (0, self._size(state.space.dim) - len(wanted)))

    def _confirmed(self, state: State, tol: Array, quiet: Array) -> Array:
        bees, last_new, *_ = state.population
        tries = bees.tries.sum(dtype=np.int32)
        # In a wide colony the quickest tries would otherwise end it before a slow one had landed.
        thorough = bees.tries.min() > len(state.starts) // len(bees.tries) + 1
        return thorough & state.catalogue.is_complete(tries, last_new)

    def _woken(self, state: State) -> State:
        return state.with_population(last_new=state.population.bees.tries.sum(-1, dtype=np.int32))

    def _propose(self, state: State) -> tuple[Array, SurveyPopulation]:
        population: SurveyPopulation = state.population
        survey, dim = self._survey(state), state.space.dim
        count, rows, starts = self._bee_count(dim), survey.descent.rows, state.starts
        u = random.spread(state.uniform(_DRAWS, (self._size(dim),)), dim + 2)
        draws, (number, given) = u[: count * rows].reshape(count, rows, -1), _starts(state)
        start = starts[number.clip(max=len(starts) - 1)] if len(starts) else None
        x = jax.vmap(survey.ask)(population.bees, draws, start, given).reshape(-1, dim)
        spare = state.space.from_unit(u[count * rows :, 2:])
        return jnp.vstack([x, spare]), population._replace(draws=draws)

    def _select(self, state: State, candidates: Array, values: Array) -> tuple:
        old: SurveyPopulation = state.population
        survey, count = self._survey(state), self._bee_count(state.space.dim)

        def of_each_bee(array: Array) -> Array:
            rows = survey.descent.rows
            return array[: count * rows].reshape(count, rows, *array.shape[1:])

        marks = jnp.zeros((len(values), SKETCH_SIZE), values.dtype)
        marks = marks if state.marks is None else state.marks
        x, values, *told = jax.tree.map(
            of_each_bee, (candidates, values, state.gradients, state.measured, marks)
        )
        assert old.draws is not None
        seen = Sighting(x, values, old.draws, _starts(state)[1], *told)
        bees, ended, rows = jax.vmap(survey.tell)(old.bees, seen)
        returns = rows[:, None] == np.arange(len(state.catalogue.hits), dtype=np.int32)[None]
        catalogue = state.catalogue._replace(hits=state.catalogue.hits + returns.sum(0, np.int32))

        ready = (bees.phase == FILING) & ~ended
        unfiled = catalogue, ready, jnp.zeros_like(ready), jnp.bool(False)
        file = partial(self._file_one, survey.terrain, bees.spot)
        all_filed = partial(lax.fori_loop, 0, min(count, _FILED_AT_ONCE), file, unfiled)
        catalogue, _, filed, new = if_needed(ready.any(), all_filed, unfiled)

        def next_try(bee: SurveyingBee, over: Array, luck: Array) -> SurveyingBee:
            return choose(over, survey.afresh(bee, luck), bee)

        bees = jax.vmap(next_try)(bees, ended | filed, state.uniform(_LUCK, (count,)))
        last_new = jnp.where(new, bees.tries.sum(dtype=np.int32), old.last_new)
        return old._replace(bees=bees, last_new=last_new, draws=None), catalogue

    def _file_one(
        self, terrain: Terrain, spots: inspection.Inspection, _: Array, loop: tuple
    ) -> tuple:
        """File the best of the landings that are waiting, unless it has a new twin to look at."""
        catalogue, waiting, filed, any_new = loop
        value, bee = first_least(jnp.where(waiting, spots.value, jnp.inf))
        spot = jax.tree.map(lambda array: array[bee], spots)
        if self.keyed:
            mark, radius = spot.marks[0], spot.key_radius
        else:
            mark = terrain.mark(spot.x).astype(value.dtype)
            radius = jnp.full_like(value, _SAME_PLACE * inspection.near_radius(spot.x.dtype))
        known, row = catalogue.match(mark, radius)
        if not self.keyed:
            twin = terrain.twin(spot.x, value, catalogue)
            compared = (catalogue.x[twin] == spot.known).all()
            value = jnp.where(known | compared | ~catalogue.used[twin], value, jnp.inf)
            row, known = jnp.where(known, row, twin), known | (compared & spot.same_basin)
        minimum = Catalogue(spot.x, value, jnp.int32(1), mark, radius)
        catalogue, new = catalogue.with_minimum(minimum, known, row)
        return catalogue, waiting.at[bee].set(False), filed.at[bee].max(minimum.used), any_new | new


def _starts(state: State) -> tuple[Array, Array]:
    """The number of each bee's try among all tries, and whether the user gave a start for it."""
    tries = state.population.bees.tries
    number = tries * len(tries) + np.arange(len(tries), dtype=np.int32)
    return number, number < len(state.starts)
