"""The one colony cycle: employed bees, onlookers, a scout. Each ABC plugs its moves into it.

Equation numbers are those of Shan, Yasuda and Ohkura (2015).
"""

from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jabc._core import checks, random
from jabc.algorithms._base import Algorithm, State, first_least

Update = Literal["batch", "sequential"]

# A source not yet evaluated has this count of failures. Its next try is the source itself, and
# leaves the count at zero whether it wins or loses.
UNVISITED = -1

START, TRIES, RECRUITS, SCOUT, VARIANT = range(5)  # streams of random numbers


class Hive(NamedTuple):
    sources: Array  # (SN, D)
    values: Array
    failures: Array
    visits: Array  # the source that each try of this phase works on


class Bee(NamedTuple):
    """What one try sees, with the points cut down to the coordinate j that it works on."""

    j: Array
    x: Array  # x_ij, of its source
    partner: Array  # x_kj
    second_partner: Array
    best: Array  # x_best,j
    phi: Array  # uniform in [-1, 1]
    spare: Array  # uniform in [0, 1]
    noise: tuple[Array, Array]  # uniform numbers for every coordinate; free unless used
    failures: Array
    onlooking: Array
    progress: Array  # cycle/MCN
    state: State


def neighbour(bee: Bee) -> Array:
    """Eq. 2: v = x_i + φ·(x_i - x_k)."""
    return bee.x + bee.phi * (bee.x - bee.partner)


def fitness(values: Array) -> Array:
    """Karaboga's fit: 1/(1 + f) for f ≥ 0, else 1 + |f|."""
    return jnp.where(values >= 0, 1 / (1 + values), 1 - values)


def roulette(values: Array, u: Array) -> Array:
    """Eq. 3: for each uniform number, source i with probability fit_i / Σ fit."""
    limits = jnp.finfo(values.dtype)
    # Held where neither the sum nor u times it can leave the range of floats.
    wheel = jnp.cumsum(jnp.clip(fitness(values), limits.tiny * 2.0**33, limits.max / 2 / len(u)))
    return random.count_below(wheel[:-1], u.astype(wheel.dtype) * wheel[-1])


