"""A real scheduler and worker processes, all on loopback."""

import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from jabc.study import load, run
from jabc.study._execution import cluster as _cluster

distributed = pytest.importorskip("distributed")

STUDY = {"algorithms": "own_algorithms:Trap,de", "functions": 1, "dims": "2,5", "trials": 2}
STUDY |= {"max_evals": 200, "progress": False}
# Dask serves HTTP even without a dashboard, so that is bound to loopback as well.
SERVER = """
import asyncio, sys, distributed
LOOPBACK = dict(host="127.0.0.1", port=0, dashboard=False, dashboard_address="127.0.0.1:0")
async def main():
    if sys.argv[1:]:
        server = await distributed.Worker(sys.argv[1], nthreads=1, **LOOPBACK)
    else:
        server = await distributed.Scheduler(**LOOPBACK)
    print(server.address, flush=True)
    await server.finished()
asyncio.run(main())
"""


@pytest.fixture
def cluster(tmp_path):
    """The scheduler's address and the two workers, which cannot import the user's module."""
    processes = []

    def start(*scheduler):
        environment = os.environ | {"TRAP": str(tmp_path), "TMPDIR": str(tmp_path)}
        command = [sys.executable, "-c", SERVER, *scheduler]
        processes.append(
            subprocess.Popen(command, cwd=tmp_path, env=environment, stdout=subprocess.PIPE)
        )
        return processes[-1]

    try:
        address = start().stdout.readline().decode().strip()
        yield address, [start(address), start(address)]
    finally:
        for process in processes:
            process.kill()
            process.communicate()


@pytest.mark.slow
def test_a_cluster_gives_a_local_runs_numbers_though_a_worker_is_killed(
    cluster, tmp_path, wait_until, assert_same_numbers
):
    address, workers = cluster
    local = run(**STUDY, workers=1)
    with distributed.Client(address, set_as_default=False) as client:
        client.wait_for_workers(2)
        (tmp_path / "armed").touch()
        with ThreadPoolExecutor() as pool:
            running = pool.submit(run, **STUDY, scheduler=address, out=tmp_path / "study")
            try:
                wait_until(lambda: running.done() or (tmp_path / "caught").exists())
                assert not running.done(), running.result()
                caught = int((tmp_path / "caught").read_text())
                next(worker for worker in workers if worker.pid == caught).kill()
            finally:
                (tmp_path / "armed").unlink()
            running.result()
        assert_same_numbers(load(tmp_path / "study"), local)

        assert_same_numbers(run(**STUDY, client=client), local)
        assert len(client.nthreads()) == 1
        assert client.submit(eval, "__import__('jax').config.jax_enable_x64").result() is False


def test_an_unreachable_scheduler_gets_one_line(monkeypatch, jabc_command, tmp_path):
    monkeypatch.setattr(_cluster, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{held.getsockname()[1]}"
        code, _, errors = jabc_command("run", "--scheduler", address, "--out", tmp_path)
    assert code == 1
    assert errors.startswith(f"jabc: cannot reach a Dask scheduler at {address}")
    assert errors.count("\n") == 1
