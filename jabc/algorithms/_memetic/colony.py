"""MemeticABC's cycle: which source each bee works on, and the rows that it is given."""

import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._common.types import Tree
from jabc._jax.vmap_control import choose
from jabc._numerics import random
from jabc._numerics.lbfgs import LBFGS
from jabc._numerics.region import Region
from jabc.algorithms._base import Algorithm, State, first_least
from jabc.algorithms._memetic import differences, moves
from jabc.algorithms._memetic.agreement import Agreement
from jabc.algorithms._memetic.descent import SCOUTS_STEP, DescendingBee, probe_at
from jabc.algorithms._memetic.sources import Landing, Source
from jabc.algorithms._searcher import Briefing

_DRAWS = 0  # the stream of random numbers
_BEES = 4  # with exact gradients
# Finite differences make a step dear, so a longer memory pays for itself.
_PAIRS, _PAIRS_WITH_DIFFERENCES = 6, 20
_TRIES = 20  # in a line search
_ONLOOKERS = 0.5  # the share of tries that start from the best source
_FAILURES_PER_DIM = 15  # after which a source is left to a scout
_FIRST_SPAN = 0.5  # of each side of the box, about its middle, for the first scouts


class MemeticPopulation(NamedTuple):
    """Bee i is employed at source i."""

    sources: Source
    bees: DescendingBee
    integers: Array | None = None
    agreement: Agreement | None = None  # with `tol`


