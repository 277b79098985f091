"""A short description of a function, which another process can compare with its own.

It is read from the function's trace if there is one, and otherwise from its code and data.
"""

import functools
import hashlib
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Literal, TypedDict

import jax
import jax.numpy as jnp
import numpy as np

from jabc._fingerprint.inspection import Inspection
from jabc._jax import unstable
from jabc._jax.partition import is_array, to_numpy

_RECIPE = 1  # Raise it when a change here or in inspection.py gives code another fingerprint.
_MOST_SUMS = 256  # further arrays share them
_MOST_NUMBERS = 2**22  # of an array; a larger one, such as a mapped file, is sampled
# These only wrap other code, and have it under this name.
_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
}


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


def of_trace(trace: unstable.ClosedJaxpr) -> Fingerprint:
    """Names, `jit` and whatever no output depends on, such as a log, play no part."""
    settings = jax.enable_x64, jax.default_matmul_precision, jax.threefry_partitionable
    reader = [f"jax {jax.__version__}", jax.default_backend(), *(str(s.value) for s in settings)]
    return _fingerprint([*reader, _own_source()], _flattened(_graph(trace)))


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
def _own_source() -> str:
    """A trace holds jabc's own code too, which can change while its version does not."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return "jabc " + hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()[:8]


def _graph(
    trace: unstable.Jaxpr | unstable.ClosedJaxpr, inputs: list[object] | None = None
) -> list[object]:
    """Each output as a list of its operation and its operands, which are such lists in turn."""
    jaxpr = trace if isinstance(trace, unstable.Jaxpr) else trace.jaxpr
    if inputs is None:
        inputs = [f"input {i}" for i in range(len(jaxpr.invars))]
    nodes: dict[unstable.Var, object] = dict(zip(jaxpr.invars, inputs, strict=True))
    nodes |= zip(jaxpr.constvars, map(_constant, getattr(trace, "consts", ())), strict=False)

    def node(atom: unstable.Var | unstable.Literal) -> object:
        return to_numpy(atom.val) if isinstance(atom, unstable.Literal) else nodes.get(atom)

    for equation in jaxpr.eqns:
        name, operands = equation.primitive.name, list(map(node, equation.invars))
        if called := equation.params.get(_CALLS.get(name, "")):
            outputs = _graph(called, operands)
        else:
            params = [[key, _param(value)] for key, value in sorted(equation.params.items())]
            operation = [name, params, *operands]
            outputs = [[i, operation] for i in range(len(equation.outvars))]
        nodes |= zip(equation.outvars, outputs, strict=True)
    return list(map(node, jaxpr.outvars))


def _constant(value: jax.Array | np.ndarray) -> np.ndarray:
    return to_numpy(value[...] if isinstance(value, jax.Ref) else value)


def _param(value: object) -> object:
    if isinstance(value, unstable.Jaxpr | unstable.ClosedJaxpr):
        return _graph(value)
    if isinstance(value, tuple | list):
        return list(map(_param, value))
    # Anything else, such as a callback, has no description that is the same in every process.
    return str(value) if isinstance(value, int | float | str | np.generic | np.dtype) else None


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
