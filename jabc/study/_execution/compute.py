"""Computes one cell: it runs a job's trials, and turns their values into errors.

This process, a local worker and a Dask worker all compute a cell through this same code.
"""

import inspect
import math
import platform
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib import metadata

import jax
import numpy as np

from jabc._solve.answer.result import summarize
from jabc._solve.engine.batch import Batch
from jabc._solve.setup.request import Request
from jabc.study._execution.plain import run_plain
from jabc.study._planning.cell import Cell
from jabc.study._planning.examiner import evidence_of
from jabc.study._planning.job import Job
from jabc.study._planning.request import measure_of, request_of, study_settings
from jabc.study._suite.bundle import problem_in
from jabc.study._suite.problem import Problem
from jabc.study._suite.suites import ZERO_ERROR

ERROR_NOTE = "This came from"


def compute(job: Job) -> Cell:
    start = time.perf_counter()
    with study_settings(), _locating_errors(job):
        problem = _problem(job)
        request = request_of(job, problem)
        if job.plain:
            values, nfev, best_x, violations = run_plain(job, request.search)
        else:
            values, nfev, best_x, violations = _run(request)
        best_x = request.search.problem.space.layout.numbers(best_x)
        seconds = time.perf_counter() - start
        evidence = evidence_of(job, request.search)
    values = values.astype(float)
    if problem.optimum is not None:
        errors = (values - float(problem.optimum)) * (-1 if problem.maximize else 1)
        values = np.where(errors < ZERO_ERROR, 0.0, errors)
    return Cell(
        *job.key,
        errors=values,
        max_evals=job.max_evals,
        nfev=nfev.astype(np.int64),
        best_x=best_x.astype(float),
        settings=job.settings,
        seed=job.seed,
        versions=_versions(),
        seconds=seconds,
        suite=job.suite.name,
        measure=measure_of(problem),
        violations=None if problem.constraints is None else violations.astype(float),
        revision=job.revision,
        evidence=evidence,
    )


def _problem(job: Job) -> Problem:
    if job.can_be_bundled and jax.default_backend() == "cpu":
        return problem_in(job.suite, job.bundle or (job.function,), job.function, job.dim)
    return job.suite.problem(job.function, job.dim)


def _run(request: Request) -> tuple[np.ndarray, ...]:
    """Run an ask/tell algorithm's trials, and return the same four arrays as `run_plain`."""
    batch = Batch(request)
    try:
        batch.work_until(math.inf)
    finally:
        batch.rest()
    result = summarize(request.search, request.per_problem, request.trials, batch.records())
    return tuple(map(np.asarray, (result.history, result.nfev, result.x, result.violation)))


def compile_ahead(job: Job) -> None:
    """Compile a job's programs before its turn. An error is ignored, since it will recur then."""
    with suppress(Exception), study_settings():
        if not job.plain:
            Batch(request_of(job, _problem(job))).compile()


@contextmanager
def _locating_errors(job: Job) -> Iterator[None]:
    """Note on an error its cell and the line of the user's code, for the one-line message."""
    try:
        yield
    except Exception as error:
        algorithm = getattr(job.algorithm, "func", job.algorithm)
        owners = [algorithm, *(problem.fun for problem in job.suite.problems.values())]
        files = {getattr(inspect.getmodule(owner), "__file__", None) for owner in owners}
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename in files]
        where = f", in {frames[-1].filename}, line {frames[-1].lineno}" if frames else ""
        error.add_note(f"{ERROR_NOTE} {job}{where}.")
        raise


@cache
def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in ("jabc", "jax", "jaxlib", "numpy"):
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:  # The package runs from a checkout.
            versions[package] = "unknown"
    return versions | {"device": jax.devices()[0].device_kind}
