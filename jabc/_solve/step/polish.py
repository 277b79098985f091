"""The polish: gradient descent from the best point found, inside the box and the budget.

A population finds the right valley, but is slow to find the last digits. The polish goes in
*turns*, each of which evaluates one gradient, so that it can be stopped and saved like a search.

With constraints, L-BFGS descends an augmented Lagrangian, whose multipliers are updated each time
that it settles. Whatever it descends, a point is kept only if it is no worse by Deb's rules.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jabc._common.types import PyTree
from jabc._jax.program import Program
from jabc._jax.vmap_control import choose, in_any_trial
from jabc._numerics.descent import DescentMethod, Probe
from jabc._numerics.lbfgs import LBFGS
from jabc._numerics.levenberg_marquardt import LevenbergMarquardt
from jabc._problem.constraints import EQUALITY_TOLERANCE, excess
from jabc._problem.problem import SearchProblem
from jabc._solve.gradients import kkt, slopes
from jabc._solve.gradients.polish_programs import Penalty, Polish
from jabc._solve.step import nans, stopping
from jabc._solve.step.search import Record, Search
from jabc.algorithms._base import worst_if_not_finite

_LINE_SEARCH_EVALS = 50  # the evaluations kept free for each line search of an optax optimizer
# The first penalty lets a point pass a limit by about the box's half width divided by this.
_STIFFNESS = 300
# A round of descent ends when the slope has fallen to this share of the round's first.
_SETTLED = 1e-2
_UPDATES = 60  # the most updates of the multipliers
_LBFGS = LBFGS(pairs=20, first_step=1e-3, tries=40)


class Rounds(NamedTuple):
    """The progress of a constrained polish. A round is the descent under one set of multipliers."""

    sizes: Array  # the size of each limit's gradient
    slope: Array  # at the start of this round, or infinite until that is measured
    error: Array  # how far the last update moved the multipliers
    updates: Array


class Descent(NamedTuple):
    """Everything that one trial's polish carries from turn to turn."""

    record: Record
    going: Array
    walker: PyTree  # the state of our descent, or the point and the state of an optax optimizer
    penalty: Penalty
    rounds: Rounds
    budget: Array | None = None  # the count at which it ends, unless that is `max_evals`


def start(search: Search, record: Record) -> Descent:
    """The polish of a trial, ready for its first turn at the record's best point."""
    problem, polish, x = search.problem, _polish(search), record.best.x
    zeros = jnp.zeros(problem.signature.limits, problem.signature.dtype)
    penalty, infinity = Penalty(zeros, zeros, zeros, zeros), jnp.full((), jnp.inf, zeros.dtype)
    # A trial that settled early has most of its budget left, and the polish takes only its share.
    share = search.max_evals - search.search_evals
    budget = None if search.tol is None else jnp.minimum(record.nfev + share, search.max_evals)
    rounds = Rounds(zeros, infinity, infinity, jnp.int32(0))
    if polish.slopes is not None:
        exact = polish.slopes(x, problem)
        jacobian = slopes.mended(problem, x, record.best.value, exact, lambda rows: rows)
        penalty, sizes = _first_penalty(problem, x, jacobian)
        counted = _going(search, record, budget, 1).astype(np.int32)
        rounds, record = rounds._replace(sizes=sizes), record._replace(nfev=record.nfev + counted)
    walker: tuple
    if polish.optimizer is None:
        flat = jnp.zeros_like(x)
        curvature = (
            None if polish.linearization is None else jnp.diag(0 * problem.region.half_widths)
        )
        walker = _method(polish).start(problem.region, Probe(x, infinity, flat, zeros, curvature))
    else:
        walker = x, polish.optimizer.init(problem.space.layout.split(x))
    record = record._replace(gradient_norm=jnp.full((), jnp.nan, x.dtype))
    going = _going(search, record, budget, _cost(polish, walker))
    return Descent(record, going, walker, penalty, rounds, budget)


