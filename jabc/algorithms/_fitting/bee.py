"""The ask and tell of a fit, which take each try from its looks to its landing.

Like a bee of `MemeticABC`, it is a state machine that takes one evaluation in each step. With an
exact Jacobian a step has one row, and with finite differences it has D + 1.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jabc._common.types import PyTree
from jabc._jax.vmap_control import choose
from jabc._numerics import differences, random
from jabc._numerics.descent import Probe
from jabc._numerics.levenberg_marquardt import LevenbergMarquardt, Stepping
from jabc._numerics.region import Region, whole_turns
from jabc.algorithms._base import Algorithm, State, with_constants
from jabc.algorithms._catalogue import Catalogue
from jabc.algorithms._fitting.flatness import Flatness
from jabc.algorithms._fitting.landings import SAME_VALUE, SKETCH_SIZE, Fit, Linearization, Tally
from jabc.algorithms._fitting.plans import TryPlan
from jabc.algorithms._fitting.sweeps import Sweep
from jabc.algorithms._searcher import Briefing

_DRAWS = 0  # the stream of random numbers
_FIRST_SPAN = 0.5  # The first scout starts in this middle share of each side of the box.
_HOPE = 10  # A descent may yet gain this many times its own estimate.
_PATIENCE, _PATIENCE_PER_DIM = 20, 4  # the most steps of a descent in one try
_PATIENCE_IF_LISTED = 10  # times as many, for one that would be listed among the minima
_FAILURES_PER_DIM = 0.5  # failed tries, before a scout's landing replaces the source
# A look is judged by its first step, so in foraging that step is hardly damped.
_DAMPING, _FORAGING_DAMPING = 2.0, 0.1
# With `minima`, the shares of the tries that sweep, that start near a listed minimum, and that
# start near the last plateau.
_SWEEPS, _VISITS, _LEADS = 0.4, 0.2, 0.2
# With `minima`, a search ends once it has swept the box so often through the best fit, and so
# many looks have passed since the last new minimum.
_LEAST_LAPS, _QUIET_LOOKS = 3, 2000


class FittingBee(NamedTuple):
    plan: TryPlan
    steps: Array  # of this try; with none, the bee is free to begin another
    walker: Stepping
    sketch: Array  # of the residuals at the walker's lowest point
    trend: Array  # likewise
    redrawn: Array  # a mask of the coordinates that the walker began at random
    source: Array  # a landing that the bee tries to improve, even if it is not the best
    source_value: Array
    failures: Array  # the tries since the source last moved
    tally: Tally
    tol: Array  # A descent has landed once it has less than this share of its value to gain.
    tries: Array  # how many have ended
    last_new: Array  # with `minima`: the evaluations that had been used when the last new one came
    sweep: Sweep  # likewise: how far the search for rivals has got
    best_flats: Array  # likewise: the number of flat directions at the best fit
    lead: Array  # likewise: the last landing on a plateau, beside which a minimum may lie
    integers: Array | None = None  # a mask of the coordinates that move but do not descend
    periods: Array | None = None  # zero unless a coordinate is an angle


@dataclass(frozen=True)
class FittingABC(Algorithm):
    """The default for `Residuals`. It works only inside a solve, which gives it linearizations."""

    _DESCENDS: ClassVar[bool] = True
    _FITS: ClassVar[bool] = True
    _ASKS_FOR_STARTS: ClassVar[bool] = True
    _exact: ClassVar[bool] = False  # whether the Jacobian is, or else comes from differences

    def _with_gradients(self) -> Self:
        return with_constants(self, _exact=True)

    def _size(self, dim: int) -> int:
        return 1 if self._exact else dim + 1

    def _start(self, state: State) -> FittingBee:
        tally, count = Tally.empty(state), jnp.int32(0)
        x, worst, sketch, zero, _, zeros, _ = tally.best
        probe = Probe(x, worst, zeros, jnp.zeros(0), jnp.diag(zeros))
        walker = LevenbergMarquardt().start(Region(state.space, None), probe)
        trying = TryPlan.at(x, zeros), count, walker, sketch, zero, zeros > 0
        sweep = Sweep(zeros, count, count)
        return FittingBee(*trying, x, worst, count, tally, zero, count, count, sweep, count, x)

    def _briefed(self, state: State, briefing: Briefing) -> State:
        tol = state.population.tol if briefing.tol is None else briefing.tol.astype(state.dtype)
        return state.with_population(integers=briefing.integers, periods=briefing.periods, tol=tol)

    def _confirmed(self, state: State, tol: Array, quiet: Array) -> Array:
        bee: FittingBee = state.population
        sure = bee.tally.confirmed(state, _movable(state)) & (bee.tries >= len(state.starts))
        if state.catalogue is None:
            return sure
        quiet = state.nfev - bee.last_new >= _QUIET_LOOKS * self._size(state.space.dim)
        return sure & quiet & (bee.sweep.laps.min() >= _LEAST_LAPS)

    def _mark_size(self, state: State) -> int:
        return SKETCH_SIZE

    def _woken(self, state: State) -> State:
        tally = state.population.tally
        found_at = jnp.broadcast_to(state.nfev, tally.found_at.shape)
        return state.with_population(
            tally=tally._replace(returns=0 * tally.returns, found_at=found_at), last_new=found_at
        )

    def _propose(self, state: State) -> tuple[Array, FittingBee]:
        bee: FittingBee = state.population
        space, dim = state.space, state.space.dim
        u = random.spread(state.uniform(_DRAWS, (1,)), 4 * dim + 3)[0]
        plan = TryPlan.drawn(bee.tally, bee.source, u[: dim + 2])
        if count := len(state.starts):
            given = TryPlan.at(state.starts[jnp.minimum(bee.tries, count - 1)], 0 * plan.chances)
            plan = choose(bee.tries < count, given, plan)
        sweep = bee.sweep._replace(looks=0 * bee.sweep.looks)
        if (listed := state.catalogue) is not None:
            role, luck = random.spread(u[:1], 2)[0]
            free = (bee.tries >= count) & listed.used.any()
            known = jnp.where(role > 1 - _LEADS, bee.lead, listed.x[listed.any_row(luck)])
            visit = TryPlan.near(known, bee.tally.best)
            plan = choose(free & (role > 1 - _LEADS - _VISITS), visit, plan)
            stretch = sweep.next_stretch(bee.tally.best, luck)
            sweep, plan = choose(free & (role < _SWEEPS), stretch, (sweep, plan))
        sweep, plan = choose(bee.steps == 0, (sweep, plan), (bee.sweep, bee.plan))
        # A descent from the middle has less far to go, on average, to any minimum.
        u = jnp.where(state.nfev == 0, 0.5 + _FIRST_SPAN * (u - 0.5), u)
        home = plan.home
        if state.catalogue is not None:
            home = jnp.where(sweep.looks > 0, bee.walker.lowest.x, home)
        look = plan._replace(home=home).look(space, bee.tally.disputed, u[dim + 2 :])
        if state.catalogue is not None:
            look = jnp.where(bee.steps < sweep.looks, sweep.look(space, plan.home), look)
        x = jnp.where(bee.steps < plan.looks, look, bee.walker.target)
        region = Region(space, bee.integers)
        rows = x[None] if self._exact else differences.stencil(region, x, bee.walker.lowest.level)
        return rows, bee._replace(plan=plan, sweep=sweep)

    def _select(self, state: State, candidates: Array, values: Array) -> PyTree:
        region = Region(state.space, state.population.integers)
        at = jax.tree.map(lambda array: array.astype(state.dtype), state.gradients)
        # An angle goes back to the middle turn, so that no descent ends at the box's edge.
        middle = state.space.lower / 2 + state.space.upper / 2
        x = candidates[0] - whole_turns(candidates[0] - middle, state.population.periods)
        bee, stuck = _told(state.population, region, x, values[0], at)
        walker, best, level = bee.walker, bee.tally.best, bee.walker.lowest.level
        assert walker.lowest.curvature is not None
        sharpness = jnp.diagonal(walker.lowest.curvature) * region.half_widths**2
        arrived = stuck | (walker.remaining <= bee.tol * level)
        fit = Fit(walker.lowest.x, level, bee.sketch, bee.trend, walker.floor, sharpness, arrived)

        # Only a descent that may be the best, or be listed, is taken to its end.
        bar = best.value if state.catalogue is None else state.catalogue.bar
        descended = bee.steps + 1 - bee.plan.looks
        hopeless = (_HOPE * walker.remaining < level - bar) & (level - bar > 0.01 * level)
        behind = (level > best.value) & (best.agrees(fit) | hopeless)
        patience: ArrayLike = _PATIENCE + _PATIENCE_PER_DIM * state.space.dim
        if state.catalogue is not None:  # Only the best fit's descent would be taken up again.
            patience *= jnp.where(level < bar, _PATIENCE_IF_LISTED, 1)
        slow = descended > patience
        ended = (descended >= 0) & (arrived | behind | slow)

        worn = bee.plan.scouting & (bee.failures > _FAILURES_PER_DIM * state.space.dim)
        moves = ended & (worn | (level < (1 - SAME_VALUE) * bee.source_value))
        # A bee that ends where it began was on a plateau, and proves nothing.
        redrawn = bee.redrawn & (bee.steps > 0)
        after = bee._replace(
            steps=jnp.where(ended, 0, bee.steps + 1),
            source=jnp.where(moves, fit.x, bee.source),
            source_value=jnp.where(moves, level, bee.source_value),
            failures=jnp.where(moves, 0, bee.failures + ended),
            tally=bee.tally.after(state, fit, ended, redrawn, _movable(state)),
            tries=bee.tries + ended,
        )
        if state.catalogue is None:
            return after
        onward = bee.sweep.after(region, values[0], at.curvature)
        sweep = choose(bee.steps < bee.sweep.looks, onward, bee.sweep)
        beaten = after.tally.found_at == state.nfev
        sweep = sweep._replace(laps=jnp.where(beaten, sweep.laps % 1, sweep.laps))
        landed = ended & (arrived | (behind & best.arrived & ~hopeless)) & (bee.steps > 0)
        slopes = None if self._exact else state.gradients
        return _listed(state, after._replace(sweep=sweep), fit, landed, slopes)


def _listed(
    state: State, bee: FittingBee, fit: Fit, landed: Array, slopes: PyTree
) -> tuple[FittingBee, Catalogue]:
    """The bee and the catalogue, with this fit in it if it has `landed` on a minimum."""
    assert state.catalogue is not None
    flatness = Flatness.at(Region(state.space, bee.integers), fit, bee.walker.lowest)
    is_best = landed & fit.arrived & bee.tally.best.agrees(fit)
    best_flats = jnp.where(is_best, flatness.directions, bee.best_flats)
    # A row that was listed beside a flatter best fit may turn out to be on a plateau.
    listed = state.catalogue.without(state.catalogue.flats > best_flats)
    known, row = listed.match(fit.sketch, fit.radius)
    flat = flatness.sure > best_flats
    value = jnp.where(landed & ~flat, fit.value, jnp.inf)
    minimum = Catalogue(fit.x, value, jnp.int32(1), fit.sketch, fit.radius, flatness.sure, slopes)
    catalogue, new = listed.with_minimum(minimum, known, row)
    last_new = jnp.where(new, state.nfev, bee.last_new)
    lead = jnp.where(landed & flat & (fit.value < listed.bar), fit.x, bee.lead)
    return bee._replace(last_new=last_new, best_flats=best_flats, lead=lead), catalogue


def _told(
    bee: FittingBee, region: Region, x: Array, value: Array, at: Linearization
) -> tuple[FittingBee, Array]:
    """The bee after an evaluation, and whether its descent can get no further."""
    probe = Probe(x, value, at.gradient, jnp.zeros(0), at.curvature)
    looking = bee.steps < bee.plan.looks
    damping = jnp.where(bee.plan.looks > 1, _FORAGING_DAMPING, _DAMPING)
    descent = LevenbergMarquardt(damping.astype(region.half_widths.dtype))
    before = choose(looking, descent.start(region, probe), bee.walker)
    walker, stuck = descent.tell(region, before, probe)
    # Each look begins a descent, which replaces the one before it if it promises more. After
    # a sweep, the value itself decides.
    swept = (bee.sweep.looks > 0) & (bee.steps >= bee.sweep.looks)
    better = jnp.where(swept, value < bee.walker.lowest.level, walker.promise < bee.walker.promise)
    kept = ~looking | (bee.steps == 0) | better
    lowered = kept & (value < before.lowest.level)
    return bee._replace(
        walker=choose(kept, walker, bee.walker),
        sketch=jnp.where(lowered, at.sketch, bee.sketch),
        trend=jnp.where(lowered, at.trend, bee.trend),
        redrawn=jnp.where(looking & kept, x != bee.plan.home, bee.redrawn),
    ), stuck & kept


def _movable(state: State) -> Array:
    """A mask of the coordinates that can descend."""
    return ~Region(state.space, state.population.integers).blocked(state.best, 0 * state.best)
