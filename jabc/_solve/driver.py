"""The one loop over init/ask/tell, written for one trial."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jabc._core import random
from jabc._problem.problem import Point, Problem
from jabc._solve.polish import polish
from jabc._solve.progress import TICKS, Progress
from jabc.algorithms._base import first_least

# A GPU returns to the host for every test of a `while_loop`, so it tests once in this many steps.
_STEPS_BETWEEN_TESTS = 32


class Trial(NamedTuple):
    state: Any
    best: Point
    nfev: Array
    active: Array
    step: Array  # the same for all trials, so `vmap` leaves it a scalar
    history: Array


class Outcome(NamedTuple):
    best: Point
    nfev: Array
    history: Array
    history_nfev: Array
    gradient_norm: Array | None  # known if the point was polished


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Search:
    """Everything that the trials of one call share."""

    problem: Problem
    algorithm: Any
    key: Array
    x0: Array | None
    target: Array  # -inf if there is none
    max_evals: Array
    search_evals: Array  # max_evals less the polish's share
    checkpoints: Array
    polisher: Any = field(metadata={"static": True})

    def run(self, number: Array, wanted: Array, progress: Progress | None = None) -> Outcome:
        """One whole trial. One that is not wanted only pads a batch."""
        trial = self.start(number, wanted)
        steps = self.search_evals // self.rows(trial)
        if progress is None:
            return self.finish(self._advance(trial, steps))

        def part(trial: Trial, left: Array) -> tuple[Trial, None]:
            trial = self._advance(trial, trial.step + (steps - trial.step) // left)
            jax.debug.callback(progress.tick, trial.step)
            return trial, None

        return self.finish(lax.scan(part, trial, jnp.arange(TICKS, 0, -1, dtype=np.int32))[0])

    def start(self, number: Array, wanted: Array) -> Trial:
        key = random.trial_key(self.key, number)
        x0 = {} if self.x0 is None else {"x0": self.x0}
        state = self.algorithm.init(key, self.problem.search_box(), self.search_evals, **x0)
        best, zero = self.problem.nowhere(), jnp.int32(0)
        history = jnp.full(self.checkpoints.shape, jnp.inf, best.value.dtype)
        return Trial(state, best, zero, wanted & self.problem.valid(), zero, history)

    def rows(self, trial: Trial) -> int:
        return len(jax.eval_shape(lambda a, s: a.ask(s)[0], self.algorithm, trial.state))

    def ask(self, trial: Trial) -> tuple[Array, Trial]:
        candidates, state = self.algorithm.ask(trial.state)
        return self.problem.decode(candidates), trial._replace(state=state)

    def tell(self, trial: Trial, x: Array, values: Array, violations: Array) -> Trial:
        """A trial that has met its target keeps its record, while the batch runs on."""
        points = self.problem.score(x, values, violations)
        least = first_least(points.merit)
        improved = trial.active & (points.merit[least] < trial.best.merit)
        best = jax.tree.map(
            lambda new, old: jnp.where(improved, new[least], old), points, trial.best
        )
        if not self.problem.constrained:
            best = best._replace(violation=trial.best.violation)
        history, step = trial.history, trial.step + 1
        if len(history):
            due = jnp.searchsorted(self._checkpoint_steps(len(x)), step, method="scan_unrolled")
            history = history.at[due].set(_feasible_value(best), mode="drop")
        return Trial(
            state=self.algorithm.tell(trial.state, points.merit),
            best=best,
            nfev=jnp.where(trial.active, step * len(x), trial.nfev),
            active=trial.active & (_feasible_value(best) > self.target),
            step=step,
            history=history,
        )

    def step(self, trial: Trial) -> tuple[Array, Trial]:
        x, trial = self.ask(trial)
        return x, self.tell(trial, x, *self.problem.objective.rows(x, trial.active))

    def finish(self, trial: Trial) -> Outcome:
        best, nfev, gradient_norm = trial.best, trial.nfev, None
        if self.polisher is not None:
            budget = jnp.where(trial.active, self.max_evals - nfev, 0)
            best, used, gradient_norm = polish(
                self.polisher, self.problem, best, budget, self.target
            )
            nfev = nfev + used
        rows = self.rows(trial)
        # Checkpoints that share a step, or follow the last one, take the entry before them.
        history = lax.cummin(trial.history)
        searched = jnp.minimum(self._checkpoint_steps(rows) * rows, trial.nfev)
        ended = self.checkpoints >= nfev
        history = jnp.where(ended, _feasible_value(best), history)
        return Outcome(best, nfev, history, jnp.where(ended, nfev, searched), gradient_norm)

    def _checkpoint_steps(self, rows: int) -> Array:
        return jnp.maximum(self.checkpoints // rows, 1)

    def _advance(self, trial: Trial, stop: Array) -> Trial:
        """Step until `stop`, or until every trial of the batch has met its target."""

        def repeat(length: int, trial: Trial) -> Trial:
            def steps(trial: Trial) -> Trial:
                return lax.scan(lambda t, _: (step(t), None), trial, length=length)[0]

            return lax.while_loop(
                lambda t: (stop - t.step >= length) & _in_any_trial(t.active),
                step if length == 1 else steps,
                trial,
            )

        @jax.jit  # traced once for both loops
        def step(trial: Trial) -> Trial:
            return self.step(trial)[1]

        trial = lax.platform_dependent(
            trial, cpu=lambda t: t, default=lambda t: repeat(_STEPS_BETWEEN_TESTS, t)
        )
        return repeat(1, trial)


def _feasible_value(point: Point) -> Array:
    return jnp.where(point.violation > 0, jnp.inf, point.value)


@jax.custom_batching.custom_vmap
def _in_any_trial(flag: Array) -> Array:
    """`any` over every enclosing `vmap`, so that a loop's test stays one scalar."""
    return flag


@_in_any_trial.def_vmap
def _in_any_trial_batched(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _in_any_trial(flags.any()), False
