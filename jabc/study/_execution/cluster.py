"""Runs a study's jobs on a Dask cluster.

Each cell comes back to the caller to be stored, so the workers need no shared disk.
"""

from __future__ import annotations

import logging
from collections.abc import Generator
from contextlib import ExitStack
from typing import TYPE_CHECKING

from jabc.study._execution.compute import compute
from jabc.study._execution.schedule import by_program
from jabc.study._execution.shipping import pack, unpack
from jabc.study._planning.cell import Cell
from jabc.study._planning.job import Job

if TYPE_CHECKING:
    from distributed import Client, Future

_CONNECT_SECONDS = 10


def connect(cluster: object, stack: ExitStack) -> Client:
    """Connect to a scheduler's address until the stack closes. A user's client is left open."""
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("a cluster needs Dask; install jabc with its `dask` extra") from None

    if isinstance(cluster, Client):
        client = cluster
    elif isinstance(cluster, str) and cluster.strip():
        try:
            client = Client(cluster, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ConnectionError(
                f"cannot reach a Dask scheduler at {cluster} ({error}); "
                "give the address that it printed, as tcp://HOST:PORT"
            ) from None
        stack.callback(client.close)
    else:
        raise ValueError(f"a cluster is a scheduler's address or a Client, not {cluster!r}")
    if not client.nthreads():
        logging.getLogger("jabc").warning("The cluster has no workers yet; waiting for them.")
    return client


def run_on_cluster(jobs: list[Job], client: Client) -> Generator[tuple[Job, Cell]]:
    """Yield cells as they finish."""
    from distributed import CancelledError, KilledWorker, as_completed

    ordered = [job for group in by_program(jobs) for job in group]
    waiting: dict[Future[Cell], Job] = {}
    try:
        for rank, job in enumerate(ordered):
            packed = pack(job, same_machine=False)
            waiting[client.submit(jabc_cell, packed, pure=False, priority=-rank)] = job
        for future in as_completed(waiting, loop=client.loop):
            job = waiting.pop(future)
            try:
                cell = future.result()
            except (KilledWorker, CancelledError) as error:
                cause = str(error).partition("\n")[0]
                raise ConnectionError(
                    f"the cluster lost {job} ({cause}); finished cells are kept, so run it again"
                ) from None
            yield job, cell
    finally:
        for future in waiting:
            future.release()


def jabc_cell(packed: bytes) -> Cell:
    """Compute a cell on a Dask worker. Dask's dashboard shows this function's name."""
    return compute(unpack(packed))
