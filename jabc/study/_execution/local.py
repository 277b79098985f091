"""Runs a study's jobs in worker processes on this machine.

Each worker has one share of the hardware. If a worker dies, its job is run again by a new one.
"""

import logging
import os
import pickle
import threading
from collections import Counter
from collections.abc import Generator
from contextlib import closing, nullcontext
from functools import partial
from pathlib import Path

from jabc._workers.process_pool import STDERR, ProcessPool
from jabc._workers.remote import X64_VARIABLE, pack_error, unpack_error
from jabc.study._execution.cache import mending, use_cache
from jabc.study._execution.compute import compile_ahead, compute
from jabc.study._execution.schedule import JobQueue
from jabc.study._execution.shipping import pack, unpack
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
    schedule, deaths = JobQueue(jobs), Counter[Job]()
    pool = ProcessPool([_ENVIRONMENT | share for share in shares], STDERR)

    def assign(slot: int, job: Job | None) -> None:
        if job:
            pool.start([slot], partial(_answer, cache))
            # While an accelerator runs this job, the worker compiles the next on the CPU.
            accelerated = shares[slot].get("JAX_PLATFORMS") != "cpu"
            upcoming = schedule.reserve(slot) if accelerated else None
            packed = pack(job, same_machine=True), upcoming and pack(upcoming, same_machine=True)
            pool.submit(slot, job, packed)

    with closing(pool):
        for slot in range(len(shares)):
            assign(slot, schedule.take(slot))
        while pool.jobs:
            if not (ending := pool.wait()):
                continue
            slot, job, _, reply, exit_code = ending
            if reply is None:
                deaths[job] += 1
                _report_death(job, exit_code, deaths[job])
                assign(slot, job)
            elif isinstance(outcome := pickle.loads(reply), Cell):
                assign(slot, schedule.take(slot))
                yield job, outcome
            else:
                raise unpack_error(outcome)


def _report_death(job: Job, code: int | None, deaths: int) -> None:
    if deaths == _ATTEMPTS:
        raise ChildProcessError(
            f"a worker died {deaths} times running {job} (exit code {code}); finished cells are "
            "kept; if memory ran out, use fewer workers or trials"
        )
    logging.getLogger("jabc").warning(f"A worker died running {job}; starting that cell again.")


def _answer(cache: Path | None, request: tuple[bytes, bytes | None]) -> bytes:
    """In a worker, compute a job and pickle its cell or its error. Meanwhile compile the next."""
    try:
        if cache:
            use_cache(cache)
        # Unpacking seeds this process's random streams, so the job that runs now is unpacked last.
        packed, upcoming = request
        following, job = unpack(upcoming) if upcoming else None, unpack(packed)
        if following:
            threading.Thread(target=compile_ahead, args=(following,), daemon=True).start()
        with mending(cache) if cache else nullcontext():
            return pickle.dumps(compute(job))
    except Exception as error:
        return pickle.dumps(pack_error(error))
