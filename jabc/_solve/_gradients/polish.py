"""Gradient descent from the best point found, inside the box and the budget.

With constraints, L-BFGS descends an augmented Lagrangian, whose multipliers are updated each time
that it settles. Whatever it descends, a point is kept only if it is no worse by Deb's rules.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jabc._core.lanes import choose, in_any_trial
from jabc._problem.constraints import EQUALITY_TOLERANCE
from jabc._problem.problem import Point, Problem
from jabc._problem.program import Program
from jabc._solve._gradients import kkt, lbfgs
from jabc._solve._gradients.lbfgs import Probe
from jabc._solve._gradients.modes import Mode
from jabc._solve.driver import Record, Search, feasible_value

_OWN_LINE_SEARCH = 50  # evaluations kept free for an optax optimizer that calls the function
_STIFFNESS = 300  # at first, a limit gives way by the box's half width over this
_SETTLED = 1e-2  # of the slope that followed the last update of the multipliers
_UPDATES = 60


class Penalty(NamedTuple):
    """Σ weight/2·(how far limit + shift lies outside [low, high])²."""

    shifts: Array  # the multipliers over the weights
    weights: Array
    low: Array
    high: Array

    def beyond(self, limits: Array) -> Array:
        shifted = limits + self.shifts
        return shifted - jnp.clip(shifted, self.low, self.high)


class Rounds(NamedTuple):
    """How the updates of the multipliers are going."""

    sizes: Array  # of the limits' gradients
    slope: Array
    error: Array
    updates: Array


class Descent(NamedTuple):
    record: Record
    going: Array
    walker: Any  # the optimizer's own state
    penalty: Penalty
    rounds: Rounds


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Polish:
    gradient: Program  # of (x, penalty): the outputs, their level and its gradient
    slopes: Program | None  # of x: every output's gradient, to size the penalty
    optimizer: Any = field(metadata={"static": True})  # optax's, or None for L-BFGS

    @classmethod
    def of(cls, optimizer: Any, problem: Problem) -> "Polish":
        problem = lax.stop_gradient(problem)
        optimizer, space = None if optimizer is True else optimizer, problem.space
        x = jax.ShapeDtypeStruct((space.dim,), space.dtype)
        limits: Any = jax.ShapeDtypeStruct((problem.signature.limits,), problem.signature.dtype)
        mode = Mode.of(partial(kkt.outputs, problem), x)
        sliding = problem.constrained and optimizer is None

        def level(x: Array, penalty: Penalty) -> tuple[Array, Any]:
            value, limits = problem.objective(x)
            level = problem.sign * value
            if sliding:
                level += jnp.sum(penalty.weights * penalty.beyond(limits) ** 2) / 2
            return level, (value, limits, level)

        gradient = Program.of(mode.jacobian(level, has_aux=True), x, Penalty(*[limits] * 4))
        slopes = Program.of(mode.jacobian(partial(kkt.outputs, problem)), x) if sliding else None
        return cls(gradient, slopes, optimizer)

    def run(self, search: Search, record: Record, stride: int) -> Record:
        return self.advance(search, self.start(search, record), search.max_evals, stride).record

    def start(self, search: Search, record: Record) -> Descent:
        problem, x = search.problem, record.best.x
        zeros = jnp.zeros(problem.signature.limits, problem.signature.dtype)
        penalty, infinity = Penalty(zeros, zeros, zeros, zeros), jnp.full((), jnp.inf, zeros.dtype)
        rounds = Rounds(zeros, infinity, infinity, jnp.int32(0))
        if self.slopes is not None:
            penalty, sizes = _first_penalty(problem, x, self.slopes(x))
            rounds = rounds._replace(sizes=sizes)
            record = record._replace(nfev=record.nfev + _going(search, record, 1).astype(np.int32))
        walker: Any
        if self.optimizer is None:
            walker = lbfgs.start(problem, Probe(x, infinity, jnp.zeros_like(x), zeros))
        else:
            walker = x, self._optax.init(problem.space.layout.unravel(x))
        record = record._replace(gradient_norm=jnp.full((), jnp.nan, x.dtype))
        return Descent(record, _going(search, record, self._cost(walker)), walker, penalty, rounds)

    def advance(self, search: Search, descent: Descent, turns: Array, stride: int) -> Descent:
        """At most this many turns. The loop tests for its end once in `stride`."""

        def turn(descent: Descent, _: None = None) -> tuple[Descent, None]:
            after = (self._lbfgs if self.optimizer is None else self._optax_turn)(search, descent)
            record = after.record
            record = record._replace(
                active=record.active & (feasible_value(record.best) > search.target)
            )
            going = after.going & _going(search, record, self._cost(after.walker))
            return choose(descent.going, after._replace(record=record, going=going), descent), None

        def some(carry: tuple[Descent, Array]) -> tuple[Descent, Array]:
            descent, _ = turn(carry[0]) if stride == 1 else lax.scan(turn, carry[0], length=stride)
            return descent, carry[1] - stride

        if not search.problem.objective.pure:  # A lane that has ended must make no more calls.
            return lax.while_loop(lambda c: c[0].going & (c[1] > 0), some, (descent, turns))[0]
        return lax.while_loop(
            lambda c: in_any_trial(c[0].going) & (c[1] > 0), some, (descent, turns)
        )[0]

    def _evaluate(self, problem: Problem, descent: Descent, x: Array) -> tuple[Probe, Record]:
        """A point, with zeros where its gradient is not finite, and the record after it."""
        gradient, (value, limits, level) = self.gradient(x, descent.penalty)
        point: Point = problem.score(x, value, problem.objective.measure(limits)[0])
        record, norm = descent.record, problem.gradient_norm(x, gradient)
        # Near a minimum the values tie long before the gradient is zero.
        tied = (point.merit == record.best.merit) & ~(norm >= record.gradient_norm)
        better = (point.merit < record.best.merit) | tied
        record = record._replace(
            best=choose(better, point, record.best),
            nfev=record.nfev + 1,
            gradient_norm=jnp.where(
                better | jnp.all(x == record.best.x), norm, record.gradient_norm
            ),
        )
        level = jnp.where(jnp.isfinite(level), level, jnp.inf)
        return Probe(x, level, jnp.where(jnp.isfinite(gradient), gradient, 0), limits), record

    def _lbfgs(self, search: Search, descent: Descent) -> Descent:
        problem = search.problem
        probe, record = self._evaluate(problem, descent, lbfgs.ask(problem, descent.walker))
        walker, stuck = lbfgs.tell(problem, descent.walker, probe)
        descent = descent._replace(record=record, walker=walker)
        if self.slopes is None:
            return descent._replace(going=~stuck)

        penalty, rounds, lowest = descent.penalty, descent.rounds, walker.lowest
        slope = abs(problem.projected(lowest.x, lowest.gradient) * kkt.half_widths(problem)).max()
        slope = slope.astype(rounds.slope.dtype)
        rounds = rounds._replace(slope=jnp.where(rounds.slope < jnp.inf, rounds.slope, slope))
        shifts = penalty.beyond(lowest.limits)
        error = (abs(shifts - penalty.shifts) / rounds.sizes).max()
        rounding = error <= 4 * jnp.finfo(lowest.x.dtype).eps
        # Stiffer, if the limits are not closing in.
        stiffer = jnp.where(
            (error > rounds.error / 4) & (error > jnp.finfo(lowest.x.dtype).eps ** 0.75), 10, 1
        )
        updated = Descent(
            record,
            going=~(stuck & (rounding | (stiffer == 1) & (error >= rounds.error)))
            & (rounds.updates < _UPDATES),
            walker=lbfgs.start(problem, lowest),
            penalty=penalty._replace(shifts=shifts / stiffer, weights=penalty.weights * stiffer),
            rounds=Rounds(rounds.sizes, jnp.full_like(slope, jnp.inf), error, rounds.updates + 1),
        )
        settled = stuck | ((slope <= _SETTLED * rounds.slope) & ~rounding)
        return choose(settled, updated, descent._replace(rounds=rounds))

    def _optax_turn(self, search: Search, descent: Descent) -> Descent:
        """Any optax optimizer, projected onto the box. It sees x in the user's structure."""
        import optax

        problem, (x, state) = search.problem, descent.walker
        space, unravel = problem.space, problem.space.layout.unravel

        def confined(tree: Any) -> Array:
            moved = space.clip(jnp.asarray(space.layout.ravel(tree, "the optimizer's step")))
            return moved if problem.integers is None else jnp.where(problem.integers, x, moved)

        def value(tree: Any) -> Array:
            return _level(self.gradient, descent.penalty, confined(tree))

        probe, record = self._evaluate(problem, descent, x)
        grad, params = unravel(problem.projected(x, probe.gradient)), unravel(x)
        updates, state = self._optax.update(
            grad, state, params, value=probe.level.astype(x.dtype), grad=grad, value_fn=value
        )
        nfev = record.nfev + sum(count.astype(np.int32) for count in _line_searches(state))
        walker = confined(optax.apply_updates(params, updates)), state
        return descent._replace(record=record._replace(nfev=nfev), walker=walker)

    @property
    def _optax(self) -> Any:
        import optax

        return optax.with_extra_args_support(self.optimizer)

    def _cost(self, walker: Any) -> int:
        return (
            1 if self.optimizer is None else 1 + _OWN_LINE_SEARCH * len(_line_searches(walker[1]))
        )


