"""Containers' limits, in each layout of cgroups."""

import os

import pytest

from jabc._jax import machine

LAYOUTS = {
    "v2": ("0::/", {"cpu.max": "150000 100000", "memory.max": "4096"}),
    "v2, nested": (
        "0::/job/step",
        {
            "job/cpu.max": "200000 100000",
            "job/step/cpu.max": "max 100000",
            "job/memory.max": "4096",
        },
    ),
    "v1": (
        "4:cpu,cpuacct:/job\n3:memory:/job",
        {
            "cpu/job/cpu.cfs_quota_us": "200000",
            "cpu/job/cpu.cfs_period_us": "100000",
            "cpu/cpu.cfs_quota_us": "-1",
            "cpu/cpu.cfs_period_us": "100000",
            "memory/memory.limit_in_bytes": "4096",
            "memory/job/memory.limit_in_bytes": "9223372036854771712",
        },
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_tightest_limit_counts(layout, tmp_path, monkeypatch):
    membership, limits = LAYOUTS[layout]
    for name, text in (limits | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "_quotas", machine._quotas.__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    assert (machine.cores(), machine.host_memory()) == (2, 4096)
