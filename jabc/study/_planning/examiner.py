"""Tells whether a stored cell is of the algorithm and the problem that now go by its names.

A study is resumed by name, and the user may have edited what a name stands for. The comparing is
that of saved runs, in `change_detection.py`. This file only puts jobs and cells into its terms.
"""

import hashlib
import json
from dataclasses import replace
from functools import cache

import numpy as np

from jabc._fingerprint import fingerprint
from jabc._fingerprint.evidence import Evidence, KnownCode, Verdict, differences, spelled
from jabc._problem.host.objective import unwrapped
from jabc._solve.saved.change_detection import Found, KnownAlgorithm, KnownProblem
from jabc._solve.step.search import Search
from jabc.algorithms._searcher import is_user_defined
from jabc.study._planning.cell import Cell, budget
from jabc.study._planning.job import Job
from jabc.study._planning.request import idle_search, measure_of, study_settings
from jabc.study._suite.problem import Problem
from jabc.study._suite.suites import ZERO_ERROR, Function

_HOST_PROBES = 8  # Each fixed point costs a call, which is little beside a cell's trials.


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
    """The evidence of a user's algorithm and problem, if the cell is to be stored."""
    if job.code is None:
        return None
    evidence: dict[str, Evidence] = {}
    if job.plain or is_user_defined(job.algorithm):
        orderings = search.problem.space.orderings
        evidence["algorithm"] = _algorithm(job, job.dim, orderings, job.max_evals).evidence()
    for problem in job.suite.problems.values():
        known = KnownProblem(search, job.code.get("problem"), _HOST_PROBES)
        evidence["problem"] = known.evidence() | {"arguments": _arguments(known, problem)}
    return evidence


def stamped(cell: Cell, digests: dict[Function, str]) -> Cell:
    """The cell with the digests by which reports tell folders apart.

    All the cells of one problem in a folder take the digest of the first, which `digests` keeps.
    """
    stamps = {kind: _digest(evidence) for kind, evidence in (cell.evidence or {}).items()}
    if "problem" in stamps:
        stamps["problem"] = digests.setdefault(cell.function, stamps["problem"])
    return replace(cell, fingerprints=stamps)


class Examiner:
    """Sets cells against jobs of the same name. It traces each algorithm and problem once."""

    def __init__(self) -> None:
        self._algorithm, self._problem = cache(_algorithm), cache(_problem)

    def algorithm(self, cell: Cell, job: Job) -> Verdict:
        if "algorithm" not in (cell.fingerprints or {}):
            return Verdict()
        old = (cell.evidence or {}).get("algorithm", {})
        if not job.plain and "orderings" not in old:
            if old:
                return Verdict("it was a plain function")
            return Verdict(doubt="an older jabc stored nothing that it can be compared with")
        with study_settings():
            known = self._algorithm(job, cell.dim, old.get("orderings", False), budget(cell))
            return known.compare(old)

    def problem(self, cell: Cell, job: Job) -> Verdict:
        if (problem := job.suite.problems.get(str(job.function))) is None:
            return Verdict()
        old = (cell.evidence or {}).get("problem", {})
        with study_settings():
            known, search = self._problem(job)
            there = {"D": cell.dim, "the measure": cell.measure, **old.get("arguments", {})}
            here = {"D": job.dim, "the measure": measure_of(problem), **_arguments(known, problem)}
            if (arguments := differences(there, here)).change:
                return arguments
            found = _found(cell, problem, search)
            x, inside = search.problem.space.located(found.x)
            integers = search.problem.integers
            if not inside.all() or (
                integers is not None and (x[:, np.asarray(integers)] % 1).any()
            ):
                return Verdict("its bounds or integrality rule out a stored best point")
            try:
                verdict = known.compare(old, found._replace(x=x))
                return verdict._replace(doubt=verdict.doubt or arguments.doubt)
            except Exception as error:
                if not problem.host:
                    raise
                # The function may need something that only the workers have.
                return Verdict(doubt=f"calling it in this process raised {error!r}")


def _algorithm(job: Job, dim: int, orderings: bool, max_evals: int) -> KnownAlgorithm | KnownCode:
    if job.code and job.plain:
        return KnownCode(job.code["algorithm"])
    return KnownAlgorithm(job.algorithm, dim, orderings, max_evals)


def _problem(job: Job) -> tuple[KnownProblem, Search]:
    search = idle_search(job.suite.problem(job.function, job.dim))
    return KnownProblem(search, (job.code or {}).get("problem"), _HOST_PROBES), search


def _arguments(known: KnownProblem, problem: Problem) -> dict[str, object]:
    return known.arguments | {"the optimum": spelled(problem.optimum)}


def _found(cell: Cell, problem: Problem, search: Search) -> Found:
    """The cell's best points, with the values that its errors stand for."""
    assert cell.best_x is not None
    values, sign, floor = cell.errors[:, -1], search.problem.sign, -np.inf
    if problem.optimum is not None:
        floor = sign * float(problem.optimum) + ZERO_ERROR
        values = sign * np.maximum(sign * float(problem.optimum) + values, floor)
    violations = np.zeros_like(values) if cell.violations is None else cell.violations
    outputs = np.column_stack([values, violations])
    return Found.ranked(search.problem, cell.best_x, outputs)._replace(floor=floor)


def _digest(evidence: Evidence) -> str:
    """It takes few digits of each value, so that other machines and versions mostly agree."""
    values = [[f"{float(value):.5e}" for value in row] for row in evidence.get("values", [])]
    if not values and "fingerprint" in evidence:
        code = evidence["fingerprint"]
        values = [[code["digest"], *(f"{total:.5e}" for total, _ in code["sums"])]]
    text = json.dumps([evidence.get("arguments"), values])
    return f"evidence:{hashlib.sha256(text.encode()).hexdigest()[:16]}"
