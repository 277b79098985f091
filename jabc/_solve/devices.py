"""How trials are laid out: a share for each device, in blocks that fit its cache or its memory."""

import math
from typing import Any, NamedTuple

import jax
from jax.extend.core import Jaxpr, jaxprs_in_params

from jabc._core.machine import LIVE_COPIES, memory_bytes, nbytes, require
from jabc._core.partition import is_tracer

# A CPU is fastest when one step's candidates stay in its cache, and its colonies nearly do.
_CPU_CANDIDATES_BYTES = 96 * 2**10
_CPU_STATE_BYTES = 4 * 2**20


class Footprint(NamedTuple):
    """One trial's bytes."""

    state: int
    candidates: int
    temporary: int  # the largest array of a step, the objective included
    outcome: int


class Blocks(NamedTuple):
    devices: int
    rounds: int  # the blocks that each device runs in turn
    size: int


def usable_devices(inputs: Any) -> tuple[jax.Device, ...]:
    """All local devices, unless the caller has already said where the work goes."""
    config: Any = jax.config
    if (chosen := config.jax_default_device) is not None:
        return (jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen,)
    for leaf in jax.tree.leaves(inputs):
        if isinstance(leaf, jax.Array) and not is_tracer(leaf) and leaf.committed:
            return (min(leaf.devices(), key=lambda device: device.id),)
    devices = tuple(jax.local_devices())
    return devices if jax.sharding.get_abstract_mesh().empty else devices[:1]


def plan(trials: int, devices: tuple[jax.Device, ...], size: Footprint, pad: bool) -> Blocks:
    """Equal blocks that cover the trials, with a few spare lanes if `pad` allows them."""
    memory, on_cpu = memory_bytes(devices[0]), devices[0].platform == "cpu"
    share = math.ceil(trials / len(devices))
    working = LIVE_COPIES * (size.state + size.candidates) + size.temporary
    kept = 2 * size.outcome * (trials if on_cpu else share)
    require(working + kept, devices[0])
    most = (memory - kept) // (2 * working)
    if on_cpu:
        cached = min(_CPU_CANDIDATES_BYTES // size.candidates, _CPU_STATE_BYTES // size.state)
        most = min(most // len(devices), cached)
    most = min(max(most, 1), share)
    # Each block costs about one lane more than it holds.
    sizes = [n for n in range(most, 0, -1) if pad or share % n == 0]
    block = min(sizes, key=lambda n: math.ceil(share / n) * (n + 1))
    return Blocks(len(devices), math.ceil(share / block), block)


def largest_array(jaxpr: Jaxpr) -> int:
    """The bytes of the largest array that a program computes."""
    sizes = [0]
    for equation in jaxpr.eqns:
        arrays = (v.aval for v in equation.outvars if isinstance(v.aval, jax.core.ShapedArray))
        sizes += [*map(nbytes, arrays), *map(largest_array, jaxprs_in_params(equation.params))]
    return max(sizes)
