"""The ask and tell of a fit's colony: where each bee starts, and when its descent ends.

Each bee has one row of every step. It starts as a scout, whose landing is independent evidence.
Once landings have disagreed, half of the tries start from the best fit with some coordinates
redrawn, which mends one wrong term of a model far sooner than a scout would.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jabc._jax.vmap_control import choose, if_needed
from jabc._numerics import random
from jabc._numerics.descent import Probe
from jabc._numerics.levenberg_marquardt import LevenbergMarquardt, Stepping
from jabc._numerics.region import Region
from jabc.algorithms._base import Algorithm, State
from jabc.algorithms._fitting import foraging
from jabc.algorithms._fitting.foraging import Find
from jabc.algorithms._fitting.landings import SKETCH_SIZE, Fit, Linearization, Tally
from jabc.algorithms._searcher import Briefing

_DRAWS = 0  # the stream of random numbers
_DESCENT = LevenbergMarquardt()
_FIRST_SPAN = 0.5  # The first scouts start in this middle share of each side of the box.
_JUMPS, _REDRAWN = 0.5, 0.25  # the jumps' share of the tries, and of the coordinates
_SHRUNKEN, _SMALLEST = 0.3, 1e-3  # the share of starts that are drawn towards zero, and how far
_HOPE = 10  # A descent may yet gain this many times its own estimate.
_PATIENCE, _PATIENCE_PER_DIM = 20, 4  # the steps that a descent gets to beat the best landing


class FittingBee(NamedTuple):
    """The state of one bee's try."""

    walker: Stepping
    sketch: Array  # of the residuals at the walker's lowest point
    trend: Array
    steps: Array  # of this descent; with none, the bee is free to start another
    redrawn: Array  # a mask of the coordinates that this descent began at random
    find: Find


class FittingPopulation(NamedTuple):
    bees: FittingBee
    tally: Tally
    tol: Array  # A descent has landed once it has less than this share of its value to gain.
    scanning: Array  # whether this step forages
    integers: Array | None = None  # a mask of the coordinates that move but do not descend


