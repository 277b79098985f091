"""The phases of one try, as a state machine that takes one step's rows at a time."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jabc._common.types import PyTree
from jabc._jax.vmap_control import choose, if_needed
from jabc._numerics import random
from jabc.algorithms._base import State, first_least
from jabc.algorithms._catalogue import margin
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

    def onward(self, done: Array, following: ArrayLike) -> "SurveyingBee":
        """The bee at its next step, which is in the following phase if this one is done."""
        phase, turn = jnp.where(done, following, self.phase), jnp.where(done, 0, self.turn + 1)
        return self._replace(phase=phase, turn=turn)


class Sighting(NamedTuple):
    """One bee's share of a step."""

    x: Array
    values: Array
    u: Array  # the uniform numbers from which the points were made
    given: Array  # whether the first point is one of the user's starts
    gradients: PyTree
    measured: PyTree
    marks: Array


class Outcome(NamedTuple):
    bee: SurveyingBee
    ended: Array  # whether its try is over, with nothing to file
    met: Array  # the row of the known minimum that the try has come to, or -1


class Survey(NamedTuple):
    """What all the bees of a trial share, with the functions of one bee."""

    state: State
    terrain: Terrain
    descent: SwarmDescent | GradientDescent
    limits: int  # of the constraints

    def first_bee(self, luck: Array) -> SurveyingBee:
        x, count, room = self.state.space.lower, jnp.int32(0), jnp.ones_like(luck)
        walker = self.descent.start(self.state, x, room, self.limits, jnp.stack([luck, luck]))
        spot = Inspection.of(x, jnp.full_like(self.state.best_fun, jnp.inf))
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

    def tell(self, bee: SurveyingBee, seen: Sighting) -> Outcome:
        """Bees under `vmap` are in different phases, so each phase is computed and one chosen."""
        idle = Outcome(bee, jnp.bool(False), jnp.int32(-1))
        phases = self._looked, self._tested, self._descended, self._inspected, self._waited
        outcomes = [
            if_needed(bee.phase == number, partial(phase, bee, seen), idle)
            for number, phase in enumerate(phases)
        ]
        return jax.tree.map(partial(lax.select_n, bee.phase), *outcomes)

    def _looked(self, bee: SurveyingBee, seen: Sighting) -> Outcome:
        """Keep the best look that is not taboo as the seed, and prepare a descent from it."""
        known, dim, (sortie, luck, _) = self.state.catalogue, self.state.space.dim, self._drawn(bee)
        taboo = jax.vmap(partial(sortie.is_taboo, self.terrain, known))(seen.x)
        taboo = jnp.where(seen.given, self.probe_numbers(bee) > 0, taboo)
        least, i = first_least(jnp.where(taboo, jnp.inf, seen.values))
        seed, value = choose(least < bee.spot.value, (seen.x[i], least), bee.spot[:2])
        distance, row = self.terrain.nearest(seed, known)
        spot = self._spot(seed, value, row)
        room = jnp.where(seen.given, _ROOM_AT_A_START, jnp.minimum(distance, dim**0.5))
        room = room.astype(bee.room.dtype)
        walker = self.descent.start(self.state, spot.x, room, self.limits, luck)

        done = seen.given | (bee.turn + 1 >= self.descent.most_looks(dim) ** sortie.length)
        following = jnp.where(seen.given | (distance == jnp.inf), DESCENDING, TESTING)
        bee = bee._replace(spot=spot, room=room, walker=walker).onward(done, following)
        return Outcome(bee, done & (value == jnp.inf), jnp.int32(-1))

    def _tested(self, bee: SurveyingBee, seen: Sighting) -> Outcome:
        """Give up a seed that no hill separates from a better minimum."""
        spot, done = self._probed(bee, seen, inspection.ON_THE_WAY)
        back = done & spot.same_basin & (spot.value > spot.known_value)
        row = self.terrain.nearest(spot.known, self.state.catalogue)[1]
        listed = (self.state.catalogue.x[row] == spot.known).all()  # It may have been pushed out.
        bee = bee._replace(spot=spot).onward(done, DESCENDING)
        return Outcome(bee, back, jnp.where(back & listed, row, -1))

    def _descended(self, bee: SurveyingBee, seen: Sighting) -> Outcome:
        """Take a step, and give up if it leads to a known minimum or to none worth listing."""
        known = self.state.catalogue
        state = replace(self.state, gradients=seen.gradients, measured=seen.measured)
        walker, at = self.descent.tell(state, bee.walker, seen.x, seen.values, seen.u, known.bar)
        distance, row = self.terrain.nearest(at.x, known)
        back = (distance <= _BACK * bee.room) & (at.value >= known.value[row])
        lost = jnp.where(at.converged, ~(at.value <= known.bar + margin(known.bar)), at.hopeless)
        bee = bee._replace(walker=walker, spot=self._landing(at.x, at.value))
        return Outcome(bee.onward(at.converged, INSPECTING), back | lost, jnp.where(back, row, -1))

    def _inspected(self, bee: SurveyingBee, seen: Sighting) -> Outcome:
        spot, done = self._probed(bee, seen, inspection.PROBES)
        bee = bee._replace(spot=spot).onward(done, FILING)
        return Outcome(bee, done & ~spot.is_minimum, jnp.int32(-1))

    def _waited(self, bee: SurveyingBee, seen: Sighting) -> Outcome:
        """Another bee may have filed the same minimum, with which this one must be compared."""
        spot = self._landing(bee.spot.x, bee.spot.value)
        outdated = (spot.known != bee.spot.known).any()
        bee = bee._replace(spot=choose(outdated, spot, bee.spot)).onward(outdated, INSPECTING)
        return Outcome(bee, jnp.bool(False), jnp.int32(-1))

    def _probed(self, bee: SurveyingBee, seen: Sighting, count: int) -> tuple[Inspection, Array]:
        """The bee's spot with this step's probes, and whether it now has `count` of them."""
        numbers = self.probe_numbers(bee)
        spot = bee.spot.after(self.terrain, numbers, seen.x, seen.values, seen.marks)
        return spot, numbers[-1] + 1 >= count

    def afresh(self, bee: SurveyingBee, luck: Array) -> SurveyingBee:
        """The bee at the start of its next try."""
        spot = bee.spot._replace(value=bee.spot.value + jnp.inf)
        phase, turn = jnp.full_like(bee.phase, LOOKING), 0 * bee.turn
        return bee._replace(phase=phase, turn=turn, luck=luck, spot=spot, tries=bee.tries + 1)

    def _landing(self, x: Array, value: Array) -> Inspection:
        return self._spot(x, value, self.terrain.twin(x, value, self.state.catalogue))

    def _spot(self, x: Array, value: Array, row: Array) -> Inspection:
        """A point that is to be compared with the known minimum in this row."""
        known, spot = self.state.catalogue, Inspection.of(self.terrain.canonical(x), value)
        return spot._replace(known=known.x[row], known_value=known.value[row])

    def _drawn(self, bee: SurveyingBee) -> tuple[Sortie, Array, Array]:
        """The try's sortie, and its uniform numbers for the descent and for the probes."""
        dim = self.state.space.dim
        u = random.spread(bee.luck[None], PLAN_DRAWS + 2 + inspection.PAIRS * dim)[0]
        rest = u[PLAN_DRAWS:]
        return Sortie.of(u), rest[:2], rest[2:].reshape(-1, dim)
