"""Gradient descent from the best point found, inside the box and the budget."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jabc._problem.problem import Point, Problem

_MEMORY = 20  # L-BFGS's pairs
_FIRST_STEP = 1e-3  # of the box
_ARMIJO, _CURVATURE = 1e-4, 0.9
_LINE_SEARCH_TRIES = 40
_OWN_LINE_SEARCH = 50  # evaluations kept free for an optax optimizer that calls the function


class _Record(NamedTuple):
    """The best point so far, its gradient, and the evaluations used."""

    best: Point
    gradient: Array
    used: Array


def polish(
    polisher: Any, problem: Problem, start: Point, budget: Array, target: Array
) -> tuple[Point, Array, Array]:
    """A point no worse than `start`, the evaluations used, and its projected gradient's norm."""

    def going(record: _Record, cost: int) -> Array:
        best = record.best
        unmet = (best.value > target) | (best.violation > 0)
        return (budget - record.used >= cost) & unmet & jnp.isfinite(best.merit)

    record = _Record(start, jnp.full_like(start.x, jnp.nan), jnp.int32(0))
    if polisher is True:
        record = _lbfgs(problem, record, going)
    else:
        record = _descend(polisher, problem, record, going)
    return record.best, record.used, problem.gradient_norm(record.best.x, record.gradient)


def _evaluate(problem: Problem, record: _Record, x: Array) -> tuple[Point, Array, _Record]:
    """A point, its gradient with zeros where it is not finite, and the record after it."""
    point, gradient = problem.with_gradient(x)
    # Near a minimum the values tie long before the gradient is zero.
    steeper = problem.gradient_norm(x, gradient) >= problem.gradient_norm(
        record.best.x, record.gradient
    )
    same = jnp.all(x == record.best.x)
    better = (point.merit < record.best.merit) | ((point.merit == record.best.merit) & ~steeper)
    record = _Record(
        _select(better, point, record.best),
        jnp.where(better | same, gradient, record.gradient),
        record.used + 1,
    )
    return point, jnp.where(jnp.isfinite(gradient), gradient, 0), record


