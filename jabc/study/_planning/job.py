"""One cell's work: what it is, and doing it."""

import hashlib
import json
import platform
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from typing import Any

import jax
import numpy as np

import cec_jax
import jabc
from jabc.study._planning.cell import CHECKPOINT_PERCENTS, ZERO_ERROR, Cell

ERROR_NOTE = "This came from"


@dataclass(frozen=True, eq=False)
class Job:
    label: str
    algorithm: Any
    settings: dict[str, Any]
    function: int
    dim: int
    trials: int
    max_evals: int
    seed: int

    def __str__(self) -> str:
        return f"{self.label!r} on F{self.function} at D = {self.dim}"


def cell_seed(seed: int, label: str, function: int, dim: int) -> int:
    """63 bits from the study's seed and the cell alone. Stored studies rely on this recipe."""
    digest = hashlib.sha256(json.dumps([seed, label, function, dim]).encode()).digest()
    return int.from_bytes(digest[:8], "big") >> 1


@contextmanager
def _locating_errors(job: Job) -> Iterator[None]:
    """Note on an error its cell and the user's own line, which a one-line message would lose."""
    try:
        yield
    except Exception as error:
        file = getattr(sys.modules.get(type(job.algorithm).__module__), "__file__", None)
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", in {file}, line {frame.lineno}" for frame in frames if frame.filename == file]
        error.add_note(f"{ERROR_NOTE} {job}{lines[-1] if lines else ''}.")
        raise


def compute(job: Job) -> Cell:
    start = time.perf_counter()
    # These settings are local to the thread, so a caller's or a Dask worker's own are unchanged.
    with jax.enable_x64(True), jax.threefry_partitionable(True), _locating_errors(job):
        function = cec_jax.cec2013(job.function, dim=job.dim)
        result = jabc.minimize(
            function.error,
            function.bounds,
            algorithm=job.algorithm,
            max_evals=job.max_evals,
            trials=job.trials,
            seed=cell_seed(job.seed, job.label, job.function, job.dim),
            target=float(np.nextafter(ZERO_ERROR, 0)),
            history=[max(1, job.max_evals * percent // 100) for percent in CHECKPOINT_PERCENTS],
        )
        errors, nfev, best_x = jax.device_get((result.history, result.nfev, result.x))
    return Cell(
        job.label,
        job.function,
        job.dim,
        errors=np.where(errors < ZERO_ERROR, 0.0, errors),
        max_evals=job.max_evals,
        nfev=nfev.astype(np.int64),
        best_x=best_x,
        settings=job.settings,
        seed=job.seed,
        versions=_versions(),
        seconds=time.perf_counter() - start,
    )


@cache
def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in ("jabc", "jax", "jaxlib", "numpy"):
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:  # It runs from a checkout.
            versions[package] = "unknown"
    return versions | {"device": jax.devices()[0].device_kind}
