"""How much memory and how many cores this machine and its devices let a process use.

In a container or a cluster's job, the machine's totals overstate both. A plan that trusted them
would be killed or throttled, so the limits of the process's cgroup count too.
"""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib import metadata, util
from pathlib import Path

import jax

from jabc._jax.unstable import has_started

LIVE_COPIES = 4  # This allows for the temporaries that XLA keeps beside each array.

_T4_CORES, _THREADS_PER_CORE = 40, 1024

_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


class OutOfMemoryError(MemoryError, ValueError):
    """A request that cannot fit, found before anything is allocated."""


def refuse_if_forked() -> None:
    if _forked_from_jax:
        raise RuntimeError(
            "this process was forked after JAX had started its threads, so a solve would hang: "
            'start it with multiprocessing.get_context("spawn"), or use trials= or workers='
        )


def _note_fork() -> None:
    global _forked_from_jax
    _forked_from_jax = has_started()


_forked_from_jax = False
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def require(needed: int, device: jax.Device | None = None) -> None:
    """Refuse a request for more bytes than the device has, before any of them is allocated."""
    if device is None and needed < 2**30:  # So little is not worth starting a backend for.
        return
    if needed > (memory := _capacity(device or default_device())):
        raise OutOfMemoryError(
            f"this run needs about {needed / 2**30:,.1f} GiB of memory and the device has "
            f"{memory / 2**30:,.1f} GiB: use a smaller population, or fewer trials, dimensions "
            "or history entries"
        )


def free_bytes(device: jax.Device) -> int:
    """The memory that is free at this moment."""
    import psutil

    stats = device.memory_stats() or {}
    if limit := stats.get("bytes_limit"):
        return limit - stats.get("bytes_in_use", 0)
    ours = psutil.Process().memory_info().rss
    return min(psutil.virtual_memory().available, _capacity(device) - ours)


def working_bytes(program: jax.stages.Compiled) -> int:
    """What XLA reports that a program allocates on each device, or 0 where it makes no report."""
    report = program.memory_analysis()
    return 0 if report is None else report.temp_size_in_bytes + report.output_size_in_bytes


def ran_out_of_memory(error: BaseException) -> bool:
    """Whether this is XLA's error for an allocation that failed, which has no class of its own."""
    signs = ("RESOURCE_EXHAUSTED", "Out of memory")
    from_xla = isinstance(error, jax.errors.JaxRuntimeError) or type(error) is ValueError
    return from_xla and any(sign in str(error).partition("\n")[0] for sign in signs)


def gpu_threads(device: jax.Device) -> int:
    """How many threads the card holds at once. One that does not say is taken for a T4."""
    return getattr(device, "core_count", _T4_CORES) * _THREADS_PER_CORE


def plugin_backend() -> str:
    """The backend that JAX's installed plugins would give. Asking JAX would open every card."""
    if metadata.entry_points(group="jax_plugins"):
        return "gpu"
    return "tpu" if util.find_spec("libtpu") else "cpu"


def likely_backend() -> str:
    """JAX's backend, or a guess at it if JAX has not opened its devices yet."""
    if has_started():
        return jax.default_backend()
    return "cpu" if jax.config.values["jax_platforms"] == "cpu" else plugin_backend()


def default_device() -> jax.Device:
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


@cache
def _capacity(device: jax.Device) -> int:
    return (device.memory_stats() or {}).get("bytes_limit") or host_memory()


def host_memory() -> int:
    import psutil

    limits = [*_limits("memory", "memory.max"), *_limits("memory", "memory.limit_in_bytes")]
    return min([psutil.virtual_memory().total, *(limit for (limit,) in limits)])


def cores() -> int:
    """The cores that this process may use: by its affinity, its container and XLA's own setting."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("PJRT_NPROC", "")
    return max(1, min(allowed or 1, *_quotas(), int(asked) if asked.isdigit() else 2**31))


@cache
def _quotas() -> list[int]:
    pairs = [*_limits("cpu", "cpu.max"), *_limits("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")]
    return [math.ceil(quota / period) for quota, period in pairs]


def _limits(controller: str, *files: str) -> Iterator[list[int]]:
    """The numbers in these files of our cgroup, v1 or v2, and of each above it with a limit."""
    lines = _MEMBERSHIP.read_text().splitlines() if _MEMBERSHIP.exists() else ["0::/"]
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if not controllers or controller in controllers.split(","):
            root, ours = _CGROUPS / (controller if controllers else ""), Path(group.lstrip("/"))
            for folder in (ours, *ours.parents):
                with suppress(OSError):
                    words = " ".join((root / folder / file).read_text() for file in files).split()
                    if words and all(map(str.isdigit, words)):  # "max" and -1 mean no limit.
                        yield list(map(int, words))


def nbytes(tree: object) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))