class Colony(Algorithm):
    """The cycle, with the standard moves. Phase 0 evaluates the sources; odd ones are employed."""

    sources: int
    limit: float
    update: Update

    def __post_init__(self) -> None:
        self._check_size("sources", 2, "(a colony's bee needs a partner)")
        checks.number("limit", self.limit, 1, finite=False)
        checks.choice("update", self.update, ("batch", "sequential"))

    # The parts that a variant replaces.

    def _employed(self, bee: Bee) -> Array:
        return neighbour(bee)

    def _onlooker(self, bee: Bee) -> Array:
        return neighbour(bee)

    def _read(self, points: Array, i: Array, j: Array) -> Array:
        """What a bee sees of point i."""
        return lax.dynamic_slice(points, (i, j), (1, 1), allow_negative_indices=False)[0, 0]

    def _write(self, bee: Bee, source: Array, move: Array) -> Array:
        """The candidate: the source with its coordinate j moved."""
        return jnp.where(jnp.arange(len(source), dtype=np.int32) == bee.j, move, source)

    def _recruit(self, values: Array, u: Array) -> Array:
        """The sources that onlookers visit."""
        return roulette(values, u)

    def _first_sources(self, state: State) -> Array:
        return state.scattered(START, self.sources, None)

    def _scout(self, state: State, abandoned: Array) -> Array:
        return state.space.from_unit(state.uniform(SCOUT, abandoned.shape))

    # The cycle.

    def _size(self, dim: int) -> int:
        return self.sources

    def _start(self, state: State, x0: Array | None) -> Hive:
        sources = self._first_sources(state)
        return Hive(
            sources if x0 is None else sources.at[0].set(x0),
            values=jnp.full(self.sources, jnp.inf, state.best_fun.dtype),
            failures=jnp.full(self.sources, UNVISITED, np.int32),
            visits=jnp.arange(self.sources, dtype=np.int32),
        )

    def _propose(self, state: State) -> tuple[Array, Hive]:
        if self.update == "batch":
            hive = self._begin_phase(state, state.population)
            visits = hive.visits
        else:
            turn = state.nfev % self.sources
            # A loop of at most one turn, since `cond` would copy the hive at every step.
            _, hive = lax.while_loop(
                lambda loop: loop[0],
                lambda loop: (jnp.bool(False), self._begin_phase(state, loop[1])),
                (turn == 0, state.population),
            )
            visits = row(hive.visits, turn)[None]
        draws = state.uniform(TRIES, (5, len(visits)))
        noise = state.uniform_pair(VARIANT, (len(visits), state.space.dim))
        tries = jax.vmap(partial(self._try, state, hive), (0, 1, 0))(visits, draws, noise)
        return state.once(tries), hive

    def _begin_phase(self, state: State, hive: Hive) -> Hive:
        """Send the scout if a cycle has ended, and choose the source of each try."""
        onlooking = self._onlooking(state)
        stalest = first_least(-hive.failures)
        abandon = ~onlooking & (row(hive.failures, stalest).astype(state.dtype) >= self.limit)
        i = jnp.where(abandon, stalest, self.sources)  # out of range: nothing is written
        everyone = jnp.arange(self.sources, dtype=np.int32)
        recruits = self._recruit(hive.values, state.uniform(RECRUITS, (self.sources,)))
        return Hive(
            hive.sources.at[i].set(self._scout(state, row(hive.sources, stalest)), mode="drop"),
            values=jnp.where(everyone == i, jnp.inf, hive.values),
            failures=jnp.where(everyone == i, UNVISITED, hive.failures),
            visits=jnp.where(onlooking, recruits, everyone),
        )

    def _try(self, state: State, hive: Hive, i: Array, u: Array, noise: Any) -> Array:
        j = random.index(u[0], state.space.dim)
        k, second = random.partners(i, self.sources, u[1], u[2])

        def read(points: Array, i: Array) -> Array:
            return self._read(points, i, j).astype(state.dtype)

        bee = Bee(
            j,
            x=read(hive.sources, i),
            partner=read(hive.sources, k),
            second_partner=read(hive.sources, second),
            best=read(state.best[None], jnp.int32(0)),
            phi=2 * u[3] - 1,
            spare=u[4],
            noise=noise,
            failures=row(hive.failures, i),
            onlooking=self._onlooking(state),
            progress=self._progress(state),
            state=state,
        )
        move = jnp.where(bee.onlooking, self._onlooker(bee), self._employed(bee))
        source = row(hive.sources, i)
        moved = state.space.clip(self._write(bee, source.astype(state.dtype), move))
        return jnp.where(bee.failures == UNVISITED, source, moved)

    def _select(self, state: State, candidates: Array, values: Array) -> Hive:
        if self.update == "batch":
            return select_all(state.population, candidates, values)
        turn = (state.nfev - 1) % self.sources
        return select_one(state.population, turn, candidates[0], values[0])

    def _onlooking(self, state: State) -> Array:
        phase = state.nfev // self.sources
        return (phase > 0) & (phase % 2 == 0)

    def _progress(self, state: State) -> Array:
        cycle = (state.nfev // self.sources + 1) // 2
        cycles = jnp.maximum(state.max_evals // self.sources // 2, 1)
        return jnp.minimum(cycle.astype(state.dtype) / cycles.astype(state.dtype), 1)


def row(array: Array, i: Array | int) -> Array:
    """array[i] for an i in range, without the arithmetic that negative indices need."""
    return lax.dynamic_index_in_dim(array, i, keepdims=False, allow_negative_indices=False)


def select_one(hive: Hive, turn: Array, candidate: Array, value: Array) -> Hive:
    """Greedy selection for one try."""
    i = row(hive.visits, turn)
    won = value < row(hive.values, i)
    winner = jnp.where(won, i, len(hive.values))
    return hive._replace(
        sources=hive.sources.at[winner].set(candidate, mode="drop"),
        values=hive.values.at[winner].set(value, mode="drop"),
        failures=hive.failures.at[i].set(jnp.where(won, 0, row(hive.failures, i) + 1)),
    )


def select_all(hive: Hive, candidates: Array, values: Array) -> Hive:
    """Greedy selection for a whole phase: the first of a source's best tries competes for it.

    Minima and integer sums do not depend on their order, so this is deterministic on a GPU.
    """
    size = len(values)
    least = hive.values.at[hive.visits].min(values)
    tries = jnp.where(values == least[hive.visits], jnp.arange(size, dtype=np.int32), size - 1)
    winners = jnp.full(size, size - 1, np.int32).at[hive.visits].min(tries)
    won = least < hive.values
    return hive._replace(
        sources=jnp.where(won[:, None], candidates[winners], hive.sources),
        values=least,
        failures=jnp.where(won, 0, hive.failures.at[hive.visits].add(1)),
    )
