"""The order of jobs: costly ones first, and each compiled program on as few workers as may be."""

from collections.abc import Hashable, Iterable

import jax

from jabc.study._planning.job import Job


def cost(job: Job) -> int:
    return job.suite.cost(job.function) * job.dim * (job.trials - job.first) * job.max_evals


def _program(job: Job) -> Hashable:
    """Equal for jobs that differ only in traced numbers, as in a grid over `limit`."""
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
        """The job that this worker will take next, if that needs a new program."""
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