def _select(condition: Array, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def _descend(optimizer: Any, problem: Problem, record: _Record, going: Any) -> _Record:
    """Any optax optimizer, projected onto the box. It sees x in the user's structure."""
    import optax

    optimizer = optax.with_extra_args_support(optimizer)
    space, start = problem.space, record.best.x
    unravel = space.layout.unravel
    state = optimizer.init(unravel(start))
    line_searches = optax.tree.get_all_with_path(state, "num_linesearch_steps")
    cost = 1 + _OWN_LINE_SEARCH * len(line_searches)

    def confined(tree: Any) -> Array:
        x = space.clip(jnp.asarray(space.layout.ravel(tree, "the optimizer's step")))
        return x if problem.integers is None else jnp.where(problem.integers, start, x)

    def value(tree: Any) -> Array:
        x = confined(tree)
        return problem.score(x, *problem.objective(x)).value.astype(x.dtype)

    def step(carry: tuple[Array, Any, _Record]) -> tuple[Array, Any, _Record]:
        x, state, record = carry
        point, gradient, record = _evaluate(problem, record, x)
        grad, params = unravel(problem.projected(x, gradient)), unravel(x)
        updates, state = optimizer.update(
            grad, state, params, value=point.value.astype(x.dtype), grad=grad, value_fn=value
        )
        counts = optax.tree.get_all_with_path(state, "num_linesearch_steps")
        used = record.used + sum(count.astype(np.int32) for _, count in counts)
        return confined(optax.apply_updates(params, updates)), state, record._replace(used=used)

    return lax.while_loop(lambda carry: going(carry[2], cost), step, (start, state, record))[2]


class _Line(NamedTuple):
    """A line search: from x along a direction, with the step t bracketed by (short, long)."""

    x: Array
    merit: Array
    gradient: Array
    direction: Array
    t: Array
    short: Array
    long: Array
    tries: Array
    memory: Any  # optax's L-BFGS state
    unit: Array  # of the gradient, so that its squares neither overflow nor vanish


def _lbfgs(problem: Problem, record: _Record, going: Any) -> _Record:
    """optax's L-BFGS directions, with a projected weak Wolfe search (Lewis and Overton, 2013).

    optax's own line searches know neither the box nor the budget. Here each turn is one
    evaluation. A search that fails starts afresh from the best point, until that gains nothing.
    """
    import optax

    lbfgs = optax.scale_by_lbfgs(memory_size=_MEMORY)
    space = problem.space
    dtype = np.dtype(np.float64 if space.dtype == np.float64 else np.float32)
    scale = jnp.where(space.lower < space.upper, space.upper / 2 - space.lower / 2, 1).astype(dtype)
    zero, infinity = jnp.zeros((), dtype), jnp.full((), jnp.inf, dtype)
    forgotten = lbfgs.init(scale)

    def new_line(point: Point, gradient: Array, old: _Line, afresh: Array) -> _Line:
        blocked = problem.blocked(point.x, gradient)
        afresh |= jnp.any(blocked != problem.blocked(old.x, old.gradient))
        slope = jnp.where(blocked, 0, gradient.astype(dtype) * scale)
        unit = jnp.where(afresh, jnp.maximum(jnp.max(abs(slope)), jnp.finfo(dtype).tiny), old.unit)
        memory = _select(afresh, forgotten, old.memory)
        uphill, memory = lbfgs.update(slope / unit, memory, point.x.astype(dtype) / scale)
        direction = jnp.where(blocked | ~jnp.isfinite(uphill), 0, -uphill * scale)
        t = jnp.where(afresh, _FIRST_STEP, zero + 1)
        tries = jnp.int32(0)
        return _Line(
            point.x, point.merit, gradient, direction, t, zero, infinity, tries, memory, unit
        )

    def turn(carry: tuple[_Line, _Record, Array, Array]) -> tuple[_Line, _Record, Array, Array]:
        line, record, restarted_at, _ = carry
        free = line.x.astype(dtype) + line.t * line.direction
        point, gradient, record = _evaluate(problem, record, space.clip(free))
        step = point.x - line.x
        slope, new_slope = jnp.sum(line.gradient * step), jnp.sum(gradient * step)
        decreased = point.merit <= line.merit + _ARMIJO * slope.astype(line.merit.dtype)
        flattened = (new_slope >= _CURVATURE * slope) | jnp.any(point.x != free.astype(space.dtype))
        accepted = decreased & flattened & (slope < 0)
        failed = ~accepted & (jnp.all(step == 0) | (line.tries >= _LINE_SEARCH_TRIES))

        too_short = decreased & (slope < 0)
        short, long = _select(too_short, (line.t, line.long), (line.short, line.t))
        t = jnp.where(long < jnp.inf, short + (long - short) / 3, 4 * short)
        bracketed = line._replace(t=t, short=short, long=long, tries=line.tries + 1)

        best = record.best, jnp.where(jnp.isfinite(record.gradient), record.gradient, 0)
        point, gradient = _select(failed, best, (point, gradient))
        renewed = new_line(point, gradient, line, afresh=failed)
        stuck = failed & (record.best.merit >= restarted_at)
        restarted_at = jnp.where(failed, record.best.merit, restarted_at)
        return _select(accepted | failed, renewed, bracketed), record, restarted_at, stuck

    # A line of no length: the first turn evaluates the start, fails, and so starts afresh.
    x, merit = record.best.x, record.best.merit
    none = jnp.zeros_like(scale)
    line = _Line(x, merit, 0 * x, none, zero, zero, infinity, jnp.int32(0), forgotten, zero + 1)
    carry = (line, record, jnp.full_like(merit, jnp.inf), jnp.bool(False))
    return lax.while_loop(lambda carry: going(carry[1], 1) & ~carry[3], turn, carry)[1]
