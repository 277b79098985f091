"""A short description of a function, which another process can compare with its own.

It is read from the function's trace if there is one, and otherwise from its code and data.
"""

import functools
import hashlib
import sys
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Literal, TypedDict

import jax
import jax.numpy as jnp
import numpy as np

from jabc._fingerprint.inspection import Inspection
from jabc._jax import jaxprs
from jabc._jax.machine import likely_backend
from jabc._jax.partition import is_array, to_numpy

_RECIPE = 1  # Raise it when a change here or in inspection.py gives code another fingerprint.
_MOST_SUMS = 256  # further arrays share them
_MOST_NUMBERS = 2**22  # of an array; a larger one, such as a mapped file, is sampled


class Fingerprint(TypedDict):
    """Numbers stay out of the digest, since another machine may round them differently."""

    reader: str  # the software that it depends on
    digest: str  # of all but the numbers
    sums: list[list[float]]  # for each number or array: a weighted sum, and its room for rounding


def of_code(*roots: object) -> Fingerprint:
    inspection = Inspection(roots)
    python = "python {}.{}".format(*sys.version_info)
    return _fingerprint(
        [python, f"recipe {_RECIPE}", *sorted(inspection.libraries)], inspection.parts
    )


def of_trace(trace: jaxprs.Jaxpr) -> Fingerprint:
    """Names, `jit` and whatever no output depends on, such as a log, play no part in this."""
    settings = jax.enable_x64, jax.default_matmul_precision, jax.threefry_partitionable
    reader = [f"jax {jax.__version__}", likely_backend(), *(str(s.value) for s in settings)]
    if (graph := jaxprs.graph(trace)) is None:
        return _fingerprint([f"unreadable {uuid.uuid4()}"], [])  # Nothing compares with it.
    return _fingerprint([*reader, _jabc_source()], _flattened(graph))


def compared(old: Fingerprint, new: Fingerprint) -> Literal["same", "code", "data", "unknown"]:
    """What differs between the two, if they were read alike."""
    if old["reader"] != new["reader"]:
        return "unknown"
    if old["digest"] != new["digest"]:
        return "code"
    pairs = zip(old["sums"], new["sums"], strict=True)
    return "data" if any(abs(a - b) > room for (a, room), (b, _) in pairs) else "same"


def weights(count: int) -> np.ndarray:
    """Unequal numbers from 1 to 2, by which a sum also notices a change of order."""
    return 1 + np.arange(count) * 0.6180339887498949 % 1


def _fingerprint(reader: list[str], parts: Iterable[object]) -> Fingerprint:
    digest, sums, count = hashlib.sha256(), np.zeros((_MOST_SUMS, 2)), 0
    summaries: dict[int, tuple[str, float, float]] = {}  # A loop may read one array many times.
    for part in list(parts):
        if is_array(part) or isinstance(part, float | complex):
            if id(part) not in summaries:
                summaries[id(part)] = _summary(to_numpy(part))
            part, total, room = summaries[id(part)]
            sums[count % _MOST_SUMS] += total, room
            count += 1
        digest.update(f"{part!r},".encode(errors="replace"))
    return {
        "reader": ", ".join(reader),
        "digest": digest.hexdigest()[:16],
        "sums": sums[:count].tolist(),
    }


def _summary(array: np.ndarray) -> tuple[str, float, float]:
    """What is exact about it, a weighted sum of the rest, and that sum's room for rounding."""
    sample = array.flat[:: 1 + array.size // _MOST_NUMBERS]
    if sample.dtype.kind == "c":
        sample = np.concatenate([sample.real, sample.imag])
    numbers = sample.astype(float)
    odd = ~np.isfinite(numbers)
    exact = f"{array.dtype.name}{array.shape}{np.flatnonzero(odd).tolist()}{numbers[odd].tolist()}"
    # The scale keeps a sum of the largest floats finite.
    terms = np.where(odd, 0, numbers) * 2.0**-40 * weights(len(numbers))
    dtype = array.dtype if jnp.issubdtype(array.dtype, jnp.inexact) else np.float64
    return exact, terms.sum(), float(jnp.finfo(dtype).eps) ** 0.8 * abs(terms).sum()


@functools.cache
def _jabc_source() -> str:
    """A trace holds jabc's own code too, which can change while its version does not."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return "jabc " + hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()[:8]


def _flattened(graph: list[object]) -> Iterator[object]:
    """Its leaves in order. A list that is met again gives only its number."""
    seen: dict[int, int] = {}
    pending: list[object] = [graph]
    while pending:
        node = pending.pop()
        if not isinstance(node, list):
            yield node
        elif id(node) in seen:
            yield f"node {seen[id(node)]}"
        else:
            seen[id(node)] = len(seen)
            yield f"list of {len(node)}"
            pending += reversed(node)
