"""Finds the cells that a study's folder already holds, and checks that they may be reused.

A cell is found by its algorithm's label and its function's name. If either now stands for something
else, old and new trials would be mixed in silence, so the study is refused.
"""

import logging
from pathlib import Path

from jabc.algorithms._searcher import is_user_defined
from jabc.study._io.store import DamagedCell, cell_path, cell_paths, read_cell
from jabc.study._planning.cell import Cell, CellKey
from jabc.study._planning.examiner import Examiner
from jabc.study._planning.job import Job
from jabc.study._suite.suites import Function

_log = logging.getLogger("jabc")
_REMEDIES = {
    "algorithm": "undo the edit, give the new one another label, or delete {cells}",
    "problem": "undo the edit, give the new one another name, or use another folder",
}


def stored_cells(folder: Path, jobs: list[Job]) -> tuple[dict[CellKey, Cell], dict[Function, str]]:
    """The jobs' cells that have trials already, and the digests that problems are stored under.

    Raises if a name would come to stand for two things.
    """
    planned = {cell_path(folder, *job.key): job for job in jobs}
    by_label = {job.label: job for job in jobs}
    by_function = {job.function: job for job in jobs}
    budgets, suite = {job.dim: job.max_evals for job in jobs}, jobs[0].suite
    stored, other_budgets, digests, doubts, examiner = {}, {}, {}, {}, Examiner()
    for path in cell_paths(folder):
        job = planned.get(path)
        try:
            cell = read_cell(path)
        except DamagedCell as damage:
            remedy = f"recomputing {job}" if job else "run its study again to recompute it"
            _log.warning("%s; %s.", damage, remedy)
            continue
        if cell.suite != suite.name:
            raise ValueError(
                f"{folder} holds the suite {cell.suite}, and this run is on {suite.name}; use that "
                "suite or another folder"
            )
        budget = budgets.get(cell.dim, cell.max_evals)
        if cell.algorithm in by_label:
            _refuse_differences(folder, cell, by_label[cell.algorithm], budget)
        elif budget != cell.max_evals:
            other_budgets[cell.dim] = cell
        for kind, name, namesake, examine in (
            ("algorithm", cell.algorithm, by_label.get(cell.algorithm), examiner.algorithm),
            ("problem", cell.function, by_function.get(cell.function), examiner.problem),
        ):
            if not namesake:
                continue
            verdict = examine(cell, namesake)
            if verdict.change:
                raise ValueError(
                    f"the {kind} {name!r} has changed since {folder} stored results of it: "
                    f"{verdict.change}; {_REMEDIES[kind].format(cells=path.parent)}"
                )
            if verdict.doubt:
                doubts[kind, name] = verdict.doubt
        if digest := (cell.fingerprints or {}).get("problem"):
            digests[cell.function] = digest
        if job:
            stored[job.key] = cell
    for dim, cell in other_budgets.items():
        _log.warning(
            f"At D = {dim}, {cell.algorithm!r} in {folder} had {cell.max_evals} evaluations and "
            f"this run has {budgets[dim]}, so they will not compare fairly."
        )
    for (kind, name), doubt in doubts.items():
        _log.warning(
            f"An edit to the {kind} {name!r} since {folder} stored results of it would go "
            f"unnoticed: {doubt}. If it has changed, use another folder."
        )
    return stored, digests


def _refuse_differences(folder: Path, cell: Cell, job: Job, budget: int | None) -> None:
    pairs: list[tuple[str, object, object]] = [
        ("seed", cell.seed, job.seed),
        ("trials", max(len(cell.errors), job.trials), job.trials),  # More can be added.
        ("max_evals", cell.max_evals, budget),
    ]
    same_class = cell.settings.get("class") == job.settings["class"]
    # The user's own algorithm is known by its evidence, so it may be renamed.
    renamable = "algorithm" in (cell.evidence or {}) and is_user_defined(job.algorithm)
    names = [name for name in cell.settings | job.settings if name != "class"]
    for name in names if same_class or renamable else ["class"]:
        # A revised algorithm may have gained or lost a setting.
        if cell.revision == job.revision or (name in cell.settings and name in job.settings):
            pairs.append((name, cell.settings.get(name, "unset"), job.settings.get(name, "unset")))
    if differences := [
        f"{name} is {old} there and {new} here" for name, old, new in pairs if old != new
    ]:
        raise ValueError(
            f"{folder} already holds {cell.algorithm!r} with other settings: "
            f"{', '.join(differences)}; use the same settings, another label or another folder"
        )