@dataclass(frozen=True)
class MemeticABC(Algorithm):
    """A colony of local minima: each try is a move and then a descent by L-BFGS.

    That is the plan of basin hopping (Wales and Doye, 1997) and of ABCluster (Zhang and Dolg,
    2015). A value with its gradient counts as one evaluation. With `host=True`, and in your own
    loop of `ask` and `tell`, a gradient is D more evaluations, by forward differences.

    Args:
        bees: how many descend side by side, each with a source of its own. By default 4, or 1
            with finite differences.

    >>> MemeticABC(bees=16)
    MemeticABC(bees=16)
    """

    bees: int | None = None

    _DESCENDS: ClassVar[bool] = True
    _exact: ClassVar[bool] = False  # whether it is told gradients

    def __post_init__(self) -> None:
        if self.bees is not None:
            self._check_size("bees", 1, "(or None, to leave the choice to the colony)")

    def _with_gradients(self) -> Self:
        changed = copy.copy(self)
        vars(changed)["_exact"] = True
        return changed

    @property
    def _count(self) -> int:
        return self.bees or (_BEES if self._exact else 1)

    def _lbfgs(self, dim: int) -> LBFGS:
        pairs = _PAIRS if self._exact else _PAIRS_WITH_DIFFERENCES
        optimistic = not self._exact and dim <= pairs
        return LBFGS(pairs, SCOUTS_STEP, _TRIES, from_afar=True, optimistic=optimistic)

    def _size(self, dim: int) -> int:
        return self._count * (1 if self._exact else dim + 1)

    def _start(self, state: State) -> MemeticPopulation:
        one = MemeticPopulation(
            Source.empty(state), DescendingBee.idle(state, self._lbfgs(state.space.dim))
        )
        return jax.tree.map(lambda a: jnp.broadcast_to(a, (self._count, *a.shape)), one)

    def _briefed(self, state: State, briefing: Briefing) -> State:
        agreement = None if briefing.tol is None else Agreement.none(state, briefing.tol)
        hive = state.population._replace(integers=briefing.integers, agreement=agreement)
        return replace(state, population=hive)

    def _confirmed(self, state: State, tol: Array, quiet: Array) -> Array:
        return state.population.agreement.confirmed(state)

    def _woken(self, state: State) -> State:
        hive, agreement = state.population, state.population.agreement
        agreement = agreement._replace(agreeing=0 * agreement.agreeing)
        return replace(state, population=hive._replace(agreement=agreement))

    def _propose(self, state: State) -> tuple[Array, MemeticPopulation]:
        hive: MemeticPopulation = state.population
        space, sources, region = state.space, hive.sources, Region(state.space, hive.integers)
        rows = self._size(space.dim) // self._count
        role, kind, size, run, *seeds = state.uniform(_DRAWS, (4 + rows, self._count))
        u = random.spread(jnp.stack(seeds, 1).ravel(), space.dim + 1).reshape(self._count, rows, -1)

        plans, own = moves.Plan(kind, size, run), jnp.arange(self._count, dtype=np.int32)
        scouting = (sources.failures >= _limit(state)) | (sources.value == jnp.inf)
        home = jnp.where((role < _ONLOOKERS) & ~scouting, first_least(sources.value)[1], own)
        old = hive.bees
        new = choose(
            old.looking, (home, scouting, plans.kicks), (old.home, old.scouting, old.kicked)
        )
        bees = old._replace(home=new[0], scouting=new[1], kicked=new[2])
        # A descent from the middle has less far to go, on average, to any minimum.
        span = jnp.where(state.nfev == 0, _FIRST_SPAN, 1).astype(u.dtype)

        def points(bee: DescendingBee, source: Source, plan: moves.Plan, u: Array) -> Array:
            near = jax.vmap(partial(moves.moved, region, source, plan))(u)
            anywhere = space.from_unit(0.5 + span * (u[:, 1:] - 0.5))
            x = self._lbfgs(space.dim).ask(region, bee.walker)
            step = x[None] if self._exact else differences.stencil(region, x, bee.known_value)
            return jnp.where(bee.looking, jnp.where(bee.scouting, anywhere, near), step)

        x = jax.vmap(points)(bees, _rows(sources, bees.home), plans, u)
        return state.once(x.reshape(-1, space.dim)), hive._replace(bees=bees)

    def _select(self, state: State, candidates: Array, values: Array) -> MemeticPopulation:
        hive: MemeticPopulation = state.population
        region, lbfgs = Region(state.space, hive.integers), self._lbfgs(state.space.dim)
        tol = hive.agreement and hive.agreement.tol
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

        homes = _rows(hive.sources, hive.bees.home)
        bees, landings = jax.vmap(work)(hive.bees, homes, x, values, gradients)
        arrivals = _arrivals(bees.home, landings)
        sources = jax.vmap(lambda source, at: source.after(state, at))(hive.sources, arrivals)
        if hive.agreement is not None:
            agreement, served = hive.agreement.after(state, region, hive.sources, arrivals)
            sources = sources._replace(failures=jnp.where(served, _limit(state), sources.failures))
            hive = hive._replace(agreement=agreement)

        # Onlookers leave a source that a scout has replaced, or they would bring the old one back.
        done = landings.ended | (arrivals.ended & arrivals.scouted)[bees.home]
        bees = bees._replace(
            looking=done | (state.nfev < len(state.starts)),
            start_value=jnp.where(done, jnp.inf, bees.start_value),
        )
        return hive._replace(sources=sources, bees=bees)


def _limit(state: State) -> int:
    return _FAILURES_PER_DIM * state.space.dim


def _rows(tree: Tree, indices: Array) -> Tree:
    return jax.tree.map(lambda a: a[indices], tree)


def _arrivals(homes: Array, landings: Landing) -> Landing:
    """For each source, the landing that counts: its scout's, or else the lowest."""
    here = (homes[None] == np.arange(len(homes), dtype=np.int32)[:, None]) & landings.ended[None]
    largest = jnp.finfo(landings.value.dtype).max
    ranks = jnp.where(landings.scouted, -largest, jnp.minimum(landings.value, largest))
    chosen = jax.vmap(first_least)(jnp.where(here, ranks[None], jnp.inf))[1]
    return _rows(landings, chosen)._replace(ended=here.any(1))


def _starts_first(state: State, values: Array) -> Array:
    """The values (bees, rows), hiding a bee's random points if it is given any of `x0`."""
    if not (count := len(state.starts)):
        return values
    places = np.arange(values.size, dtype=np.int32).reshape(values.shape)
    before = state.nfev - values.size
    hidden = (before < count) & (before + places >= count) & (places[:, :1] < count)
    return jnp.where(hidden, jnp.inf, values)
