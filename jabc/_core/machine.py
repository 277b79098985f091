"""What this machine lets a process use."""

import math
from functools import cache
from pathlib import Path
from typing import Any

import jax

LIVE_COPIES = 4  # an allowance for the temporaries that XLA keeps beside each array


class OutOfMemoryError(MemoryError, ValueError):
    """A request that cannot fit, found before anything is allocated."""


def require(needed: int, device: jax.Device | None = None) -> None:
    if device is None and needed < 2**30:  # not worth starting a backend for
        return
    if needed > (memory := memory_bytes(device or jax.local_devices()[0])):
        raise OutOfMemoryError(
            f"this run needs about {needed / 2**30:,.1f} GiB of memory and the device has "
            f"{memory / 2**30:,.1f} GiB: use a smaller population, or fewer trials, dimensions "
            "or history entries"
        )


@cache
def memory_bytes(device: jax.Device) -> int:
    if limit := (device.memory_stats() or {}).get("bytes_limit"):
        return limit
    import psutil

    container = Path("/sys/fs/cgroup/memory.max")
    limit = container.read_text().strip() if container.exists() else ""
    total = psutil.virtual_memory().total
    return min(total, int(limit)) if limit.isdigit() else total


def nbytes(tree: Any) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))