def _going(search: Search, record: Record, cost: int) -> Array:
    return (
        record.active & (search.max_evals - record.nfev >= cost) & jnp.isfinite(record.best.merit)
    )


def _first_penalty(problem: Problem, x: Array, slopes: Array) -> tuple[Penalty, Array]:
    dtype, signature = problem.signature.dtype, problem.signature
    slopes = jnp.where(jnp.isfinite(slopes), abs(slopes), 0).astype(dtype)
    sizes = (slopes * kkt.half_widths(problem)[None].astype(dtype)).max(1)
    sizes = jnp.where(sizes > 0, sizes, 1)
    # It aims a little inside each limit, so that rounding leaves it feasible.
    margins = 8 * jnp.finfo(x.dtype).eps * (sizes[1:] + kkt.dot(slopes[1:], abs(x).astype(dtype)))
    equal = np.arange(signature.limits) >= signature.limits - signature.equalities
    high = jnp.where(equal, jnp.maximum(EQUALITY_TOLERANCE - margins, 0), -margins)
    weights = _STIFFNESS * (sizes[0] / sizes[1:]) / sizes[1:]
    return Penalty(jnp.zeros_like(high), weights, jnp.where(equal, -high, -jnp.inf), high), sizes[
        1:
    ]


def _line_searches(state: Any) -> list[Array]:
    import optax

    return [count for _, count in optax.tree.get_all_with_path(state, "num_linesearch_steps")]


@jax.custom_jvp
def _level(gradient: Program, penalty: Penalty, x: Array) -> Array:
    level = gradient(x, penalty)[1][2]
    return jnp.where(jnp.isfinite(level), level, jnp.inf).astype(x.dtype)


@_level.defjvp
def _level_jvp(primals: tuple[Program, Penalty, Array], tangents: Any) -> tuple[Array, Array]:
    gradient, penalty, x = primals
    slope, (_, _, level) = gradient(x, penalty)
    return jnp.where(jnp.isfinite(level), level, jnp.inf).astype(x.dtype), slope @ tangents[2]
