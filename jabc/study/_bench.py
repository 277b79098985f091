"""`bench`, which measures how many evaluations a second this machine's devices reach."""

from __future__ import annotations

from functools import partial
from time import perf_counter

import jax
import numpy as np

import jabc
from jabc._common.lazy import pd
from jabc.algorithms._base import Algorithm
from jabc.study._planning.job import Job
from jabc.study._planning.plan import check_starts, plan
from jabc.study._planning.values import as_list, whole_number
from jabc.study._types import Algorithms, Selection

# A timed run lasts about this long, so that starting it is a small part of the time.
_SECONDS = 1.0
_FIRST_BUDGET = 2_000


def bench(
    *,
    algorithms: Algorithms | None = "abc",
    functions: Selection | None = "1,12,24",
    dims: Selection | None = 30,
    trials: Selection | None = None,
) -> pd.DataFrame:
    """Time complete float64 runs of CEC 2013 on all local devices.

    Args:
        algorithms: Labels, or a mapping from labels to algorithms, as for `run`.
        functions: Numbers, or text such as "1-5,9". None means all.
        dims: Likewise. None means 10.
        trials: One count or several. Default: 51, and on an accelerator 4,096 too.

    Returns:
        A row for each case: device, devices, algorithm, function, dim, trials, `evals_per_second`
        over all its trials, and `compile_seconds`.
    """
    if trials is None:
        trials = 51 if jax.default_backend() == "cpu" else [51, 4096]
    listed = trials.split(",") if isinstance(trials, str) else as_list(trials)
    counts = [whole_number("trials", count, 1) for count in listed]
    jobs = [job for count in counts for job in plan(algorithms, functions, dims, count)]
    check_starts(jobs)
    with jax.enable_x64(True):
        return pd.DataFrame([_measure(job) for job in jobs])


def _measure(job: Job) -> dict[str, object]:
    """One row of the table. The budget grows until a run is long enough to time."""
    problem = job.suite.problem(job.function, job.dim)
    solve = partial(jabc.minimize, problem.fun, problem.bounds, algorithm=job.algorithm)

    def timed(budget: int) -> tuple[int, float]:
        start = perf_counter()
        result = solve(max_evals=budget, trials=job.trials)
        return int(np.sum(result.nfev)), perf_counter() - start

    population = job.algorithm._size(job.dim) if isinstance(job.algorithm, Algorithm) else 0
    budget = max(_FIRST_BUDGET, 4 * population)
    _, first = timed(budget)
    evals, seconds = timed(budget)
    compiling = max(first - seconds, 0.0)
    while seconds < _SECONDS / 2:
        budget = int(budget * _SECONDS / seconds)
        timed(budget)  # A user-defined algorithm compiles again for each budget.
        evals, seconds = timed(budget)
    return {
        "device": jax.local_devices()[0].device_kind,
        "devices": jax.local_device_count(),
        "algorithm": job.label,
        "function": job.function,
        "dim": job.dim,
        "trials": job.trials,
        "evals_per_second": evals / seconds,
        "compile_seconds": compiling,
    }
