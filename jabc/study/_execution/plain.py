"""Runs the trials of an algorithm that is a plain function, `search(fun, bounds, max_evals, seed)`.

Such a function, which often wraps another library, runs its whole loop by itself. So the objective
that we give it does the bookkeeping: it counts evaluations, records the best, and ends the trial.
"""

from collections.abc import Callable
from contextlib import suppress

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

import jabc
from jabc._problem.host.objective import Told
from jabc._problem.problem import SearchProblem
from jabc._solve.step.search import Search
from jabc.study._planning.job import Job, cell_seed

# A scorer maps points to a table whose columns are the merit, the value, the violation, and then
# the coordinates of the rounded point.
Scorer = Callable[[np.ndarray], np.ndarray]


class _Finished(BaseException):
    """Ends a trial from inside its objective. An algorithm's `except Exception` cannot catch it."""


class _Objective:
    """The `fun` that the algorithm gets. It counts calls, and keeps the best point in bounds."""

    def __init__(self, search: Search, score: Scorer) -> None:
        self._score, self._target = score, float(search.target)
        self._budget, self._checkpoints = int(search.max_evals), np.asarray(search.checkpoints)
        self._space = space = search.problem.space
        self.nfev, self._over = 0, False
        self.best = np.concatenate([[np.inf, np.inf, np.inf], np.full(space.dim, np.nan)])
        self.history = np.full(len(self._checkpoints), np.inf)

    def __call__(self, x: ArrayLike) -> float | np.ndarray:
        if self._over:
            raise _Finished
        x = np.asarray(x, float)
        if x.ndim not in (1, 2) or x.shape[-1] != self._space.dim:
            raise ValueError(
                f"fun takes a point ({self._space.dim},) or rows (n, {self._space.dim}), not "
                f"shape {x.shape}"
            )
        rows = x.reshape(-1, x.shape[-1])[: self._budget - self.nfev]
        table, first = self._score(rows) if len(rows) else np.zeros((0, 3)), self.nfev
        self.nfev += len(rows)
        for i in (table[:, 0] < self.best[0]).nonzero()[0]:
            if table[i, 0] < self.best[0] and self._holds(rows[i]):
                self.best = table[i]
                value = np.inf if table[i, 2] > 0 else table[i, 1]
                self.history[self._checkpoints > first + i] = value
                if value <= self._target:
                    self.nfev, self._over = first + int(i) + 1, True
                    break
        self._over |= self.nfev == self._budget
        if self._over:
            raise _Finished
        return float(table[0, 0]) if x.ndim == 1 else table[:, 0].copy()

    def _holds(self, x: np.ndarray) -> bool:
        if self._space.orderings:
            return bool((np.sort(x) == np.arange(len(x))).all())
        return bool(((self._space.lower <= x) & (x <= self._space.upper)).all())


def run_plain(job: Job, search: Search) -> tuple[np.ndarray, ...]:
    """Each trial's values at the checkpoints, its count, its best point and its violation."""
    problem, space, trials = search.problem, search.problem.space, []
    if problem.noisy:
        raise ValueError("a plain function cannot estimate a noisy problem's value: use a class")
    score = _scorer(problem)
    for trial in range(job.first, job.trials):
        pairs = np.column_stack([space.lower, space.upper]).astype(float)
        bounds = jabc.Permutation(space.dim, space.distances) if space.orderings else pairs
        words = np.random.SeedSequence([cell_seed(job.seed, *job.key), trial]).generate_state(1)
        fun = _Objective(search, score)
        with suppress(_Finished):
            # Every library takes a seed under 2**31. It is never 0, which to pycma means the clock.
            job.algorithm(fun, bounds, job.max_evals, int(words[0]) % (2**31 - 1) + 1)
        trials.append((fun.history, fun.nfev, fun.best))
    history, nfev, best = map(np.array, zip(*trials, strict=True))
    return problem.sign * history, nfev, best[:, 3:], best[:, 2]


def _scorer(problem: SearchProblem) -> Scorer:
    host = problem.objective.table if problem.objective.on_host else None
    dtype = problem.space.dtype

    @jax.jit
    def points(x: Array) -> Array:
        return problem.rounded(x.astype(dtype))

    @jax.jit
    def table(x: Array, measured: Array | None = None) -> Array:
        x = points(x)
        if measured is None:
            found = problem.objective.rows(x, None, jnp.int32(len(x)))
        else:
            found = Told(measured).evaluations()
        scored = problem.score(x, found.values, found.violations)
        return jnp.column_stack([scored.merit, scored.value, scored.violation, x])

    def score(rows: np.ndarray) -> np.ndarray:
        count = len(rows)
        # The rows are padded to a power of two, so that few sizes have to be compiled.
        if spare := (1 << (count - 1).bit_length()) - count:
            rows = np.concatenate([rows, np.broadcast_to(rows[0], (spare, rows.shape[1]))])
        if host is None:
            return np.asarray(table(rows))[:count]
        measured = np.pad(host(np.asarray(points(rows))[:count]), ((0, spare), (0, 0)))
        return np.asarray(table(rows, measured))[:count]

    return score
