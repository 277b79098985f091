"""What a study's folder already holds, set against what is asked for now."""

import logging
from pathlib import Path

from jabc.study._io.store import DamagedCell, cell_path, cell_paths, read_cell
from jabc.study._planning.cell import Cell
from jabc.study._planning.job import Job

_log = logging.getLogger("jabc")


def finished_cells(folder: Path, jobs: list[Job]) -> dict[Job, Cell]:
    """The jobs that are done. Raises if a label would come to stand for two different things."""
    planned = {cell_path(folder, job.label, job.function, job.dim): job for job in jobs}
    by_label = {job.label: job for job in jobs}
    budgets = {job.dim: job.max_evals for job in jobs}
    finished, other_budgets = {}, {}
    for path in cell_paths(folder):
        job = planned.get(path)
        try:
            cell = read_cell(path)
        except DamagedCell as damage:
            remedy = f"recomputing {job}" if job else "run its study again to recompute it"
            _log.warning("%s; %s.", damage, remedy)
            continue
        budget = budgets.get(cell.dim, cell.max_evals)
        if cell.algorithm in by_label:
            _refuse_differences(folder, cell, by_label[cell.algorithm], budget)
        elif budget != cell.max_evals:
            other_budgets[cell.dim] = cell
        if job:
            finished[job] = cell
    for dim, cell in other_budgets.items():
        _log.warning(
            f"At D = {dim}, {cell.algorithm!r} in {folder} had {cell.max_evals} evaluations and "
            f"this run has {budgets[dim]}, so they will not compare fairly."
        )
    return finished


def _refuse_differences(folder: Path, cell: Cell, job: Job, budget: int | None) -> None:
    pairs = [
        ("seed", cell.seed, job.seed),
        ("trials", len(cell.errors), job.trials),
        ("max_evals", cell.max_evals, budget),
    ]
    same_class = cell.settings.get("class") == job.settings["class"]
    for name in cell.settings | job.settings if same_class else ["class"]:
        pairs.append((name, cell.settings.get(name, "unset"), job.settings.get(name, "unset")))
    if differences := [
        f"{name} is {old} there and {new} here" for name, old, new in pairs if old != new
    ]:
        raise ValueError(
            f"{folder} already holds {cell.algorithm!r} with other settings: "
            f"{', '.join(differences)}; use the same settings, another label or another folder"
        )
