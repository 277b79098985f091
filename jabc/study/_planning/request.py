"""Turns a job into the solver's `Request`, so that a study searches just as `minimize` does."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax
import numpy as np

import jabc
from jabc._solve.setup.options import RunOptions
from jabc._solve.setup.request import Request
from jabc._solve.step.search import Search
from jabc.study._planning.cell import Measure
from jabc.study._planning.job import Job, cell_seed
from jabc.study._suite.problem import Problem
from jabc.study._suite.suites import ZERO_ERROR


def request_of(job: Job, problem: Problem) -> Request:
    target = None
    if problem.optimum is not None:
        best = float(problem.optimum)
        target = float(np.nextafter(best + (-ZERO_ERROR if problem.maximize else ZERO_ERROR), best))
    options = RunOptions(
        **problem._arguments,
        algorithm=_Idle() if job.plain else job.algorithm,
        max_evals=job.max_evals,
        trials=job.trials - job.first,
        seed=cell_seed(job.seed, *job.key),
        target=target,
        history=job.suite.checkpoints(job.dim, job.max_evals),
    )
    return Request.of(options, maximize=options.maximize, first_trial=job.first)


def idle_search(problem: Problem) -> Search:
    """Check and trace a problem without an algorithm, for comparison with a stored cell."""
    options = RunOptions(**problem._arguments, algorithm=_Idle())
    return Request.of(options, maximize=options.maximize).search


def measure_of(problem: Problem) -> Measure:
    return "error" if problem.optimum is not None else "max" if problem.maximize else "min"


@jax.tree_util.register_static
class _Idle:
    """An algorithm that does nothing, for a request of which only the problem is needed."""

    def init(
        self, key: jax.Array, bounds: jabc.Box | jabc.Permutation, max_evals: int, x0: object = None
    ) -> jax.Array:
        dim = bounds.n if isinstance(bounds, jabc.Permutation) else len(bounds.lower)
        return jax.numpy.zeros((1, dim))

    def ask(self, state: jax.Array) -> tuple[jax.Array, jax.Array]:
        return state, state

    def tell(self, state: jax.Array, values: jax.Array) -> jax.Array:
        return state


@contextmanager
def study_settings() -> Iterator[None]:
    """Apply the JAX settings of every study, in this thread alone, so that others keep theirs."""
    with jax.enable_x64(True), jax.threefry_partitionable(True):
        yield