def advance(search: Search, descent: Descent, turns: Array, stride: int) -> Descent:
    """Take at most this many turns. The loop tests for its end once in `stride` turns."""
    polish = _polish(search)

    def turn(descent: Descent, _: None = None) -> tuple[Descent, None]:
        after = (_descent_turn if polish.optimizer is None else _optax_turn)(search, descent)
        record = stopping.apply_rules(search, after.record)
        going = after.going & _going(search, record, after.budget, _cost(polish, after.walker))
        return choose(descent.going, after._replace(record=record, going=going), descent), None

    def one_stride(loop: tuple[Descent, Array]) -> tuple[Descent, Array]:
        descent, _ = turn(loop[0]) if stride == 1 else lax.scan(turn, loop[0], length=stride)
        return descent, loop[1] - stride

    def going(loop: tuple[Descent, Array]) -> Array:
        # One test for the whole block is cheaper. But a trial that has ended then goes on calling
        # the objective, which will not do if that has side effects.
        unfinished, pure = loop[0].going, search.problem.objective.pure
        return (in_any_trial(unfinished) if pure else unfinished) & (loop[1] > 0)

    return lax.while_loop(going, one_stride, (descent, turns))[0]


def _gradient(program: Program, problem: SearchProblem, penalty: Penalty, x: Array) -> tuple:
    """What `Polish.gradient` gives at x, with estimates for any slopes that are NaN."""
    exact, (value, limits, level) = program(x, problem, penalty)

    def of_level(rows: Array) -> Array:
        # The penalty is too stiff for differences, so the chain rule takes it through the limits.
        pulls = (penalty.weights * penalty.beyond(limits))[:, None]
        return rows[0] + jnp.where(pulls == 0, 0, pulls * rows[1:]).sum(0)

    return slopes.mended(problem, x, level, exact, of_level), (value, limits, level)


def _evaluate(search: Search, descent: Descent, x: Array) -> tuple[Probe, Record]:
    """Evaluate x for the optimizer, and count it in the record, which keeps it if it is better."""
    problem, program = search.problem, _polish(search).gradient
    gradient, (value, limits, level) = _gradient(program, problem, descent.penalty, x)
    point = problem.score(x, value, excess(jnp, limits, problem.signature.equalities).sum())
    record, norm = descent.record, problem.region.gradient_norm(x, gradient)
    # Near a minimum the values tie long before the gradient is zero, so the gradient decides.
    tied = (point.merit == record.best.merit) & ~(norm >= record.gradient_norm)
    better = (point.merit < record.best.merit) | tied
    record = record._replace(
        best=choose(better, point, record.best),
        nfev=record.nfev + 1,
        gradient_norm=jnp.where(better | jnp.all(x == record.best.x), norm, record.gradient_norm),
    )
    if search.debug_nans:
        record = nans.caught(record, x[None], value[None], record.active)
    level = worst_if_not_finite(level)
    return Probe(x, level, jnp.where(jnp.isfinite(gradient), gradient, 0), limits), record


def _method(polish: Polish) -> DescentMethod:
    return _LBFGS if polish.linearization is None else LevenbergMarquardt()


def _descent_turn(search: Search, descent: Descent) -> Descent:
    problem, polish, method = search.problem, _polish(search), _method(_polish(search))
    probe, record = _evaluate(search, descent, method.ask(problem.region, descent.walker))
    if polish.linearization is not None:
        probe = probe._replace(curvature=polish.linearization(problem, probe.x)[0].curvature)
    walker, stuck = method.tell(problem.region, descent.walker, probe)
    descent = descent._replace(record=record, walker=walker)
    if problem.constrained:
        return _next_round(problem, descent, stuck)
    return descent._replace(going=~stuck)


def _next_round(problem: SearchProblem, descent: Descent, stuck: Array) -> Descent:
    """The descent with new multipliers, if it has settled under the present ones."""
    penalty, rounds, lowest = descent.penalty, descent.rounds, descent.walker.lowest
    region, eps = problem.region, jnp.finfo(lowest.x.dtype).eps
    slope = abs(region.projected(lowest.x, lowest.gradient) * region.half_widths).max()
    slope = slope.astype(rounds.slope.dtype)
    rounds = rounds._replace(slope=jnp.where(rounds.slope < jnp.inf, rounds.slope, slope))
    shifts = penalty.beyond(lowest.limits)
    error = (abs(shifts - penalty.shifts) / rounds.sizes).max()
    rounding = error <= 4 * eps
    # The penalty becomes ten times stiffer if the error did not fall to a quarter in this round.
    stiffer = jnp.where((error > rounds.error / 4) & (error > eps**0.75), 10, 1)
    updated = descent._replace(
        going=~(stuck & (rounding | (stiffer == 1) & (error >= rounds.error)))
        & (rounds.updates < _UPDATES),
        walker=_LBFGS.start(problem.region, lowest),
        penalty=penalty._replace(shifts=shifts / stiffer, weights=penalty.weights * stiffer),
        rounds=Rounds(rounds.sizes, jnp.full_like(slope, jnp.inf), error, rounds.updates + 1),
    )
    settled = stuck | ((slope <= _SETTLED * rounds.slope) & ~rounding)
    return choose(settled, updated, descent._replace(rounds=rounds))


