"""`run` plans a study, skips the cells that are done, and stores the others as they arrive."""

import logging
import os
import sys
from collections.abc import Generator, Mapping
from contextlib import ExitStack, closing, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax

from jabc._jax.unstable import cpu_in_this_thread, has_started
from jabc.study._analysis.caveats import older_cells
from jabc.study._execution.cache import cache_folder
from jabc.study._execution.cluster import connect, run_on_cluster
from jabc.study._execution.compute import compute
from jabc.study._execution.hardware import describe, warn_if_card_unused, worker_environments
from jabc.study._execution.local import run_locally
from jabc.study._execution.progress import counting
from jabc.study._execution.schedule import bundled
from jabc.study._io.resume import stored_cells
from jabc.study._io.store import add_labels, write_cell, writing
from jabc.study._io.study_file import PLAN_KEYS, read_study_file
from jabc.study._planning.cell import Cell, CellKey
from jabc.study._planning.examiner import inspected, stamped
from jabc.study._planning.job import Job
from jabc.study._planning.labels import labels_of
from jabc.study._planning.plan import check_starts, plan
from jabc.study._planning.values import whole_number
from jabc.study._results import Results
from jabc.study._suite.problem import Problem
from jabc.study._suite.suites import Function
from jabc.study._types import Algorithms, CountOrText, DaskClient, Selection


def run(
    study: str | os.PathLike[str] | None = None,
    *,
    algorithms: Algorithms | None = None,
    functions: Selection | None = None,
    dims: Selection | None = None,
    trials: CountOrText | None = None,
    max_evals: CountOrText | None = None,
    seed: CountOrText | None = None,
    grid: Mapping[str, object] | None = None,
    out: str | os.PathLike[str] | None = None,
    workers: CountOrText | None = None,
    scheduler: str | DaskClient | None = None,
    client: DaskClient | str | None = None,
    cache: bool | str | os.PathLike[str] | None = None,
    progress: bool = True,
    suite: str | int | Mapping[str, Problem] | None = None,
) -> Results:
    """Run algorithms on a suite in float64, and return the cells that were asked for.

    Args:
        study: A TOML file of these options. The arguments override it.
        algorithms: Labels such as "abc:sources=50" or "module:Class", or a mapping from labels of
            your choice to those, to classes, to algorithms or to plain functions of
            (fun, bounds, max_evals, seed). Default: "hybrid".
        functions: Numbers, text such as "1-5,9", or names of your own problems. Default: all.
        dims: Likewise. Default: 10, or those of your own problems.
        trials: Default: the suite's. Raising it computes only the new ones.
        max_evals: The budget of a trial. Default: the suite's.
        seed: With a cell's label, function and dimension, it fixes the cell's random numbers.
        grid: Lists of values for settings, as in {"limit": [50, 100]}, or such a mapping under an
            algorithm's label. Every combination is run.
        out: The study's folder. Cells that it holds are not run again. Without it, none is kept.
        workers: How many processes. Default: one for each core, or each GPU. 0 uses this process.
        scheduler: The address of a Dask scheduler to run on.
        client: A Dask client to run on. It is left open.
        cache: The folder of the local workers' compilation cache, or False for none.
        progress: Whether to name the devices and show progress.
        suite: "cec2013" (the default), "cec2014", "cec2017" or "cec2022"; or a mapping from names
            to instances of `Problem`, or "module:name" for one.

    Returns:
        A cell for each algorithm, function and dimension, whether it was run now or was in `out`.
    """
    # This comes first, while the arguments are the only local names.
    given = {name: value for name, value in dict(locals()).items() if value is not None}
    options = _over_file(given, {} if study is None else read_study_file(study))
    jobs = plan(**{key: options[key] for key in PLAN_KEYS if key in options})
    if "workers" in options:
        options["workers"] = whole_number("workers", options["workers"], 0)
    if len(venues := options.keys() & {"workers", "scheduler", "client"}) > 1:
        raise ValueError(f"{' and '.join(sorted(venues))} each say where to run; give only one")
    check_starts(jobs)

    with ExitStack() as stack:
        cells: dict[CellKey, Cell] = {}
        digests: dict[Function, str] = {}
        if folder := Path(options["out"]).expanduser() if "out" in options else None:
            stack.enter_context(writing(folder))
            jobs = inspected(jobs)
            # Checking the stored cells runs programs, and a GPU must be left to the workers.
            with nullcontext() if has_started() else jax.default_device(cpu_in_this_thread()):
                cells, digests = stored_cells(folder, jobs)
        for remark in older_cells(list(cells.values())):
            logging.getLogger("jabc").warning(remark)
        rest = [replace(j, first=len(cells[j.key].errors)) if j.key in cells else j for j in jobs]
        if missing := [job for job in rest if job.first < job.trials]:
            if folder:
                add_labels(folder, (job.label for job in jobs))
            arrivals, venue = _execute(missing, options, stack)
            stack.enter_context(closing(arrivals))
            if progress:
                print(f"{jobs[0].suite.title}: running on {venue}.", file=sys.stderr, flush=True)
            count = stack.enter_context(
                counting(len(jobs) - len(missing), len(jobs), "cell", progress)
            )
            for job, cell in arrivals:
                cells[job.key] = cells[job.key].followed_by(cell) if job.first else cell
                if folder:
                    cells[job.key] = stamped(cells[job.key], digests)
                    write_cell(folder, cells[job.key])
                count()
    return Results(cells[job.key] for job in jobs)


def _over_file(given: dict[str, object], stated: dict[str, Any]) -> dict[str, Any]:
    """Override the study file's options with the caller's, and drop those that no longer apply."""
    if given.keys() & {"workers", "scheduler", "client"}:
        stated = {key: stated[key] for key in stated.keys() - {"workers", "scheduler"}}
    if "algorithms" in given and "grid" in stated:
        labels = labels_of(given["algorithms"])
        stated["grid"] = {
            name: values
            for name, values in stated["grid"].items()
            if name in labels or not isinstance(values, dict)
        }
    return stated | given


def _execute(
    jobs: list[Job], options: dict[str, Any], stack: ExitStack
) -> tuple[Generator[tuple[Job, Cell]], str]:
    """The cells as they arrive, and a description of where they are computed."""
    if "client" in options or "scheduler" in options:
        cluster = options.get("client", options.get("scheduler"))
        return run_on_cluster(jobs, connect(cluster, stack)), "a Dask cluster"
    if options.get("workers") == 0:
        warn_if_card_unused(jax.default_backend())
        devices = ", ".join(device.device_kind for device in jax.local_devices())
        arrivals = ((job, compute(job)) for job in bundled(jobs, workers=1))
        return arrivals, f"this process's devices: {devices}"
    shares = worker_environments(options.get("workers"))
    if shares[0]["JAX_PLATFORMS"] == "cpu":
        jobs = bundled(jobs, len(shares))
    return run_locally(jobs, shares, cache_folder(options.get("cache", True))), describe(shares)