@dataclass(frozen=True)
class FittingABC(Algorithm):
    """The default for `Residuals`. It works only inside a solve, which gives it linearizations."""

    bees: int = 2

    _DESCENDS: ClassVar[bool] = True
    _FITS: ClassVar[bool] = True

    def _size(self, dim: int) -> int:
        return self.bees

    def _start(self, state: State) -> FittingPopulation:
        x, worst = state.space.lower, jnp.full_like(state.best_fun, jnp.inf)
        none, zero, count = (
            jnp.zeros(x.shape, state.dtype),
            jnp.zeros((), state.dtype),
            jnp.int32(0),
        )
        sketch, probe = jnp.zeros(SKETCH_SIZE, state.dtype), _probe(x, worst, none, jnp.diag(none))
        walker = _DESCENT.start(Region(state.space, None), probe)
        bee = FittingBee(walker, sketch, zero, count, none == 0, Find(x, worst, count))
        bees = jax.tree.map(lambda a: jnp.broadcast_to(a, (self.bees, *a.shape)), bee)
        tally = Tally(
            Fit(x, worst, sketch, zero, zero, none), none.astype(count.dtype), count, count
        )
        return FittingPopulation(bees, tally, zero, jnp.bool(False))

    def _briefed(self, state: State, briefing: Briefing) -> State:
        tol = state.population.tol if briefing.tol is None else briefing.tol.astype(state.dtype)
        return state.with_population(integers=briefing.integers, tol=tol)

    def _needs_slopes(self, state: State) -> Array:
        return ~state.population.scanning

    def _confirmed(self, state: State, tol: Array, quiet: Array) -> Array:
        region = Region(state.space, state.population.integers)
        movable = ~region.blocked(state.best, jnp.zeros_like(state.best))
        return state.population.tally.confirmed(state, movable) & (state.nfev > len(state.starts))

    def _woken(self, state: State) -> State:
        tally = state.population.tally
        found_at = jnp.broadcast_to(state.nfev, tally.found_at.shape)
        return state.with_population(
            tally=tally._replace(returns=0 * tally.returns, found_at=found_at)
        )

    def _propose(self, state: State) -> tuple[Array, FittingPopulation]:
        population: FittingPopulation = state.population
        space, tally, step = state.space, population.tally, state.nfev // self.bees
        best, region = tally.best, Region(space, population.integers)
        u = random.spread(state.uniform(_DRAWS, (self.bees,)), 3 * space.dim + 2)
        # A descent from the middle has less far to go, on average, to any minimum.
        span = jnp.where(step == 0, _FIRST_SPAN, 1).astype(u.dtype)
        landed = best.value < jnp.inf
        # Foraging waits for a descent that is on its way to a better fit.
        scanning = foraging.is_due(step) & tally.rugged & tally.is_current(state)

        def propose(bee: FittingBee, u: Array) -> tuple[Array, FittingBee]:
            places, picks, sizes, (role, luck) = jnp.split(u, [n * space.dim for n in (1, 2, 3)])
            anywhere = space.from_unit(0.5 + span * (places - 0.5))
            # A bound is often decades too generous, so a hard fit also tries far smaller numbers.
            smaller = space.clip(anywhere * _SMALLEST**sizes)
            anywhere = jnp.where((tally.dissent > 0) & (luck < _SHRUNKEN), smaller, anywhere)
            find = bee.find.begun(step, best, role)
            found = find.value < jnp.inf
            jumping = landed & (tally.dissent > 0) & (role < _JUMPS)
            redrawn = (picks < _REDRAWN) | (picks == picks.min()) | ~jumping
            start = jnp.where(found, find.x, jnp.where(redrawn, anywhere, best.x))
            x = jnp.where(bee.steps > 0, _DESCENT.ask(region, bee.walker), start)
            x = jnp.where(scanning, find.scanned(state, best, anywhere, picks * landed), x)
            starting = ~scanning & (bee.steps == 0)
            find = find._replace(value=jnp.where(starting, jnp.inf, find.value))
            redrawn = jnp.where(starting, redrawn & ~found, bee.redrawn)
            return x, bee._replace(find=find, redrawn=redrawn)

        x, bees = jax.vmap(propose)(population.bees, u)
        return state.once(x), population._replace(bees=bees, scanning=scanning)

    def _select(self, state: State, candidates: Array, values: Array) -> FittingPopulation:
        old: FittingPopulation = state.population
        region, best = Region(state.space, old.integers), old.tally.best
        unit, patience = region.half_widths, _PATIENCE + _PATIENCE_PER_DIM * state.space.dim

        def descend(
            bee: FittingBee, x: Array, value: Array, at: Linearization
        ) -> tuple[FittingBee, Fit, Array]:
            probe = _probe(x, value, at.gradient, at.curvature)
            walker = choose(bee.steps == 0, _DESCENT.start(region, probe), bee.walker)
            lowered = value < walker.lowest.level
            sketch, trend = choose(lowered, (at.sketch, at.trend), (bee.sketch, bee.trend))
            walker, stuck = _DESCENT.tell(region, walker, probe)
            low, level = walker.lowest, walker.lowest.level
            assert low.curvature is not None
            sharpness = jnp.diagonal(low.curvature) * unit**2
            landing = Fit(low.x, level, sketch, trend, walker.floor, sharpness)
            # Only a descent that may be the best is taken to its end.
            above = level - best.value
            hopeless = (_HOPE * walker.remaining < above) & (above > 0.01 * level)
            behind = (above > 0) & (best.agrees(landing) | hopeless | (bee.steps > patience))
            ended = stuck | (walker.remaining <= old.tol * level) | behind
            steps = jnp.where(ended, 0, bee.steps + 1)
            return (
                bee._replace(walker=walker, sketch=sketch, trend=trend, steps=steps),
                landing,
                ended,
            )

        def descending() -> tuple[FittingBee, Tally]:
            bees, landings, ended = jax.vmap(descend)(old.bees, candidates, values, state.gradients)
            # A bee that ends where it began was on a plateau, and proves nothing.
            moved = old.bees.redrawn & (old.bees.steps > 0)[:, None]
            return bees, old.tally.after(state, landings, ended, moved)

        def scanned() -> Find:
            keep = jax.vmap(lambda find, x, value: find.after(best, unit, x, value))
            return choose(old.scanning, keep(old.bees.find, candidates, values), old.bees.find)

        paused = old.bees, old.tally
        bees, tally = choose(old.scanning, paused, if_needed(~old.scanning, descending, paused))
        find = if_needed(old.scanning, scanned, old.bees.find)
        return old._replace(bees=bees._replace(find=find), tally=tally)


def _probe(x: Array, value: Array, gradient: Array, curvature: Array) -> Probe:
    return Probe(x, value, gradient, jnp.zeros(0), curvature)
