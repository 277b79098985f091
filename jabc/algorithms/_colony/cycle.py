"""The one colony cycle: employed bees, onlookers, a scout. Each ABC plugs its moves into it.

Equation numbers are those of Shan, Yasuda and Ohkura (2015).
"""

from dataclasses import dataclass
from functools import partial
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jabc._common import checks
from jabc._jax.fusion import once
from jabc._jax.vmap_control import if_needed
from jabc.algorithms._base import State, first_least
from jabc.algorithms._colony.bee import Bee, row
from jabc.algorithms._colony.hive import Hive, roulette, select_all, select_one
from jabc.algorithms._colony.subclass_checks import SubclassChecks, call_hook

Update = Literal["batch", "sequential"]

# A source not yet evaluated has this count of failures. Its next try is the source itself, and
# leaves the count at zero whether it wins or loses.
UNVISITED = -1

START, TRIES, RECRUITS, SCOUT, VARIANT = range(5)  # streams of random numbers


def neighbour(bee: Bee) -> Array:
    """Eq. 2: v = x_i + φ·(x_i - x_k)."""
    return bee.x + bee.phi * (bee.x - bee.partner)


@dataclass(frozen=True)
class Colony(SubclassChecks):
    """The bee colony's cycle with the standard moves, to subclass for a new colony.

    Override any of the five hooks, in jax.numpy. A subclass is a frozen dataclass, and its fields
    annotated `float` are traced. A move returns the new value of the bee's coordinate, or a whole
    point. Either is clipped to the box.

    Args:
        sources: the number of food sources, SN. A cycle takes 2·SN evaluations.
        limit: the failed tries after which a scout may abandon a source.
        update: "batch" asks for a whole phase at once, as a GPU needs. "sequential" moves one
            bee at a time, as the paper's program does.

    >>> @dataclass(frozen=True)
    ... class Pulled(Colony):
    ...     pull: float = 0.5
    ...
    ...     def onlooker(self, bee):
    ...         return super().onlooker(bee) + self.pull * (bee.best - bee.x)
    >>> Pulled(sources=20)
    Pulled(sources=20, limit=150, update='batch', pull=0.5)
    """

    sources: int = 100
    limit: float = 150
    update: Update = "batch"

    def __post_init__(self) -> None:
        self._check_size("sources", 2, "(a colony's bee needs a partner)")
        checks.number("limit", self.limit, 1, finite=False)
        checks.choice("update", self.update, ("batch", "sequential"))

    def first_sources(self, u: Array) -> Array:
        """Place the first sources. By default they are uniform in the box.

        Args:
            u: uniform numbers in [0, 1], of shape (SN, D).

        Returns:
            The sources as fractions of the way across the box, of shape (SN, D).
        """
        return u

    def employed(self, bee: Bee) -> Array:
        """An employed bee's move. By default eq. 2: v_j = x_ij + φ·(x_ij - x_kj).

        Args:
            bee: what the bee sees.

        Returns:
            The new value of the bee's coordinate j. An override may return a whole point instead.
        """
        return neighbour(bee)

    def recruit(self, sources: Array, values: Array, u: Array) -> Array:
        """Send the onlookers to sources. By default eq. 3: a roulette weighted by fitness.

        Args:
            sources: the food sources, of shape (SN, D).
            values: the value of each source. Lower is better.
            u: one uniform number in [0, 1] for each of the SN onlookers.

        Returns:
            The index of the source that each onlooker visits, of shape (SN,).
        """
        return roulette(values, u)

    def onlooker(self, bee: Bee) -> Array:
        """An onlooker's move, at the source that `recruit` gave it. By default eq. 2.

        Args:
            bee: what the bee sees.

        Returns:
            The new value of the bee's coordinate j. An override may return a whole point instead.
        """
        return neighbour(bee)

    def scout(self, bee: Bee) -> Array:
        """Replace an abandoned source. By default eq. 1: a uniform point in the box.

        Args:
            bee: what the scout sees at the abandoned source, in every coordinate.

        Returns:
            The point that replaces the source, of shape (D,).
        """
        return (1 - bee.u) * bee.lower + bee.u * bee.upper

    # The cycle. Phase 0 evaluates the sources, and the odd phases are the employed bees'.

    def _size(self, dim: int) -> int:
        return self.sources

    def _start(self, state: State) -> Hive:
        u = state.uniform(START, (self.sources, state.space.dim))
        return Hive(
            state.space.from_unit(call_hook(self, "first_sources", u, shapes=[u.shape])),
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
            # A phase begins only at its first turn. This loop runs once or not at all, in place
            # of a `cond`, which would copy the hive at every step.
            _, hive = lax.while_loop(
                lambda loop: loop[0],
                lambda loop: (jnp.bool(False), self._begin_phase(state, loop[1])),
                (turn == 0, state.population),
            )
            visits = row(hive.visits, turn)[None]
        # One long row of random numbers vectorises better than five short ones.
        draws = state.uniform(TRIES, (5 * len(visits),)).reshape(5, -1)
        noise = state.uniform_pair(VARIANT, (len(visits), state.space.dim))
        return jax.vmap(partial(self._try, state, hive), (0, 1, 0))(visits, draws, noise), hive

    def _begin_phase(self, state: State, hive: Hive) -> Hive:
        """Send the scout if a cycle has ended, and choose the source of each try."""
        onlooking = self._onlooking(state)
        minus_failures, stalest = first_least(-hive.failures.astype(state.dtype))
        abandon = ~onlooking & (-minus_failures >= self._failure_limit(state))
        i = jnp.where(abandon, stalest, self.sources)  # out of range: nothing is written
        everyone = jnp.arange(self.sources, dtype=np.int32)

        def scout() -> Array:
            u, draws = state.uniform(SCOUT, (state.space.dim,)), state.uniform_pair(SCOUT, (5,))[1]
            bee = Bee(state, hive.sources, hive.failures, stalest, draws, (u, u), _whole=True)
            return state.space.clip(call_hook(self, "scout", bee, shapes=[u.shape]))

        def recruit() -> Array:
            u = state.uniform(RECRUITS, everyone.shape)
            chosen = call_hook(self, "recruit", hive.sources, hive.values, u, shapes=[u.shape])
            return jnp.where(onlooking, chosen.astype(np.int32).clip(0, self.sources - 1), everyone)

        return hive._replace(
            sources=hive.sources.at[i].set(scout(), mode="drop"),
            values=jnp.where(everyone == i, jnp.inf, hive.values),
            failures=jnp.where(everyone == i, UNVISITED, hive.failures),
            visits=if_needed(onlooking, recruit, everyone),
        )

    def _try(
        self, state: State, hive: Hive, i: Array, u: Array, noise: tuple[Array, Array]
    ) -> Array:
        """One bee's candidate at source i. `u` and `noise` are its random numbers."""
        bee, point = Bee(state, hive.sources, hive.failures, i, u, noise), (state.space.dim,)
        # If both kinds of bee make the same move, it is computed only once.
        methods = type(self).onlooker, type(self).employed
        shared = methods[0] is methods[1] or methods == (Colony.onlooker, Colony.employed)
        hooks = ("employed",) if shared else ("onlooker", "employed")
        moves = [call_hook(self, hook, bee, shapes=[(), point]) for hook in hooks]
        if any(move.ndim for move in moves):
            moves = [move if move.ndim else bee.moved(move) for move in moves]
        move = moves[0] if shared else jnp.where(self._onlooking(state), moves[0], moves[1])
        space, source, unvisited = state.space, row(hive.sources, i), bee.failures == UNVISITED

        def in_one_pass() -> Array:
            moved = space.clip(move if move.ndim else bee.moved(move))
            return once(jnp.where(unvisited, source, moved))

        def copy_and_write() -> Array:
            side = space.between(row(space.lower, bee._j), row(space.upper, bee._j))
            value = jnp.where(unvisited, bee.x.astype(space.dtype), side.clip(move))
            place = source.at[bee._j]
            return place.set(value, mode="promise_in_bounds", wrap_negative_indices=False)

        # The second form is the faster on a CPU. But the compiler merges two different moves in it,
        # which would change how the hybrid rounds.
        if move.ndim or not shared:
            return in_one_pass()
        return lax.platform_dependent(cpu=copy_and_write, default=in_one_pass)

    def _select(self, state: State, candidates: Array, values: Array) -> Hive:
        if self.update == "batch":
            return select_all(state.population, candidates, values)
        turn = (state.nfev - 1) % self.sources
        return select_one(state.population, turn, candidates[0], values[0])

    def _failure_limit(self, state: State) -> float:
        """The failed tries after which a source may be abandoned."""
        return self.limit

    def _onlooking(self, state: State) -> Array:
        """Whether this phase is the onlookers'."""
        phase = lax.div(state.nfev, np.int32(self.sources))
        return (phase > 0) & (phase & 1 == 0)
