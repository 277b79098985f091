"""From what a user asks for to a checked list of jobs, before any work starts."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import psutil

import cec_jax
import jabc
from jabc._core.settings import settings_of
from jabc.study._planning.cell import CHECKPOINT_PERCENTS, EVALS_PER_DIM, TRIALS
from jabc.study._planning.job import Job
from jabc.study._planning.labels import resolve
from jabc.study._planning.values import choose, whole_number

FUNCTIONS = range(1, 29)


def plan(
    algorithms: Any = "hybrid",
    functions: Any = FUNCTIONS,
    dims: Any = 10,
    trials: Any = TRIALS,
    max_evals: Any = None,
    seed: Any = 0,
    grid: Mapping[str, Any] | None = None,
) -> list[Job]:
    """A job for each cell. The defaults are the paper's protocol."""
    functions = choose("functions", functions, FUNCTIONS)
    dims = choose("dims", dims, cec_jax.DIMENSIONS)
    trials = whole_number("trials", trials, 1)
    seed = whole_number("seed", seed, 0)
    if max_evals is not None:
        max_evals = whole_number("max_evals", max_evals, 1)
    jobs = []
    for label, algorithm in resolve(algorithms, {} if grid is None else grid).items():
        settings = settings_of(algorithm)
        for dim in dims:
            budget = max_evals or EVALS_PER_DIM * dim
            jobs += [
                Job(label, algorithm, settings, function, dim, trials, budget, seed)
                for function in functions
            ]
    size = sum(8 * trials * (len(CHECKPOINT_PERCENTS) + 1 + job.dim) for job in jobs)
    if size > psutil.virtual_memory().total:
        raise ValueError(
            f"the results would take {size / 2**30:,.0f} GiB, more than this machine's memory; "
            "use fewer trials"
        )
    return jobs


def check_start(job: Job) -> None:
    """Trace the algorithm's start, so that a budget too small for it is refused at once."""

    def start() -> None:
        bounds = jabc.Box(jnp.full(job.dim, -100.0), jnp.full(job.dim, 100.0))
        job.algorithm.init(jax.random.key(0), bounds, max_evals=job.max_evals)

    try:
        with jax.enable_x64(True):
            jax.eval_shape(start)
    except ValueError as error:
        raise ValueError(f"algorithm {job.label!r} at D = {job.dim}: {error}") from None
