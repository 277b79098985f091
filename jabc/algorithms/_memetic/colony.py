"""MemeticABC's ask and tell: which source each bee works on, and which points it evaluates.

Descents differ in length, and a batch must not wait for the longest. So each bee is a state machine
that takes one value and gradient in each step. It is either *looking* at a random move from its
source, or descending from that move. With exact gradients a bee has one row of each step's
candidates, and with finite differences it has D + 1.
"""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._common.types import Tree
from jabc._jax.fusion import once
from jabc._jax.vmap_control import choose
from jabc._numerics import differences, random
from jabc._numerics.lbfgs import LBFGS
from jabc._numerics.region import Region
from jabc.algorithms._base import Algorithm, State, with_constants
from jabc.algorithms._memetic import hives, moves
from jabc.algorithms._memetic.agreement import Agreement
from jabc.algorithms._memetic.descent import SCOUTS_STEP, DescendingBee, probe_at
from jabc.algorithms._memetic.sources import Landing, Source
from jabc.algorithms._searcher import Briefing

_DRAWS = 0  # the stream of random numbers
# L-BFGS's memory. Finite differences make a step costly, so a longer memory pays for itself.
_PAIRS, _PAIRS_WITH_DIFFERENCES = 6, 20
_TRIES = 20  # the most evaluations in one line search
_FAILURES_PER_DIM = 15  # failed tries for each dimension, before a scout replaces a source
_FIRST_SPAN = 0.5  # the first scouts start in this middle share of each side of the box


class MemeticPopulation(NamedTuple):
    """The sources and the bees. Bee i works on source i, unless it is visiting a better one."""

    sources: Source
    bees: DescendingBee
    integers: Array | None = None  # a mask of the coordinates that move but do not descend
    agreement: Agreement | None = None  # with `tol`


