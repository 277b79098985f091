import os
import subprocess
import sys
from types import SimpleNamespace

import pytest

from jabc.study._execution import hardware
from jabc.study._execution.hardware import worker_environments


def cards(workers):
    return [share["CUDA_VISIBLE_DEVICES"] for share in worker_environments(workers)]


def test_each_gpu_gets_one_worker(monkeypatch, caplog):
    monkeypatch.setattr(hardware, "_backend", lambda: ("gpu", 3))
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    assert cards(None) == ["0", "1", "2"]
    assert cards(2) == ["0", "1"]
    assert not caplog.text
    assert cards(8) == ["0", "1", "2"]
    assert "3 of the 8 workers" in caplog.text


def test_workers_keep_to_the_cards_that_the_job_was_given(monkeypatch):
    monkeypatch.setattr(hardware, "_backend", lambda: ("gpu", 2))
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "5, GPU-8932f937,-1")
    assert cards(None) == ["5", "GPU-8932f937"]


def test_a_tpu_host_gets_one_worker(monkeypatch):
    monkeypatch.setattr(hardware, "_backend", lambda: ("tpu", 8))
    assert len(worker_environments(None)) == 1


def test_devices_that_do_not_open_get_one_line(monkeypatch):
    monkeypatch.setattr(hardware.metadata, "entry_points", lambda group: ["a plugin"])
    monkeypatch.setattr(hardware, "_platforms", lambda: "nothing")
    with pytest.raises(OSError, match=r"cannot open its devices.*nothing.*JAX_PLATFORMS=cpu"):
        hardware._backend()


@pytest.mark.parametrize(("cores", "gibibytes", "workers"), [(1, 64, 1), (64, 1, 1), (2, 64, 2)])
def test_workers_follow_the_affinity_and_the_memory(monkeypatch, cores, gibibytes, workers):
    memory = SimpleNamespace(available=gibibytes * 2**30)
    monkeypatch.setattr(hardware, "_backend", lambda: ("cpu", 1))
    monkeypatch.setattr(hardware, "_QUOTA", hardware.Path("absent"))
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(cores), raising=False)
    monkeypatch.setattr(hardware.psutil, "virtual_memory", lambda: memory)
    assert len(worker_environments(None)) == workers


def test_workers_follow_a_containers_quota(monkeypatch, tmp_path):
    monkeypatch.setattr(hardware, "_backend", lambda: ("cpu", 1))
    monkeypatch.setattr(hardware, "_QUOTA", tmp_path / "cpu.max")
    (tmp_path / "cpu.max").write_text("50000 100000\n")
    assert len(worker_environments(None)) == 1


def test_planning_opens_no_device_and_loads_no_heavy_library():
    # With no usable platform, anything that opened a device would raise.
    script = """
import sys, jabc.cli
from jabc.algorithms import ALGORITHMS
from jabc.study._planning.plan import check_start, plan
for job in plan(list(ALGORITHMS), functions=1):
    check_start(job)
print(*{"distributed", "matplotlib", "optax", "pandas", "scipy.stats"} & sys.modules.keys())
"""
    environment = os.environ | {"JAX_PLATFORMS": "nothing"}
    assert not subprocess.check_output([sys.executable, "-c", script], env=environment).strip()
