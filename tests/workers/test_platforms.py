"""What differs on Windows and on a cluster, with stand-ins for both."""

import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

import jabc
from jabc._workers import child
from jabc._workers.process_pool import STDERR, ProcessPool


def ending_of(pool, answer):
    pool.start([0], answer)
    pool.submit(0, "job", None)
    while not (ending := pool.wait()):
        pass
    return ending


def test_an_exit_code_of_32_unsigned_bits_is_passed_on(capfd):
    with closing(ProcessPool([{}], STDERR)) as pool:
        code = ending_of(pool, lambda _: sys.exit(0xC0000005)).exit_code
    assert code == (0xC0000005 if sys.platform == "win32" else 5)  # Others keep only the last byte.
    assert "OverflowError" not in capfd.readouterr().err


@pytest.mark.skipif(sys.platform != "linux", reason="the launcher's stand-in is a shell script")
def test_the_keeper_outlasts_its_worker_where_python_is_a_launcher(tmp_path, monkeypatch):
    launcher = tmp_path / "python"
    launcher.write_text(f'#!/bin/sh\n"{sys.executable}" "$@"\nexit 99\n')
    launcher.chmod(0o755)
    venv = {"executable": str(launcher), "_base_executable": sys.executable}
    monkeypatch.setattr(child, "sys", SimpleNamespace(platform="win32", **venv))
    with closing(ProcessPool([{}], STDERR)) as pool:
        ending_of(pool, lambda _: b"ready")
        worker = pool.workers[0]
        assert psutil.Process(worker._keeper.pid).environ()["__PYVENV_LAUNCHER__"] == str(launcher)
        assert worker.stop() == 128 + 9  # The keeper has lived to report the kill.


class Cluster:
    """It has the two methods of Dask's client that we use."""

    def __init__(self, *threads):
        self.threads = dict(enumerate(threads))

    def nthreads(self):
        return self.threads

    def map(self, task, items):
        return map(task, items)


def test_a_batch_is_split_by_the_size_of_the_pool(monkeypatch):
    def sizes(workers):
        seen = []
        fun = lambda rows: seen.append(len(rows)) or np.sum(rows, 1)  # noqa: E731
        jabc.minimize(fun, [(0, 1)], jabc.DE(12), host="batch", workers=workers, max_evals=12)
        return seen

    monkeypatch.setattr("jabc._jax.machine.cores", lambda: 2)
    assert sizes(Cluster(4, 2)) == [2] * 6
    assert sizes(Cluster()) == [6] * 2  # Its workers have yet to arrive.
    with ThreadPoolExecutor(3) as pool:
        assert sizes(pool) == [4] * 3