@dataclass(frozen=True)
class MemeticABC(Algorithm):
    """A colony of local minima: each try is a move and then a descent by L-BFGS.

    That is the plan of basin hopping (Wales and Doye, 1997) and of ABCluster (Zhang and Dolg,
    2015). A value with its gradient counts as one evaluation. With `host=True`, and in your own
    loop of `ask` and `tell`, a gradient is D more evaluations, by forward differences.

    Args:
        bees: how many descend side by side, each with one source. By default 4, or 1 with
            finite differences. More than 4 form hives, which search apart.

    >>> MemeticABC(bees=16)
    MemeticABC(bees=16)
    """

    bees: int | None = None

    _REVISION: ClassVar[int] = 2
    _SAME_STATE_REVISIONS: ClassVar[tuple[int, ...]] = (1,)
    _DESCENDS: ClassVar[bool] = True
    _exact: ClassVar[bool] = False  # whether it is told gradients

    def __post_init__(self) -> None:
        if self.bees is not None:
            self._check_size("bees", 1, "(or None, to leave the choice to the colony)")

    def _with_gradients(self) -> Self:
        return with_constants(self, _exact=True)

    @property
    def _count(self) -> int:
        return self.bees or (hives.FIRST_SIZE if self._exact else 1)

    def _lbfgs(self, dim: int) -> LBFGS:
        pairs = _PAIRS if self._exact else _PAIRS_WITH_DIFFERENCES
        optimistic = not self._exact and dim <= pairs
        return LBFGS(pairs, SCOUTS_STEP, _TRIES, from_afar=True, optimistic=optimistic)

    def _size(self, dim: int) -> int:
        return self._count * (1 if self._exact else dim + 1)

    def _start(self, state: State) -> MemeticPopulation:
        lbfgs = self._lbfgs(state.space.dim)
        one = MemeticPopulation(Source.empty(state), DescendingBee.idle(state, lbfgs))
        return jax.tree.map(lambda a: jnp.broadcast_to(a, (self._count, *a.shape)), one)

    def _briefed(self, state: State, briefing: Briefing) -> State:
        agreement = None if briefing.tol is None else Agreement.none(state, briefing.tol)
        return state.with_population(integers=briefing.integers, agreement=agreement)

    def _confirmed(self, state: State, tol: Array, quiet: Array) -> Array:
        return state.population.agreement.confirmed(state)

    def _woken(self, state: State) -> State:
        agreement = state.population.agreement
        return state.with_population(agreement=agreement._replace(agreeing=0 * agreement.agreeing))

    def _propose(self, state: State) -> tuple[Array, MemeticPopulation]:
        population: MemeticPopulation = state.population
        space, sources, old = state.space, population.sources, population.bees
        region = Region(space, population.integers)
        rows = self._size(space.dim) // self._count
        role, kind, size, run, *seeds = state.uniform(_DRAWS, (4 + rows, self._count))
        u = random.spread(jnp.stack(seeds, 1).ravel(), space.dim + 1).reshape(self._count, rows, -1)

        plans, itself = moves.Plan(kind, size, run), jnp.arange(self._count, dtype=np.int32)
        scouting = (sources.failures >= _limit(state)) | (sources.value == jnp.inf)
        home = jnp.where(scouting, itself, hives.chosen_sources(sources.value, role))
        # A bee takes up the new plan only between descents.
        planned, current = (home, scouting, plans.kicks), (old.home, old.scouting, old.kicked)
        home, scouting, kicked = choose(old.looking, planned, current)
        bees = old._replace(home=home, scouting=scouting, kicked=kicked)
        # A descent from the middle has less far to go, on average, to any minimum.
        span = jnp.where(state.nfev == 0, _FIRST_SPAN, 1).astype(u.dtype)

        def points(bee: DescendingBee, source: Source, plan: moves.Plan, u: Array) -> Array:
            near = jax.vmap(partial(moves.moved, region, source, plan))(u)
            anywhere = space.from_unit(0.5 + span * (u[:, 1:] - 0.5))
            x = self._lbfgs(space.dim).ask(region, bee.walker)
            step = x[None] if self._exact else differences.stencil(region, x, bee.known_value)
            return jnp.where(bee.looking, jnp.where(bee.scouting, anywhere, near), step)

        x = jax.vmap(points)(bees, _rows(sources, bees.home), plans, u)
        return once(x.reshape(-1, space.dim)), population._replace(bees=bees)

    def _select(self, state: State, candidates: Array, values: Array) -> MemeticPopulation:
        old: MemeticPopulation = state.population
        region, lbfgs = Region(state.space, old.integers), self._lbfgs(state.space.dim)
        tol = None if (agreement := old.agreement) is None else agreement.tol
        x = candidates.reshape(self._count, -1, state.space.dim)
        values = _starts_first(state, values.reshape(self._count, -1))
        gradients = state.gradients
        if gradients is None:
            gradients = jax.vmap(differences.gradient)(x, values)

        def work(
            bee: DescendingBee, source: Source, x: Array, values: Array, gradient: Array
        ) -> tuple[DescendingBee, Landing]:
            probe = probe_at(x[0], values[0], gradient.astype(state.dtype))
            lower, landing = bee.after_step(region, lbfgs, source, probe, tol)
            return choose(bee.looking, bee.after_look(region, lbfgs, x, values), lower), landing

        homes = _rows(old.sources, old.bees.home)
        bees, landings = jax.vmap(work)(old.bees, homes, x, values, gradients)
        arrivals = _arrivals(bees.home, landings)
        sources = jax.vmap(lambda source, at: source.after(state, at))(old.sources, arrivals)
        if agreement is not None:
            agreement, restart = agreement.after(state, region, old.sources, arrivals)
            # A source that has reached the limit of failures goes to a scout.
            sources = sources._replace(failures=jnp.where(restart, _limit(state), sources.failures))

        # Onlookers leave a source that a scout has replaced, or they would bring the old one back.
        done = landings.ended | (arrivals.ended & arrivals.scouted)[bees.home]
        bees = bees._replace(
            looking=done | (state.nfev < len(state.starts)),
            start_value=jnp.where(done, jnp.inf, bees.start_value),
        )
        return old._replace(sources=sources, bees=bees, agreement=agreement)


def _limit(state: State) -> int:
    """The number of failed tries after which a scout replaces a source."""
    return _FAILURES_PER_DIM * state.space.dim


def _rows(tree: Tree, indices: Array) -> Tree:
    """Index every array of the tree along its first axis."""
    return jax.tree.map(lambda a: a[indices], tree)


def _arrivals(homes: Array, landings: Landing) -> Landing:
    """For each source, the landing that counts: its scout's, or else the lowest."""
    largest = jnp.finfo(landings.value.dtype).max
    ranks = jnp.where(landings.scouted, -largest, jnp.minimum(landings.value, largest))
    least, chosen = hives.least_in_each(jnp.where(landings.ended, ranks, jnp.inf), homes)
    return _rows(landings, chosen)._replace(ended=least < jnp.inf)


def _starts_first(state: State, values: Array) -> Array:
    """The values (bees, rows), with a bee's random points made infinite if it also has an `x0`.

    So that bee descends from the user's starting point, even if a random point is better.
    """
    if not (count := len(state.starts)):
        return values
    places = np.arange(values.size, dtype=np.int32).reshape(values.shape)
    before = state.nfev - values.size
    hidden = (before < count) & (before + places >= count) & (places[:, :1] < count)
    return jnp.where(hidden, jnp.inf, values)
