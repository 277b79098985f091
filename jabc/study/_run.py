"""Running a study: plan it, skip what is done, and store each cell as it arrives."""

import os
from collections.abc import Generator, Iterable, Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from jabc.study._analysis.results import Results
from jabc.study._execution.cache import cache_folder
from jabc.study._execution.cluster import connected, run_on_cluster
from jabc.study._execution.hardware import worker_environments
from jabc.study._execution.local import run_locally
from jabc.study._io.resume import finished_cells
from jabc.study._io.store import add_labels, write_cell, writing
from jabc.study._io.study_file import PLAN_KEYS, read_study_file
from jabc.study._planning.cell import Cell
from jabc.study._planning.job import Job, compute
from jabc.study._planning.labels import labels_of
from jabc.study._planning.plan import check_start, plan
from jabc.study._planning.values import whole_number


def run(
    study: str | os.PathLike[str] | None = None,
    *,
    algorithms: str | Iterable[Any] | Mapping[str, Any] | None = None,
    functions: int | str | Iterable[int | str] | None = None,
    dims: int | str | Iterable[int | str] | None = None,
    trials: int | None = None,
    max_evals: int | None = None,
    seed: int | None = None,
    grid: Mapping[str, Any] | None = None,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    cache: bool | str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> Results:
    """Run algorithms on CEC 2013 in float64, and return the cells that were asked for.

    Args:
        study: A TOML file of these options. The arguments override it.
        algorithms: Labels such as "abc:sources=50" or "module:Class", or a mapping from labels of
            your choice to those, to classes or to algorithms. Default: "hybrid".
        functions: Numbers, or text such as "1-5,9". Default: all 28.
        dims: Likewise. Default: 10.
        trials: Default: 51.
        max_evals: The budget of a trial. Default: 10,000 for each dimension.
        seed: With a cell's label, function and dimension, it fixes the cell's random numbers.
        grid: Lists of values for settings, as in {"limit": [50, 100]}, or such a mapping under an
            algorithm's label. Every combination is run.
        out: The study's folder. Cells that it holds are not run again. Without it, none is kept.
        workers: How many processes. Default: one for each core, or each GPU. 0 uses this process.
        scheduler: The address of a Dask scheduler to run on.
        client: A Dask client to run on. It is left open.
        cache: The folder of the local workers' compilation cache, or False for none.
        progress: Whether to show a progress bar.
    """
    given = {name: value for name, value in locals().items() if value is not None}
    options = _over_file(given, read_study_file(study)) if study is not None else given
    jobs = plan(**{key: options[key] for key in PLAN_KEYS if key in options})
    if "workers" in options:
        options["workers"] = whole_number("workers", options["workers"], 0)
    if len(places := options.keys() & {"workers", "scheduler", "client"}) > 1:
        raise ValueError(f"{' and '.join(sorted(places))} each say where to run; give only one")
    for job in {(job.label, job.dim): job for job in jobs}.values():
        check_start(job)

    with ExitStack() as stack:
        cells: dict[Job, Cell] = {}
        if folder := Path(options["out"]).expanduser() if "out" in options else None:
            stack.enter_context(writing(folder))
            cells = finished_cells(folder, jobs)
            add_labels(folder, (job.label for job in jobs))
        if missing := [job for job in jobs if job not in cells]:
            arrivals = stack.enter_context(closing(_execute(missing, options, stack)))
            bar = stack.enter_context(_progress_bar(len(cells), len(jobs), progress))
            for job, cell in arrivals:
                if folder:
                    write_cell(folder, cell)
                cells[job] = cell
                bar.update()
    return Results(cells[job] for job in jobs)


def _over_file(given: dict[str, Any], stated: dict[str, Any]) -> dict[str, Any]:
    """The file's options, less those that the caller's replace or make pointless."""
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
) -> Generator[tuple[Job, Cell]]:
    if "client" in options or "scheduler" in options:
        cluster = options.get("client", options.get("scheduler"))
        return run_on_cluster(jobs, stack.enter_context(connected(cluster)))
    if options.get("workers") == 0:
        return ((job, compute(job)) for job in jobs)
    shares = worker_environments(options.get("workers"))
    return run_locally(jobs, shares, cache_folder(options.get("cache", True)))


def _progress_bar(done: int, total: int, shown: bool) -> Any:
    from tqdm import tqdm

    return tqdm(initial=done, total=total, unit="cell", smoothing=0.1, disable=not shown)
