"""How trials are divided into blocks that span the devices, and fit a cache or a memory.

A block's size sets how its arithmetic rounds. So the size never depends on the number of threads,
or else one seed would give different numbers on a machine with more cores.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from jabc._jax.machine import LIVE_COPIES, memory_bytes, require
from jabc._jax.partition import is_tracer
from jabc._solve.step.search import Search

# A CPU is fastest when one step's candidates stay in its cache, and the trials' states nearly do.
_CPU_CANDIDATES_BYTES = 96 * 2**10
_CPU_STATE_BYTES = 4 * 2**20
# Maps the least number of trials to the lanes in a block. Having few sizes means compiling few
# programs, and small blocks keep all the cores busy.
_CPU_SIZES = {1: 1, 3: 4, 32: 8, 256: 32}
# Maps the least number of trials to the tiles in a block, with `Each`. The lanes of a tile step
# together. The problems that are slow to end are regrouped into few tiles, and the rest cost no
# time.
_CPU_TILES = {1: 1, 256: 4, 4096: 16}
_GPU_TILE = 4096
_IDLE_LANES = 1024  # Below this many trials a GPU has idle threads, so padding is free.
# A GPU returns to the host for every test of a loop, so it takes a *stride* of this many steps
# between tests. The last stride overruns the budget, so only a search of many strides does this.
GPU_STRIDE, _LEAST_STRIDES = 32, 16


class Footprint(NamedTuple):
    """The memory that one trial needs, in bytes."""

    state: int
    candidates: int
    temporary: int  # the largest array of a step, the objective included
    record: int


class BlockPlan(NamedTuple):
    """The number and the size of a solve's blocks, and the devices that each block spans."""

    devices: tuple[jax.Device, ...]
    lanes: int  # in a block, over all the devices
    blocks: int
    at_once: int  # how many blocks there is the memory to search side by side
    tile: int = 0  # how many of a device's lanes step together, or 0 if all of them do

    @property
    def tiled(self) -> bool:
        return 0 < self.tile < self.lanes // len(self.devices)

    @property
    def shape(self) -> tuple[int, ...]:
        """The leading shape of a block's arrays. A lone trial has none, and so needs no `vmap`."""
        return () if self.lanes == 1 else (self.lanes,)

    def places(self, block: int) -> np.ndarray:
        """The index of each of a block's lanes among all the trials."""
        return (block * self.lanes + np.arange(self.lanes, dtype=np.int32)).reshape(self.shape)

    @property
    def on_cpu(self) -> bool:
        return self.devices[0].platform == "cpu"

    @property
    def mesh(self) -> jax.sharding.Mesh:
        return jax.sharding.Mesh(np.array(self.devices), ("trials",))

    def placement(self, *axes: str) -> jax.Device | jax.NamedSharding:
        """Where an array goes: whole on every device, or given "trials", split by its lanes."""
        return jax.NamedSharding(self.mesh, jax.P(*axes)) if self.devices[1:] else self.devices[0]


def plan_of(search: Search, trials: int, size: Footprint, many_problems: bool) -> BlockPlan:
    """The plan for this many trials of a search, counted over all its problems."""
    objective, devices = search.problem.objective, _usable_devices(search)
    # An objective with side effects would notice the calls of a spare lane.
    pad = objective.pure or objective.on_host
    plan = fitted(trials, devices if objective.shardable else devices[:1], size, pad)
    return _tiled(plan, trials) if many_problems and objective.pure else plan


def gpu_stride(search: Search) -> int:
    """The steps between two tests of the loop on a GPU. It is 1 where extra steps would matter."""
    exact = search.problem.noisy or not search.problem.objective.pure
    return 1 if exact or search.steps < GPU_STRIDE * _LEAST_STRIDES else GPU_STRIDE


def fitted(trials: int, devices: tuple[jax.Device, ...], size: Footprint, pad: bool) -> BlockPlan:
    """Equal blocks that cover the trials, with a few spare lanes if `pad` allows them."""
    devices = devices[: trials if pad else 1]
    memory, on_cpu = memory_bytes(devices[0]), devices[0].platform == "cpu"
    share = math.ceil(trials / len(devices))
    working = LIVE_COPIES * (size.state + size.candidates) + size.temporary
    kept = 2 * size.record * (trials if on_cpu else share)
    require(working + kept, devices[0])
    fitting = max(1, (memory - kept) // (2 * working))
    if on_cpu:
        lanes = max(n for least, n in _CPU_SIZES.items() if share >= least)
        cached = _CPU_STATE_BYTES // max(size.state, size.temporary)
        lanes = max(1, min(lanes, cached, _CPU_CANDIDATES_BYTES // size.candidates))
        lanes = 1 << lanes.bit_length() - 1
        at_once = fitting // lanes // len(devices)
    else:
        lanes = math.ceil(share / math.ceil(share / fitting))
        lanes = min(fitting, 1 << (lanes - 1).bit_length()) if lanes < _IDLE_LANES else lanes
        at_once = fitting // lanes
    while not pad and trials % lanes:
        lanes -= 1
    lanes *= len(devices)
    return BlockPlan(devices, lanes, math.ceil(trials / lanes), max(1, at_once))


def _tiled(plan: BlockPlan, trials: int) -> BlockPlan:
    """The plan with tiles: a CPU's small blocks are joined, and a GPU's large ones are cut up."""
    devices = len(plan.devices)
    tile = plan.lanes // devices
    if plan.on_cpu:
        tiles = max(n for least, n in _CPU_TILES.items() if trials >= least * devices)
        tiles = min(tiles, plan.at_once)
    else:
        tiles, tile = math.ceil(tile / _GPU_TILE), min(tile, _GPU_TILE)
    lanes = tiles * tile * devices
    at_once = max(1, plan.at_once * plan.lanes // lanes)
    return BlockPlan(plan.devices, lanes, math.ceil(trials / lanes), at_once, tile)


def _usable_devices(search: Search) -> tuple[jax.Device, ...]:
    """All local devices, unless the caller has already said where the work goes."""
    if (chosen := jax.default_device.value) is not None:
        return (jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen,)
    for leaf in jax.tree.leaves(search):
        if isinstance(leaf, jax.Array) and not is_tracer(leaf) and leaf.committed:
            return (min(leaf.devices(), key=lambda device: device.id),)
    devices = tuple(jax.local_devices())
    return devices if jax.sharding.get_abstract_mesh().empty else devices[:1]
