"""Jobs on this machine's own worker processes."""

import logging
import os
import pickle
from collections import Counter
from collections.abc import Generator
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from jabc._common import waiting
from jabc._workers.processes import STDERR, Inbox, Worker
from jabc._workers.remote import X64_VARIABLE, unpack_error
from jabc.study._execution.schedule import JobQueue
from jabc.study._execution.shipping import pack
from jabc.study._execution.worker import answer
from jabc.study._planning.cell import Cell
from jabc.study._planning.job import Job

_ATTEMPTS = 3
_IN_WORKER = "_JABC_WORKER"
_ENVIRONMENT = {_IN_WORKER: "1", X64_VARIABLE: "1", "JAX_ENABLE_COMPILATION_CACHE": "0"}


def run_locally(
    jobs: list[Job], shares: list[dict[str, str]], cache: Path | None
) -> Generator[tuple[Job, Cell]]:
    """Yield cells as they finish, from one worker for each of `shares`."""
    if _IN_WORKER in os.environ:  # Otherwise workers would start workers without end.
        raise ValueError(
            "importing the algorithm's module starts a study; "
            'move that call to another file, or under `if __name__ == "__main__":`'
        )
    schedule = JobQueue(jobs)
    inbox, cleanup = Inbox(), ExitStack()
    # A worker's slot is its index in the shares, and passes to its replacement.
    workers: dict[int, Worker] = {}
    running: dict[int, Job] = {}
    deaths: Counter[Job] = Counter()

    def assign(slot: int, job: Job | None) -> None:
        if job:
            if slot not in workers:
                workers[slot] = Worker(slot, inbox, _ENVIRONMENT | shares[slot], prints_to=STDERR)
                cleanup.callback(workers[slot].stop)
                workers[slot].install(partial(answer, cache))
            running[slot] = job
            # While an accelerator runs this job, the worker compiles the next on the CPU.
            accelerated = shares[slot].get("JAX_PLATFORMS") != "cpu"
            upcoming = schedule.reserve(slot) if accelerated else None
            packed = pack(job, same_machine=True), upcoming and pack(upcoming, same_machine=True)
            workers[slot].send(packed)

    with cleanup:
        for slot in range(len(shares)):
            assign(slot, schedule.take(slot))
        while running:
            slot, reply = waiting.take(inbox)
            if (job := running.pop(slot, None)) is None:
                continue  # An idle worker died, and nothing is left for it.
            if reply is None:
                deaths[job] += 1
                _report_death(job, workers.pop(slot).stop(), deaths[job])
                assign(slot, job)
            elif isinstance(outcome := pickle.loads(reply), Cell):
                assign(slot, schedule.take(slot))
                yield job, outcome
            else:
                raise unpack_error(outcome)


def _report_death(job: Job, code: int, deaths: int) -> None:
    if deaths == _ATTEMPTS:
        raise ChildProcessError(
            f"a worker died {deaths} times running {job} (exit code {code}); finished cells are "
            "kept; if memory ran out, use fewer workers or trials"
        )
    logging.getLogger("jabc").warning(f"A worker died running {job}; starting that cell again.")
