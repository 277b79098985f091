"""Whether a stored cell is of the algorithm and the problem that now go by its names."""

import hashlib
import json
from dataclasses import replace
from functools import cache

import numpy as np

from jabc._fingerprint import fingerprint
from jabc._problem.host.objective import unwrapped
from jabc._solve.saved.change_detection import (
    STUDY_HOST_PROBES,
    Evidence,
    Found,
    KnownAlgorithm,
    KnownProblem,
    Verdict,
    compare_code,
    differences,
    spelled,
)
from jabc._solve.step.search import Search
from jabc.algorithms._searcher import is_user_defined
from jabc.study._planning.cell import Cell, budget
from jabc.study._planning.job import Job
from jabc.study._planning.request import idle_search, measure_of, study_settings
from jabc.study._suite.problem import Problem
from jabc.study._suite.suites import ZERO_ERROR, Function


def inspected(jobs: list[Job]) -> list[Job]:
    """The jobs of a study that is stored. Code is read now, before it changes its own state."""
    problems = {name: p for job in jobs for name, p in job.suite.problems.items()}
    noisy = {
        name: {"problem": fingerprint.of_code(unwrapped(p.fun), p.constraints, p.args)}
        for name, p in problems.items()
        if p.host and p.noisy
    }
    functions = {job.label: job.algorithm for job in jobs if job.plain}
    plain = {label: {"algorithm": fingerprint.of_code(f)} for label, f in functions.items()}
    return [replace(j, code=noisy.get(str(j.function), {}) | plain.get(j.label, {})) for j in jobs]


def evidence_of(job: Job, search: Search) -> dict[str, Evidence] | None:
    """Of the user's own algorithm and problem, if the cell is to be stored."""
    if job.code is None:
        return None
    evidence: dict[str, Evidence] = {}
    if job.plain:
        evidence["algorithm"] = {"fingerprint": job.code["algorithm"]}
    elif is_user_defined(job.algorithm):
        orderings = search.problem.space.orderings
        algorithm = KnownAlgorithm(job.algorithm, job.dim, orderings, job.max_evals)
        evidence["algorithm"] = algorithm.evidence()
    for problem in job.suite.problems.values():
        known = KnownProblem(search, job.code.get("problem"), STUDY_HOST_PROBES)
        evidence["problem"] = known.evidence() | {"arguments": _arguments(known, problem)}
    return evidence


def stamped(cell: Cell, digests: dict[Function, str]) -> Cell:
    """With the digests by which reports tell folders apart. A folder has one for each problem."""
    own = {kind: _digest(evidence) for kind, evidence in (cell.evidence or {}).items()}
    if "problem" in own:
        own["problem"] = digests.setdefault(cell.function, own["problem"])
    return replace(cell, fingerprints=own)


class Examiner:
    """Sets cells against jobs of the same name. It traces each algorithm and problem once."""

    def __init__(self) -> None:
        self._algorithm, self._problem = cache(_known_algorithm), cache(_known_problem)

    def algorithm(self, cell: Cell, job: Job) -> Verdict:
        if "algorithm" not in (cell.fingerprints or {}):
            return Verdict()
        old = (cell.evidence or {}).get("algorithm", {})
        if job.code and job.plain:
            return compare_code(old, job.code["algorithm"])
        if "orderings" not in old:
            if old:
                return Verdict("it was a plain function")
            return Verdict(doubt="an older jabc stored nothing that it can be compared with")
        with study_settings():
            return self._algorithm(job, cell.dim, old["orderings"], budget(cell)).compare(old)

    def problem(self, cell: Cell, job: Job) -> Verdict:
        if (problem := job.suite.problems.get(str(job.function))) is None:
            return Verdict()
        old = (cell.evidence or {}).get("problem", {})
        with study_settings():
            known, search = self._problem(job)
            there = {"D": cell.dim, "the measure": cell.measure, **old.get("arguments", {})}
            here = {"D": job.dim, "the measure": measure_of(problem), **_arguments(known, problem)}
            if change := differences(there, here):
                return Verdict(change)
            found = _found(cell, problem)
            found = found._replace(x=_coordinates(search, found.x))
            if not _holds(search, found.x):
                return Verdict("its bounds or integrality rule out a stored best point")
            try:
                return known.compare(old, found)
            except Exception as error:
                if not problem.host:
                    raise
                # It may need what only the workers have.
                return Verdict(doubt=f"calling it in this process raised {error!r}")


def _known_algorithm(job: Job, dim: int, orderings: bool, max_evals: int) -> KnownAlgorithm:
    return KnownAlgorithm(job.algorithm, dim, orderings, max_evals)


def _known_problem(job: Job) -> tuple[KnownProblem, Search]:
    search = idle_search(job.suite.problem(job.function, job.dim))
    return KnownProblem(search, (job.code or {}).get("problem"), STUDY_HOST_PROBES), search


def _arguments(known: KnownProblem, problem: Problem) -> dict[str, object]:
    return known.arguments | {"the optimum": spelled(problem.optimum)}


def _found(cell: Cell, problem: Problem) -> Found:
    """The cell's best points, with the values that its errors stand for."""
    assert cell.best_x is not None
    last, sign, floor = cell.errors[:, -1], -1 if problem.maximize else 1, -np.inf
    values = last
    if problem.optimum is not None:
        floor = sign * float(problem.optimum) + ZERO_ERROR
        values = sign * np.maximum(sign * float(problem.optimum) + last, floor)
    violations = np.zeros_like(last) if cell.violations is None else cell.violations
    outputs = np.column_stack([values, violations])
    order = np.lexsort([cell.sign * last, violations])
    order = order[np.isfinite(np.where(violations > 0, violations, last))[order]]
    known = np.isfinite(outputs) & (not problem.noisy)
    return Found(cell.best_x[order], np.where(known, outputs, np.nan)[order], floor)


def _coordinates(search: Search, numbers: np.ndarray) -> np.ndarray:
    """A point on a bound may come back from its numbers a last digit outside."""
    space = search.problem.space
    if space.layout.scale is None:
        return numbers
    u = space.layout.coordinates(numbers)
    clipped = np.clip(u, space.lower, space.upper)
    return np.where(np.isclose(u, clipped, 1e-12, 1e-12), clipped, u)


def _holds(search: Search, x: np.ndarray) -> bool:
    space, integers = search.problem.space, search.problem.integers
    whole = integers is None or not (x[:, np.asarray(integers)] % 1).any()
    return whole and bool(((space.lower <= x) & (x <= space.upper)).all())


def _digest(evidence: Evidence) -> str:
    """Of few digits, so that other machines and versions mostly agree."""
    values = [[f"{float(value):.5e}" for value in row] for row in evidence.get("values", [])]
    if not values and "fingerprint" in evidence:
        code = evidence["fingerprint"]
        values = [[code["digest"], *(f"{total:.5e}" for total, _ in code["sums"])]]
    text = json.dumps([evidence.get("arguments"), values])
    return f"evidence:{hashlib.sha256(text.encode()).hexdigest()[:16]}"
