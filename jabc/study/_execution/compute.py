"""Doing one cell's work."""

import inspect
import platform
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib import metadata
from typing import Any

import jax
import numpy as np

import jabc
from jabc.study._execution.plain import run_plain
from jabc.study._planning.cell import Cell, Measure
from jabc.study._planning.job import Job, cell_seed
from jabc.study._suite.problem import Problem
from jabc.study._suite.suites import ZERO_ERROR

ERROR_NOTE = "This came from"


def compute(job: Job) -> Cell:
    start = time.perf_counter()
    with _settings(), _locating_errors(job):
        problem = job.suite.problem(job.function, job.dim)
        run = _run(job, problem)
        if job.plain:
            values, nfev, best_x, violations = run_plain(job, run._request.search)
        else:
            result = jax.device_get(run.finish())
            values, nfev, violations = result.history, result.nfev, result.violation
            best_x = np.hstack([leaf.reshape(len(nfev), -1) for leaf in jax.tree.leaves(result.x)])
    measure: Measure = "max" if problem.maximize else "min"
    values = values.astype(float)
    if problem.optimum is not None:
        errors = (values - float(problem.optimum)) * (-1 if problem.maximize else 1)
        measure, values = "error", np.where(errors < ZERO_ERROR, 0.0, errors)
    return Cell(
        *job.key,
        errors=values,
        max_evals=job.max_evals,
        nfev=nfev.astype(np.int64),
        best_x=best_x.astype(float),
        settings=job.settings,
        seed=job.seed,
        versions=_versions(),
        seconds=time.perf_counter() - start,
        suite=job.suite.name,
        measure=measure,
        violations=None if problem.constraints is None else violations.astype(float),
        revision=job.revision,
        fingerprints=job.fingerprints,
    )


def rehearse(job: Job) -> None:
    """Compile a job's programs ahead of its turn. Any error will come again then."""
    with suppress(Exception), _settings():
        if not job.plain:
            _run(job, job.suite.problem(job.function, job.dim))._batch.engine()


def _run(job: Job, problem: Problem) -> jabc.Run:
    target = None
    if problem.optimum is not None:
        best = float(problem.optimum)
        target = float(np.nextafter(best + (-ZERO_ERROR if problem.maximize else ZERO_ERROR), best))
    run = jabc.Run(
        **problem._arguments,
        algorithm=_Idle() if job.plain else job.algorithm,
        max_evals=job.max_evals,
        trials=job.trials - job.first,
        seed=cell_seed(job.seed, *job.key),
        target=target,
        history=job.suite.checkpoints(job.dim, job.max_evals),
    )
    run._batch.first, run._batch.thrifty = job.first, True
    return run


@jax.tree_util.register_static
class _Idle:
    """Stands in for a plain function, which needs a run's problem and nothing else of it."""

    def init(self, key: Any, bounds: Any, max_evals: int, x0: Any = None) -> Any:
        return jax.numpy.zeros(
            (1, bounds.n if isinstance(bounds, jabc.Permutation) else len(bounds.lower))
        )

    def ask(self, state: Any) -> tuple[Any, Any]:
        return state, state

    def tell(self, state: Any, values: Any) -> Any:
        return state


@contextmanager
def _settings() -> Iterator[None]:
    """They are local to the thread, so a caller's or a Dask worker's own are unchanged."""
    with jax.enable_x64(True), jax.threefry_partitionable(True):
        yield


@contextmanager
def _locating_errors(job: Job) -> Iterator[None]:
    """Note on an error its cell and the user's own line, which a one-line message would lose."""
    try:
        yield
    except Exception as error:
        vars(error).pop("run", None)  # A study is continued from its folder.
        error.__notes__ = [note for note in getattr(error, "__notes__", []) if "`.run`" not in note]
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
        except metadata.PackageNotFoundError:  # It runs from a checkout.
            versions[package] = "unknown"
    return versions | {"device": jax.devices()[0].device_kind}
