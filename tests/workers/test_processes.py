"""Nothing that a worker starts is left running."""

import os
import signal
import subprocess
import sys
import time
from contextlib import closing, suppress

import psutil
import pytest

from jabc._workers.mapper import Mapper

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="forks, and expects adoption")

# The simulator leaves the process group, and the worker then holds the GIL.
PARENT = """
import ctypes, signal, subprocess
from jabc._workers.mapper import Mapper
signal.signal(signal.SIGINT, signal.default_int_handler)
def task(_):
    subprocess.run("sleep 60 &", shell=True, start_new_session=True)
    print("started")
    while True:
        ctypes.PyDLL(None).sleep(60)
Mapper(task, 2, x64=False, noisy=False)([0])
"""


def runs(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


@pytest.mark.slow
@pytest.mark.parametrize(
    ("send", "name"), [("kill", "SIGKILL"), ("killpg", "SIGTERM"), ("killpg", "SIGINT")]
)
def test_nothing_outlives_the_parent(send, name):
    command, family = [sys.executable, "-c", PARENT], []
    with subprocess.Popen(command, stdout=subprocess.PIPE, start_new_session=True) as parent:
        try:
            assert parent.stdout.readline() == b"started\n"
            family = psutil.Process(parent.pid).children(recursive=True)
            assert len(family) >= 4
            getattr(os, send)(parent.pid, getattr(signal, name))
            deadline = time.monotonic() + 30
            while any(map(runs, family)):
                assert time.monotonic() < deadline
                time.sleep(0.02)
        finally:
            parent.kill()
            for process in filter(runs, family):
                process.kill()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ending", "error"),
    [(lambda: os._exit(3), ChildProcessError), (lambda: 1 / 0, ZeroDivisionError)],
)
def test_a_fork_neither_hides_a_failure_nor_outlives_it(ending, error, tmp_path):
    def task(_):
        if not (pid := os.fork()):
            time.sleep(60)
            os._exit(0)
        (tmp_path / "pid").write_text(str(pid))
        ending()

    began = time.monotonic()
    with pytest.raises(error):
        Mapper(task, 2, x64=False, noisy=False)([0])
    assert time.monotonic() - began < 60
    assert not psutil.pid_exists(int((tmp_path / "pid").read_text()))


def test_a_simulator_heeds_ctrl_c():
    def task(_):
        return subprocess.run("kill -INT $$", shell=True).returncode

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with closing(Mapper(task, 2, x64=False, noisy=False)) as mapper:
            assert mapper([0]) == [-signal.SIGINT]
    finally:
        signal.signal(signal.SIGINT, before)
