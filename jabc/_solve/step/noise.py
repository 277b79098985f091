"""A search that noise cannot capture, and an answer whose value is not a lucky draw.

Each step evaluates the last step's winner again. That value is unbiased, and its gap to the first
one measures luck, by which the algorithm's memories are then aged. The last tenth of the steps
goes to four finalists: a race between them, and then a fresh estimate of the one that won.

With a shared key, values can be compared only within a step. The repeated point is then the best
one, and serves as a *reference*: the gap between its last two values is what the new key adds to
every value, and so is added to the memories too. The race is run in *heats*, each with one key.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._jax.vmap_control import choose
from jabc._numerics import random
from jabc._problem.problem import Point, SearchProblem
from jabc.algorithms._base import first_least

CLOSING_SHARE = 10  # one part in this many of the steps
_WINDOWS = np.array([1 / 200, 1 / 40, 1 / 10])  # of the steps, over which winners are averaged
_MEMORY = 400  # evaluations, after which a remembered value has aged by one draw's luck
_FINALISTS = len(_WINDOWS) + 1


class Stages(NamedTuple):
    """The steps at which the closing stages begin."""

    race: Array
    estimate: Array


class Finalists(NamedTuple):
    repeated: Point  # the last step's winner, or with a shared key the reference
    luckiest: Point  # the best value ever seen, which is the best point if the noise is slight
    averages: Array  # of the winners, in which the noise of their places cancels
    merits: Array  # each finalist's mean in the race
    estimate: Array

    @classmethod
    def of(cls, nowhere: Point) -> "Finalists":
        zero = jnp.zeros_like(nowhere.merit)
        averages = jnp.tile(nowhere.x.astype(zero.dtype), (len(_WINDOWS), 1))
        return cls(nowhere, nowhere, averages, jnp.tile(zero, _FINALISTS), zero)

    def points(self, problem: SearchProblem) -> Array:
        space = problem.space
        if space.orderings:
            averages = jnp.argsort(jnp.argsort(self.averages)).astype(np.int32)
        else:
            averages = problem.rounded(space.clip(self.averages))
        return jnp.vstack([self.luckiest.x, averages])


def stages(steps: Array) -> Stages:
    half = (steps // CLOSING_SHARE // 2).clip(1)
    return Stages(steps - 2 * half, steps - half)


def keys(problem: SearchProblem, key: Array, rows: int, step: Array, steps: Array) -> Array:
    """A key for each row of a step. The estimate's are never shared, so that its draws count."""
    own = random.row_keys(key, step, rows)
    if problem.noisy != "shared":
        return own
    race, estimate = stages(steps)
    heats = _entries(step - race, rows) // _FINALISTS
    by_heat = jax.vmap(jax.random.fold_in, (None, 0))(random.row_keys(key, race, 1)[0], heats)
    return jnp.where(step < race, own[0], jnp.where(step < estimate, by_heat, own))


def ask(problem: SearchProblem, finalists: Finalists, x: Array, step: Array, steps: Array) -> Array:
    """The algorithm's rows and the repeated point, or else finalists."""
    race, estimate = stages(steps)
    x = jnp.vstack([x, jnp.where(step > 0, finalists.repeated.x, x[0])])
    chosen = jnp.where(step < estimate, _runners(step - race, len(x)), jnp.argmin(finalists.merits))
    return jnp.where(step < race, x, finalists.points(problem)[chosen])


def comparable(problem: SearchProblem, finalists: Finalists, found: Point) -> Point:
    """The step's points with the values that the last step's key would have given, if shared."""
    if problem.noisy != "shared":
        return found
    values = found.value - _gap(finalists, found)
    return problem.score(found.x, problem.sign * values, found.violation)


def tell(
    problem: SearchProblem, finalists: Finalists, points: Point, step: Array, steps: Array
) -> tuple[Finalists, Point, Array]:
    """The finalists, the answer so far, and by how much to age the algorithm's memories."""
    race, estimate = stages(steps)
    rows, dtype = len(points.x), finalists.estimate.dtype
    again = _row(points, -1)
    winner = _row(points, first_least(points.merit[:-1])[1])
    gap, shared = _gap(finalists, points).astype(dtype), problem.noisy == "shared"
    if shared:
        ageing, luckiest = gap, _better(winner, _raised(finalists.luckiest, gap))
        # A new reference owes its place partly to luck, which its next gap adds to every memory.
        # If it changed at each step, they would soon be worth nothing.
        kept = (step % max(_MEMORY // rows, 1) > 0) & jnp.isfinite(again.value)
        repeated = choose(kept, again, luckiest)
    else:
        ageing, luckiest = abs(gap) * (rows / _MEMORY), _better(winner, finalists.luckiest)
        repeated = winner

    rates = 1 / jnp.clip(_WINDOWS.astype(dtype) * steps, 1, step + 1)[:, None]
    searching = Finalists(
        repeated,
        luckiest,
        finalists.averages + rates * (winner.x[None].astype(dtype) - finalists.averages),
        jnp.zeros_like(finalists.merits),
        finalists.estimate,
    )
    count = _FINALISTS
    theirs = _runners(step - race, rows)[None] == np.arange(count)[:, None]
    if shared:  # An unfinished heat would add its key's effect to only some of the means.
        heats = jnp.maximum((estimate - race) * rows // count, 1)
        theirs &= (_entries(step - race, rows) < heats * count)[None]
    before = ((step - race) * rows + count - 1 - np.arange(count, dtype=np.int32)) // count
    merits = _mean(
        finalists.merits, before, jnp.where(theirs, points.merit[None], 0), theirs.sum(1)
    )
    racing = finalists._replace(merits=jnp.where(before + theirs.sum(1) > 0, merits, jnp.inf))
    mean = _mean(finalists.estimate, (step - estimate) * rows, points.value.astype(dtype), rows)

    finalists = choose(
        step < race, searching, choose(step < estimate, racing, finalists._replace(estimate=mean))
    )
    value = jnp.where(step < estimate, again.value, mean.astype(again.value.dtype))
    return finalists, again._replace(value=value), ageing


def _gap(finalists: Finalists, points: Point) -> Array:
    """The rise in the repeated point's value since the last step, or 0 if that is unknown."""
    gap = points.value[-1] - finalists.repeated.value
    return jnp.where(jnp.isfinite(gap), gap, 0)


def _better(new: Point, old: Point) -> Point:
    return choose(new.merit < old.merit, new, old)


def _raised(point: Point, gap: Array) -> Point:
    return point._replace(
        value=point.value + gap.astype(point.value.dtype), merit=point.merit + gap
    )


def _entries(step: Array, rows: int) -> Array:
    """Each row's number, counted through the race."""
    return step * rows + np.arange(rows, dtype=np.int32)


def _runners(step: Array, rows: int) -> Array:
    return _entries(step, rows) % _FINALISTS


def _mean(old: Array, before: Array, new: Array, more: Array | int) -> Array:
    """A running mean, after `more` values are added to `before`."""
    total = jnp.maximum(before + more, 1).astype(old.dtype)
    return jnp.where(before > 0, old * (before / total), 0) + (new / total[..., None]).sum(-1)


def _row(points: Point, i: Array | int) -> Point:
    return jax.tree.map(lambda a: a[i], points)
