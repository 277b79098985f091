"""Chooses the order of a study's jobs, and which worker takes each.

Costly jobs go first, so that no worker is left with a long one at the end. Jobs that share a
compiled program stay on one worker where they can, so that the program is compiled once.
"""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from itertools import cycle

import jax

from jabc.study._planning.job import Job
from jabc.study._suite.suites import Function

# Jobs of this cost take about as long to run as their program takes to compile.
_COST_OF_COMPILING = 2 * 10**8


def cost(job: Job) -> int:
    return job.suite.cost(job.function) * job.dim * (job.trials - job.first) * job.max_evals


def _kind(job: Job) -> Hashable:
    """A key that is equal for jobs that could share a program, if it held both their functions."""
    structure = jax.tree.structure(job.algorithm)
    static = job.label if jax.tree_util.treedef_is_leaf(structure) else str(structure)
    return job.dim, job.trials - job.first, static


def _program(job: Job) -> Hashable:
    """A key that is equal for jobs that share a program, such as those in a grid of `limit`."""
    return job.bundle or job.function, _kind(job)


def bundled(jobs: list[Job], workers: int) -> list[Job]:
    """The jobs, with the functions of each kind dealt into a bundle for each of a CPU's workers."""
    functions: dict[Hashable, dict[Function, None]] = {}
    for job in sorted(jobs, key=cost, reverse=True):
        if job.can_be_bundled:
            functions.setdefault(_kind(job), {})[job.function] = None
    bundles = {}
    for kind, costliest_first in functions.items():
        # Dealing back and forth gives the workers like shares.
        turns = cycle([*range(workers), *reversed(range(workers))])
        owners = dict(zip(costliest_first, turns, strict=False))
        for function, owner in owners.items():
            bundles[kind, function] = tuple(sorted(f for f in owners if owners[f] == owner))
    return [replace(job, bundle=bundles.get((_kind(job), job.function), ())) for job in jobs]


def by_program(jobs: Iterable[Job]) -> list[list[Job]]:
    """The jobs in groups that share a compiled program, the group with the costliest jobs first."""
    groups: dict[Hashable, list[Job]] = {}
    for job in sorted(jobs, key=cost, reverse=True):
        groups.setdefault(_program(job), []).append(job)
    return list(groups.values())


class JobQueue:
    """Hands jobs to workers. A worker keeps to one group, and joins another's only at the end."""

    def __init__(self, jobs: Iterable[Job]) -> None:
        self._unclaimed = by_program(jobs)
        self._claimed: dict[Hashable, list[Job]] = {}

    def reserve(self, worker: Hashable) -> Job | None:
        """Claim the worker's next group early, and return its first job to be compiled ahead.

        Returns None if the worker still has jobs in its present group, or if no group is left.
        """
        if self._claimed.get(worker) or not self._unclaimed:
            return None
        self._claimed[worker] = self._unclaimed.pop(0)
        return self._claimed[worker][0]

    def take(self, worker: Hashable) -> Job | None:
        if not self._claimed.get(worker):
            longest = max(self._claimed.values(), key=len, default=[])
            self._claimed[worker] = self._unclaimed.pop(0) if self._unclaimed else _shared(longest)
        group = self._claimed[worker]
        return group.pop(0) if group else None


def _shared(group: list[Job]) -> list[Job]:
    """What a worker with nothing left may take from another's group.

    Of a bundle it takes half, as a smaller bundle, and only if that is worth compiling.
    """
    if not group or len(group[0].bundle) < 2:
        return group
    if sum(map(cost, half := group[::2])) < _COST_OF_COMPILING:
        return []
    del group[::2]
    return bundled(half, workers=1)
