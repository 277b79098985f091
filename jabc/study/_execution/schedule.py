"""Chooses the order of a study's jobs, and which worker takes each.

Costly jobs go first, so that no worker is left with a long one at the end. Jobs that share a
compiled program stay on one worker where they can, so that the program is compiled once.
"""

from collections.abc import Hashable, Iterable

import jax

from jabc.study._planning.job import Job


def cost(job: Job) -> int:
    return job.suite.cost(job.function) * job.dim * (job.trials - job.first) * job.max_evals


def _program(job: Job) -> Hashable:
    """A key that is equal for jobs that differ only in traced numbers, as in a grid of `limit`."""
    structure = jax.tree.structure(job.algorithm)
    static = job.label if jax.tree_util.treedef_is_leaf(structure) else str(structure)
    return job.function, job.dim, static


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
            self._claimed[worker] = self._unclaimed.pop(0) if self._unclaimed else longest
        group = self._claimed[worker]
        return group.pop(0) if group else None
