"""Divides this machine's cores or accelerators among a study's workers.

JAX reads its choice of devices from the environment when it starts, so a worker's "share" is a set
of environment variables. This process must not open a device, or it would take the workers' memory.
"""

import logging
import os
import shutil
import subprocess
import sys
from contextlib import suppress

import jax
import psutil

from jabc._jax import machine

_BYTES_PER_WORKER = 2**30
_BACKEND_SCRIPT = "import jax; print(jax.default_backend(), jax.local_device_count())"
# Cells are many and small, so single-threaded workers are faster than several threads on one cell.
_ONE_CORE = {
    "JAX_PLATFORMS": "cpu",
    "JAX_NUM_CPU_DEVICES": "1",
    "PJRT_NPROC": "1",
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
}


def worker_environments(workers: int | None) -> list[dict[str, str]]:
    """For each worker, the environment variables that it gets on top of the caller's."""
    backend, devices = _backend()
    warn_if_card_unused(backend)
    if backend == "cpu":
        return [_ONE_CORE] * (workers or _default_workers())
    shares = [_accelerated()]  # Only one process can open a TPU host, so it takes every chip.
    if backend == "gpu":
        cards = _chosen_cards() or list(map(str, range(devices)))
        shares = [_accelerated() | _showing([card]) for card in cards]
        # A process sees only one MIG instance, however many are listed.
        if not cards[0].startswith("MIG-"):
            del shares[devices:]
    if workers and workers > len(shares):
        logging.getLogger("jabc").warning(
            f"Using {len(shares)} of the {workers} workers, so that none share a {backend.upper()}."
        )
    return shares[:workers]


def describe(shares: list[dict[str, str]]) -> str:
    """Name the hardware that these shares use, for the line that a study prints first."""
    if "CUDA_VISIBLE_DEVICES" in shares[0]:
        return "GPU " + ", ".join(share["CUDA_VISIBLE_DEVICES"] for share in shares)
    if shares[0]["JAX_PLATFORMS"] != "cpu":
        return "the TPU"
    return f"the CPU, with {len(shares)} worker" + "s" * (len(shares) > 1)


def warn_if_card_unused(backend: str) -> None:
    """Warn of an unused GPU, since JAX falls back to the CPU if its plugin is missing or fails."""
    if backend != "cpu" or _platforms() == "cpu" or not shutil.which("nvidia-smi"):
        return
    if _chosen_cards() in ([], ["-1"]):
        return
    with suppress(OSError, subprocess.TimeoutExpired):
        listing = subprocess.run(["nvidia-smi", "-L"], capture_output=True, text=True, timeout=10)
        if listing.returncode == 0 and listing.stdout.strip():
            logging.getLogger("jabc").warning(
                f"{listing.stdout.splitlines()[0].partition(' (UUID')[0]} is visible, but JAX runs "
                "on the CPU. Install jabc[cuda12] or jabc[cuda13], to match the driver, or set "
                "JAX_PLATFORMS=cpu if that is meant."
            )


def _accelerated() -> dict[str, str]:
    # A notebook's process may hold part of a card, so a worker takes memory only as it needs it.
    return {"JAX_PLATFORMS": _platforms(), "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}


def _chosen_cards() -> list[str] | None:
    """The cards that the caller allows, by CUDA's names, or None for all that there are."""
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    cards = None if visible is None else _entries(visible)
    choice = jax.config.values.get("jax_cuda_visible_devices", "all")
    if choice == "all":
        choice = os.environ.get("JAX_CUDA_VISIBLE_DEVICES", "all")
    if choice == "all" or cards in ([], ["-1"]):
        return cards
    # JAX's numbers count within the cards that CUDA shows.
    entries = _entries(choice)
    if not all(n.isdecimal() and (cards is None or int(n) < len(cards)) for n in entries):
        raise ValueError(
            f"JAX_CUDA_VISIBLE_DEVICES is {choice!r}; set it to 'all', or to numbers such as "
            f"'0,1' that count from 0 within CUDA_VISIBLE_DEVICES ({visible or 'all cards'})"
        )
    return [str(n) if cards is None else cards[n] for n in dict.fromkeys(map(int, entries))]


def _entries(listing: str) -> list[str]:
    return [entry.strip() for entry in listing.split(",") if entry.strip()]


def _showing(cards: list[str] | None) -> dict[str, str]:
    """The variables that show a process just these cards. JAX must not choose among them again."""
    if cards is None:
        return {}
    return {"CUDA_VISIBLE_DEVICES": ",".join(cards), "JAX_CUDA_VISIBLE_DEVICES": "all"}


def _platforms() -> str:
    """The platforms that the caller chose, whether in the environment or in `jax.config`."""
    return jax.config.values["jax_platforms"] or ""


def _backend() -> tuple[str, int]:
    """JAX's backend and its device count. Another process asks, because asking opens every card."""
    if machine.plugin_backend() == "cpu" or _platforms() == "cpu":
        return "cpu", 1
    asked = subprocess.run(
        [sys.executable, "-P", "-c", _BACKEND_SCRIPT],
        env=os.environ | _accelerated() | _showing(_chosen_cards()),
        capture_output=True,
        text=True,
    )
    if asked.returncode:
        cause = asked.stderr.strip().rpartition("\n")[2]
        raise OSError(
            f"a worker's JAX cannot open its devices ({cause}); if this process holds them, as it "
            "does a TPU, set workers to 0; or set JAX_PLATFORMS=cpu for the CPU"
        )
    backend, devices = asked.stdout.split()[-2:]
    return backend, int(devices)


def _default_workers() -> int:
    """Take a worker for each core that this process may use, or fewer if memory is short."""
    memory = min(psutil.virtual_memory().available, machine.host_memory())
    return max(1, min(machine.cores(), memory // _BYTES_PER_WORKER))
