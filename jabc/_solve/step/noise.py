"""The search of a noisy objective, where the best value ever seen is mostly a lucky draw.

Each step evaluates the last step's winner again. The second value is unbiased, and its gap to the
first measures luck. The values that the algorithm remembers are *aged*, which is to say made worse,
by a share of that gap, so that a lucky one cannot hold the search for good. The last tenth of the
steps goes to four finalists: a race between them, and then a fresh estimate of the winner.

With a shared key, values can be compared only within a step. The repeated point is then the best
one, and serves as a *reference*: the gap between its last two values is what the new key adds to
every value, and so is added to the remembered values too. The race is then run in *heats*, in each
of which all the finalists get one key.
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

CLOSING_SHARE = 10  # The race and the estimate together take one step in this many.
# Three finalists are running averages of the steps' winners, over these shares of the steps.
_WINDOWS = np.array([1 / 200, 1 / 40, 1 / 10])
_MEMORY = 400  # In this many evaluations, a remembered value ages by the luck of one draw.
_FINALISTS = len(_WINDOWS) + 1


class Stages(NamedTuple):
    """The steps at which the closing stages begin."""

    race: Array
    estimate: Array


class Finalists(NamedTuple):
    """The candidates for a noisy trial's answer, and what has been measured of them."""

    repeated: Point  # the last step's winner, or with a shared key the reference
    luckiest: Point  # the best value ever seen, which is the best point if the noise is slight
    averages: Array  # the running averages of the winners, in which their scatter cancels
    merits: Array  # each finalist's mean merit in the race
    estimate: Array

    @classmethod
    def of(cls, nowhere: Point) -> "Finalists":
        zero = jnp.zeros_like(nowhere.merit)
        averages = jnp.tile(nowhere.x.astype(zero.dtype), (len(_WINDOWS), 1))
        return cls(nowhere, nowhere, averages, jnp.tile(zero, _FINALISTS), zero)

    def points(self, problem: SearchProblem) -> Array:
        """The finalists as points of the space: the luckiest, and then the averages."""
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
    """A key for each row of a step. The estimate shares none, so its draws are independent."""
    distinct = random.row_keys(key, step, rows)
    if problem.noisy != "shared":
        return distinct
    race, estimate = stages(steps)
    heats = _entries(step - race, rows) // _FINALISTS
    by_heat = jax.vmap(jax.random.fold_in, (None, 0))(random.row_keys(key, race, 1)[0], heats)
    return jnp.where(step < race, distinct[0], jnp.where(step < estimate, by_heat, distinct))


def ask(problem: SearchProblem, finalists: Finalists, x: Array, step: Array, steps: Array) -> Array:
    """A step's points: the algorithm's and the repeated one, or in the closing stages finalists."""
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
    """The finalists after a step, the answer so far, and how far to age the remembered values.

    The step is traced, so the update of every stage is computed, and one of them is chosen.
    """
    race, estimate = stages(steps)
    rows, dtype = len(points.x), finalists.estimate.dtype
    again = _row(points, -1)
    winner = _row(points, first_least(points.merit[:-1])[1])
    gap, shared = _gap(finalists, points).astype(dtype), problem.noisy == "shared"
    if shared:
        old = finalists.luckiest
        raised = old._replace(value=old.value + gap.astype(old.value.dtype), merit=old.merit + gap)
        ageing, luckiest = gap, _better(winner, raised)
        # A new reference owes its place partly to luck, which its next gap adds to every remembered
        # value. If it changed at each step, those values would soon be worthless.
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
    # For each finalist, a mask of the rows that evaluated it.
    theirs = _runners(step - race, rows)[None] == np.arange(count)[:, None]
    if shared:  # An unfinished heat would add its key's effect to only some of the means.
        heats = jnp.maximum((estimate - race) * rows // count, 1)
        theirs &= (_entries(step - race, rows) < heats * count)[None]
    before = ((step - race) * rows + count - 1 - np.arange(count, dtype=np.int32)) // count
    drawn = jnp.where(theirs, points.merit[None], 0)
    merits = _mean(finalists.merits, before, drawn, theirs.sum(1))
    racing = finalists._replace(merits=jnp.where(before + theirs.sum(1) > 0, merits, jnp.inf))
    mean = _mean(finalists.estimate, (step - estimate) * rows, points.value.astype(dtype), rows)

    in_search = step < race
    closing = choose(step < estimate, racing, finalists._replace(estimate=mean))
    finalists = choose(in_search, searching, closing)
    value = jnp.where(step < estimate, again.value, mean.astype(again.value.dtype))
    return finalists, again._replace(value=value), ageing


def _gap(finalists: Finalists, points: Point) -> Array:
    """The rise in the repeated point's value since the last step, or 0 if that is unknown."""
    gap = points.value[-1] - finalists.repeated.value
    return jnp.where(jnp.isfinite(gap), gap, 0)


def _better(new: Point, old: Point) -> Point:
    return choose(new.merit < old.merit, new, old)


def _entries(step: Array, rows: int) -> Array:
    """Each row's number among all the evaluations of the race. `step` counts from its start."""
    return step * rows + np.arange(rows, dtype=np.int32)


def _runners(step: Array, rows: int) -> Array:
    """The finalist that each row evaluates in this step of the race."""
    return _entries(step, rows) % _FINALISTS


def _mean(old: Array, before: Array, new: Array, more: Array | int) -> Array:
    """The mean of `before` values whose mean was `old`, and of `more` values that are in `new`."""
    total = jnp.maximum(before + more, 1).astype(old.dtype)
    return jnp.where(before > 0, old * (before / total), 0) + (new / total[..., None]).sum(-1)


def _row(points: Point, i: Array | int) -> Point:
    return jax.tree.map(lambda a: a[i], points)
