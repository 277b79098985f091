"""The phases of one try, as a state machine that takes one step's rows at a time."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._common.types import PyTree
from jabc._jax.vmap_control import choose
from jabc._numerics import random
from jabc.algorithms._base import State, first_least
from jabc.algorithms._catalogue import margin
from jabc.algorithms._fitting.landings import SKETCH_SIZE
from jabc.algorithms._survey import inspection
from jabc.algorithms._survey.descents import GradientDescent, SwarmDescent
from jabc.algorithms._survey.inspection import Inspection
from jabc.algorithms._survey.seeds import PLAN_DRAWS, Sortie
from jabc.algorithms._survey.terrain import Terrain

LOOKING, TESTING, DESCENDING, INSPECTING, FILING = map(np.int32, range(5))
_BACK = 0.02  # A descent this near a known minimum, as a share of its seed's distance, is at it.
_ROOM_AT_A_START = 0.02  # in half widths, so that a descent from x0 stays in its basin


class SurveyingBee(NamedTuple):
    phase: Array
    turn: Array  # the steps that it has taken in this phase
    luck: Array  # one uniform number for the whole try
    spot: Inspection  # its seed, and later its landing
    room: Array  # from the seed to the nearest known minimum
    walker: PyTree
    tries: Array


class Survey(NamedTuple):
    """What all the bees of a trial share, with the functions of one bee."""

    state: State
    terrain: Terrain
    descent: SwarmDescent | GradientDescent
    limits: int  # of the constraints

    def first_bee(self, luck: Array) -> SurveyingBee:
        x, count, room = self.state.space.lower, jnp.int32(0), jnp.ones_like(luck)
        walker = self.descent.start(self.state, x, room, self.limits, jnp.stack([luck, luck]))
        spot = self._spot(x, jnp.full_like(self.state.best_fun, jnp.inf))
        return SurveyingBee(count + LOOKING, count, luck, spot, room, walker, count)

    def ask(self, bee: SurveyingBee, u: Array, start: Array | None, given: Array) -> Array:
        """The bee's rows, from D + 2 uniform numbers for each. If `given`, it looks at `start`."""
        sortie, _, directions = self._drawn(bee)
        looks = jax.vmap(lambda u: sortie.look(self.terrain, self.state.catalogue, u))(u)
        if start is not None:
            looks = looks.at[0].set(jnp.where(given, start, looks[0]))
        numbers = self.probe_numbers(bee)
        probes = jax.vmap(lambda n: bee.spot.probe(self.terrain, n, directions))(numbers)
        probing = (bee.phase != LOOKING) & (numbers < inspection.PROBES)
        rows = jnp.where(probing[:, None], probes, looks)
        return jnp.where(bee.phase == DESCENDING, self.descent.ask(self.state, bee.walker, u), rows)

    def probe_numbers(self, bee: SurveyingBee) -> Array:
        return bee.turn * self.descent.rows + np.arange(self.descent.rows, dtype=np.int32)

    def tell(
        self, bee: SurveyingBee, x: Array, values: Array, u: Array, given: Array, told: tuple
    ) -> tuple[SurveyingBee, Array, Array]:
        """The bee after a step, whether its try has ended, and any row that it has come back to.

        `told` has this bee's share of the gradients, the constraints' measurements and the marks.
        """
        known, terrain, phase = self.state.catalogue, self.terrain, bee.phase
        state = replace(self.state, gradients=told[0], measured=told[1])
        sortie, luck, _ = self._drawn(bee)
        numbers, turn = self.probe_numbers(bee), bee.turn + 1

        taboo = jax.vmap(lambda x: sortie.is_taboo(terrain, known, x))(x)
        least, i = first_least(jnp.where(jnp.where(given, numbers > 0, taboo), jnp.inf, values))
        seed = choose(least < bee.spot.value, (x[i], least), (bee.spot.x, bee.spot.value))
        looked = given | (turn >= self.descent.most_looks(len(x[0])) ** sortie.length)

        walker, at = self.descent.tell(state, bee.walker, x, values, u, known.bar)
        point, value = choose(phase == LOOKING, seed, (at.x, at.value))
        point, value = choose(phase == FILING, (bee.spot.x, bee.spot.value), (point, value))
        distance, row = terrain.nearest(point, known)
        back = (distance <= _BACK * bee.room) & (at.value >= known.value[row])
        back &= phase == DESCENDING
        twin = jnp.where(phase == LOOKING, row, terrain.twin(point, value, known))
        spot = self._spot(terrain.canonical(point), value)._replace(
            known=known.x[twin], known_value=known.value[twin]
        )
        probing = (phase == TESTING) | (phase == INSPECTING)
        # While a bee waits, another may file the same minimum, with which it must then be compared.
        outdated = (phase == FILING) & (spot.known != bee.spot.known).any()
        spot = choose(probing, bee.spot.after(numbers, x, values, told[2]), spot)
        spot = choose((phase == FILING) & ~outdated, bee.spot, spot)

        untested = given | (distance == jnp.inf)
        moves_on = jnp.select(
            [phase == p for p in (LOOKING, TESTING, DESCENDING, INSPECTING)],
            [
                looked,
                numbers[-1] + 1 >= inspection.ON_THE_WAY,
                at.converged,
                numbers[-1] + 1 >= inspection.PROBES,
            ],
            False,
        )
        ended = (phase == LOOKING) & looked & (value == jnp.inf)
        ended |= (phase == TESTING) & moves_on & spot.same_basin & (spot.value > spot.known_value)
        too_high = at.converged & ~(at.value <= known.bar + margin(known.bar))
        ended |= (phase == DESCENDING) & (back | too_high | (at.hopeless & ~at.converged))
        ended |= (phase == INSPECTING) & moves_on & ~spot.is_minimum

        room = jnp.where(given, _ROOM_AT_A_START, jnp.minimum(distance, len(point) ** 0.5))
        room = jnp.where(phase == LOOKING, room.astype(bee.room.dtype), bee.room)
        launched = self.descent.start(self.state, spot.x, room, self.limits, luck)
        following = phase + moves_on + (moves_on & (phase == LOOKING) & untested)
        following, turn = jnp.where(outdated, INSPECTING, following), turn * (phase != FILING)
        walker = choose(phase == DESCENDING, walker, launched)
        bee = SurveyingBee(following, turn * ~moves_on, bee.luck, spot, room, walker, bee.tries)
        return bee, ended, jnp.where(back, row, -1)

    def afresh(self, bee: SurveyingBee, luck: Array) -> SurveyingBee:
        """The bee at the start of its next try."""
        spot = bee.spot._replace(value=bee.spot.value + jnp.inf)
        phase, turn = jnp.full_like(bee.phase, LOOKING), 0 * bee.turn
        return bee._replace(phase=phase, turn=turn, luck=luck, spot=spot, tries=bee.tries + 1)

    def _spot(self, x: Array, value: Array) -> Inspection:
        unknown = jnp.full(inspection.PROBES, jnp.nan, value.dtype)
        marks = jnp.zeros((2, SKETCH_SIZE), self.state.best_fun.dtype)
        return Inspection(x, value, x, value + jnp.inf, unknown, marks)

    def _drawn(self, bee: SurveyingBee) -> tuple[Sortie, Array, Array]:
        """The try's sortie, and its uniform numbers for the descent and for the probes."""
        dim = self.state.space.dim
        u = random.spread(bee.luck[None], PLAN_DRAWS + 2 + inspection.PAIRS * dim)[0]
        rest = u[PLAN_DRAWS:]
        return Sortie.of(u), rest[:2], rest[2:].reshape(-1, dim)