def _optax_turn(search: Search, descent: Descent) -> Descent:
    """One step of an optax optimizer, clipped to the box.

    The optimizer sees the coordinates in the structure of x, as its masks and labels expect.
    """
    import optax

    problem, polish, (x, state) = search.problem, _polish(search), descent.walker
    space, unravel = problem.space, problem.space.layout.split

    def confined(tree: object) -> Array:
        moved = space.clip(jnp.asarray(space.layout.join(tree, "the optimizer's step")))
        return moved if problem.discrete is None else jnp.where(problem.discrete, x, moved)

    def value(tree: object) -> Array:
        return _level(polish.gradient, (problem, descent.penalty), confined(tree))

    probe, record = _evaluate(search, descent, x)
    grad, params = unravel(problem.region.projected(x, probe.gradient)), unravel(x)
    updates, state = optax.with_extra_args_support(polish.optimizer).update(
        grad, state, params, value=probe.level.astype(x.dtype), grad=grad, value_fn=value
    )
    nfev = record.nfev + sum(count.astype(np.int32) for count in _line_searches(state))
    walker = confined(optax.apply_updates(params, updates)), state
    return descent._replace(record=record._replace(nfev=nfev), walker=walker)


def _polish(search: Search) -> Polish:
    assert search.polish is not None
    return search.polish


def _cost(polish: Polish, walker: tuple) -> int:
    """The most evaluations that a turn may take."""
    searches = [] if polish.optimizer is None else _line_searches(walker[1])
    return 1 + _LINE_SEARCH_EVALS * len(searches)


def _going(search: Search, record: Record, budget: Array | None, cost: int) -> Array:
    """Whether the trial has a point to polish, and `cost` evaluations left to do it with."""
    left = (search.max_evals if budget is None else budget) - record.nfev
    return record.active & (left >= cost) & jnp.isfinite(record.best.merit)


def _first_penalty(problem: SearchProblem, x: Array, jacobian: Array) -> tuple[Penalty, Array]:
    """The first penalty and the limits' sizes, from the `jacobian` of the value and the limits."""
    dtype, signature = problem.signature.dtype, problem.signature
    steepness = jnp.where(jnp.isfinite(jacobian), abs(jacobian), 0).astype(dtype)
    sizes = (steepness * problem.region.half_widths[None].astype(dtype)).max(1)
    sizes = jnp.where(sizes > 0, sizes, 1)
    # The descent aims a little inside each limit, so that rounding leaves it feasible.
    magnitudes = sizes[1:] + kkt.dot(steepness[1:], abs(x).astype(dtype))
    margins = 8 * jnp.finfo(x.dtype).eps * magnitudes
    equal = np.arange(signature.limits) >= signature.limits - signature.equalities
    high = jnp.where(equal, jnp.maximum(EQUALITY_TOLERANCE - margins, 0), -margins)
    weights = _STIFFNESS * (sizes[0] / sizes[1:]) / sizes[1:]
    low = jnp.where(equal, -high, -jnp.inf)
    return Penalty(jnp.zeros_like(high), weights, low, high), sizes[1:]


def _line_searches(state: object) -> list[Array]:
    """The evaluations that each line search in an optax state took in its last step."""
    import optax

    return [count for _, count in optax.tree.get_all_with_path(state, "num_linesearch_steps")]


@jax.custom_jvp
def _level(gradient: Program, fixed: tuple[SearchProblem, Penalty], x: Array) -> Array:
    """The penalized value for a line search, which differentiates it by the traced `gradient`."""
    level = gradient(x, *fixed)[1][2]
    return worst_if_not_finite(level).astype(x.dtype)


@_level.defjvp
def _level_jvp(primals: tuple[Program, tuple, Array], tangents: tuple) -> tuple[Array, Array]:
    gradient, fixed, x = primals
    slope, (_, _, level) = _gradient(gradient, fixed[0], fixed[1], x)
    return worst_if_not_finite(level).astype(x.dtype), slope @ tangents[2]
