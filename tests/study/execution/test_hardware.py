"""How a study divides cores, memory and accelerators among its workers."""

import os
import subprocess
import sys
from types import SimpleNamespace

import jax
import pytest

from jabc.study import Results, run
from jabc.study._execution import hardware
from jabc.study._execution.hardware import worker_environments
from jabc.study._execution.local import run_locally
from jabc.study._execution.schedule import JobQueue
from jabc.study._planning.plan import plan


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


def test_jax_s_own_choice_counts_within_the_visible_cards(monkeypatch):
    monkeypatch.setattr(hardware, "_backend", lambda: ("gpu", 2))
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setenv("JAX_CUDA_VISIBLE_DEVICES", "1,3")
    assert cards(None) == ["1", "3"]
    assert worker_environments(None)[0]["JAX_CUDA_VISIBLE_DEVICES"] == "all"
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,5,6")
    with pytest.raises(ValueError, match=r"'1,3'.*within CUDA_VISIBLE_DEVICES \(4,5,6\)"):
        cards(None)
    jax.config.update("jax_cuda_visible_devices", "2")
    try:
        assert cards(None) == ["6"]
    finally:
        jax.config.update("jax_cuda_visible_devices", "all")


def test_a_tpu_host_gets_one_worker(monkeypatch):
    monkeypatch.setattr(hardware, "_backend", lambda: ("tpu", 8))
    assert len(worker_environments(None)) == 1


def test_devices_that_do_not_open_get_one_line(monkeypatch):
    monkeypatch.setattr(hardware.machine.metadata, "entry_points", lambda group: ["a plugin"])
    monkeypatch.setattr(hardware, "_platforms", lambda: "nothing")
    with pytest.raises(OSError, match=r"cannot open its devices.*nothing.*workers to 0.*=cpu"):
        hardware._backend()


@pytest.mark.parametrize(("cores", "gibibytes", "workers"), [(1, 64, 1), (64, 1, 1), (2, 64, 2)])
def test_workers_follow_the_affinity_and_the_memory(monkeypatch, cores, gibibytes, workers):
    memory = SimpleNamespace(available=gibibytes * 2**30)
    monkeypatch.setattr(hardware, "_backend", lambda: ("cpu", 1))
    monkeypatch.setattr(hardware.machine, "_quotas", list)
    monkeypatch.setattr(hardware.machine, "host_memory", lambda: 2**40)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(cores), raising=False)
    monkeypatch.setattr(hardware.psutil, "virtual_memory", lambda: memory)
    assert len(worker_environments(None)) == workers


def test_each_mig_instance_gets_a_worker(monkeypatch):
    monkeypatch.setattr(hardware, "_backend", lambda: ("gpu", 1))
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "MIG-a1,MIG-b2")
    assert cards(None) == ["MIG-a1", "MIG-b2"]


def test_a_card_that_is_visible_but_unused_is_named(monkeypatch, tmp_path, caplog):
    (tmp_path / "nvidia-smi").write_text("#!/bin/sh\necho 'GPU 0: Tesla T4 (UUID: GPU-1)'\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(hardware, "_backend", lambda: ("cpu", 1))
    for platforms, warned in (("cpu", False), ("", True)):
        monkeypatch.setattr(hardware, "_platforms", lambda platforms=platforms: platforms)
        worker_environments(None)
        assert ("Tesla T4 is visible" in caplog.text) == warned


@pytest.mark.slow
def test_an_accelerated_worker_compiles_ahead(monkeypatch, assert_same_numbers):
    study = {"algorithms": "own_algorithms:Walk", "functions": "1,5", "dims": 2, "max_evals": 200}
    jobs, reserved, reserve = plan(**study), [], JobQueue.reserve
    monkeypatch.setattr(
        JobQueue, "reserve", lambda *a: reserved.append(reserve(*a)) or reserved[-1]
    )
    done = dict(run_locally(jobs, [{"JAX_PLATFORMS": ""}], None))
    assert reserved == [list(done)[1], None]
    assert_same_numbers(Results(done.values()), run(**study, workers=1, progress=False))


def test_planning_opens_no_device_and_loads_no_heavy_library():
    # With no usable platform, anything that opened a device would raise.
    script = """
import sys, jabc.cli
from jabc.algorithms import ALGORITHMS
from jabc.study._planning.plan import check_starts, plan
check_starts(plan([name for name in ALGORITHMS if name != "combinatorial"], functions=1))
print(*{"distributed", "matplotlib", "optax", "pandas", "scipy.stats"} & sys.modules.keys())
"""
    environment = os.environ | {"JAX_PLATFORMS": "nothing"}
    assert not subprocess.check_output([sys.executable, "-c", script], env=environment).strip()


def test_resuming_a_study_of_one_s_own_problems_opens_no_device(tmp_path):
    script = f"""
import jax.numpy as jnp, jabc.study
suite = {{
    "traced": jabc.study.Problem(lambda x: jnp.sum(x**2), [(-1, 1)] * 2),
    "host": jabc.study.Problem(lambda x: float(x @ x), [(-1, 1)] * 2, host=True),
}}
options = {{"trials": 2, "max_evals": 100, "workers": 0, "out": {str(tmp_path)!r}}}
print(len(jabc.study.run(suite=suite, algorithms="de", **options).cells))
"""
    for platforms in ("cpu", "nothing"):
        environment = os.environ | {"JAX_PLATFORMS": platforms}
        assert subprocess.check_output([sys.executable, "-c", script], env=environment) == b"2\n"
