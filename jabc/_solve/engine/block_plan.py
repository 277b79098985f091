"""How trials are divided into blocks that span the devices, and fit a cache or a memory.

A block's size sets how its arithmetic rounds. So the size never depends on a time or on the number
of threads, or else one seed would give different numbers from one run or machine to the next.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from jabc._jax import machine
from jabc._jax.partition import is_tracer
from jabc._solve.engine import gpu_plan
from jabc._solve.engine.footprint import Footprint
from jabc._solve.step.division import DEVICE_AXIS, Division
from jabc._solve.step.search import Search

# A CPU is fastest when one step's candidates stay in its cache, and the trials' states nearly do.
_CPU_CANDIDATES_BYTES = 96 * 2**10
_CPU_STATE_BYTES = 4 * 2**20
_CPU_PIECE_BYTES = 128 * 2**20  # A CPU gains nothing by evaluating more than this at once.
# Maps the least number of trials to the lanes in a block. Having few sizes means compiling few
# programs, and small blocks keep all the cores busy.
_CPU_SIZES = {1: 1, 3: 4, 32: 8, 256: 32}
# Maps the least number of trials to the tiles in a block, with `Each`. The lanes of a tile step
# together. The problems that are slow to end are regrouped into few tiles, and the rest cost no
# time.
_CPU_TILES = {1: 1, 256: 4, 4096: 16}
# Many fits go in about this many blocks and tiles. A tile's step computes at most so many numbers.
_BLOCKS_OF_FITS, _TILES_OF_FITS, _TILE_ARITHMETIC = 4, 128, 1e6
# A step is worth sharing among devices if it has more points than this, or computes more numbers.
_NARROW_POINTS, _CHEAP_ARITHMETIC = 100, 10**7
_USABLE = 0.8  # Free memory comes in fragments, so a plan takes only this share of it.


class BlockPlan(NamedTuple):
    """The number and the size of a solve's blocks, and the devices that each block spans."""

    devices: tuple[jax.Device, ...]
    lanes: int  # in a block, over all the devices
    blocks: int
    at_once: int  # how many blocks there is the memory to search side by side
    tile: int = 0  # how many of a device's lanes step together, or 0 if all of them do
    division: Division = Division()  # of one step's points

    @property
    def shards(self) -> int:
        """Into how many parts the devices split a block's lanes. If they share points, one."""
        return len(self.devices) // self.division.devices

    @property
    def tiled(self) -> bool:
        return 0 < self.tile < self.lanes // self.shards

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
        return jax.sharding.Mesh(np.array(self.devices), (DEVICE_AXIS,))

    def spec(self, by_lanes: bool) -> jax.P:
        return jax.P(DEVICE_AXIS) if by_lanes and self.shards > 1 else jax.P()

    def placement(self, by_lanes: bool = False) -> jax.sharding.Sharding:
        """Where an array goes: whole on every device, or split by its lanes."""
        if len(self.devices) == 1:
            return jax.sharding.make_single_device_sharding(self.devices[0])
        return jax.NamedSharding(self.mesh, self.spec(by_lanes))

    def gpu_stride(self, search: Search, size: Footprint) -> int:
        """The steps between two tests of the loop, if it runs on a GPU."""
        return gpu_plan.stride(self.devices[0], search, self.lanes // self.shards, size)

    def room(self) -> int:
        """The bytes that a block may take on each of its devices, at this moment."""
        return max(1, int(_USABLE * min(map(machine.free_bytes, self.devices))))

    def smaller(self, factor: float, trials: int, points: int) -> "BlockPlan | None":
        """A plan whose blocks need less memory by about this factor, or None if there is none.

        It has fewer lanes, or once a device has just one, smaller pieces of a step's `points`. The
        new blocks divide the old ones, so trials that are under way can move into them.
        """
        if (lanes := self.lanes // self.shards) > 1:
            fewer = _largest_divisor(lanes, min(lanes / factor, lanes - 1))
            tile = self.tile and _largest_divisor(fewer, self.tile * fewer / lanes)
            fewer *= self.shards
            return self._replace(lanes=fewer, blocks=math.ceil(trials / fewer), tile=tile)
        if (piece := self.division.piece or self.division.share(points)) > 1:
            piece = max(1, min(int(piece / factor), piece // 2))
            return self._replace(division=self.division._replace(piece=piece))
        return None


def plan_of(search: Search, trials: int, size: Footprint, many_problems: bool) -> BlockPlan:
    """The first plan for this many trials of a search, counted over all its problems."""
    objective, devices = search.problem.objective, _usable_devices(search)
    devices = devices if objective.shardable and objective.pure else devices[:1]
    if trials < len(devices) and _worth_sharing(search, size):
        plan = BlockPlan(devices, 1, trials, 1, division=Division(len(devices)))
    else:
        plan = BlockPlan(devices[:trials], 1, trials, 1)
    share, room = math.ceil(trials / plan.shards), plan.room()
    kept = 2 * size.record * (trials if plan.on_cpu else share)
    machine.require(size.algorithm_bytes + size.evaluation.largest_bytes + kept, devices[0])
    fitting = max(1, (room - kept) // size.likely_bytes)

    regrouped = objective.pure and (many_problems or search.algorithm._FITS)
    if plan.on_cpu and search.algorithm._FITS and objective.pure:
        tile, lanes = _cpu_tile_and_lanes_of_fits(share, size)
    elif plan.on_cpu:
        tile = _cpu_lanes(share, size)
        tiles = max(n for least, n in _CPU_TILES.items() if trials >= least * plan.shards)
        lanes = tile * (tiles if regrouped else 1)
    else:
        tile, lanes = gpu_plan.tile_and_lanes(devices[0], share, fitting, size)
    # An objective with side effects would notice the calls of a spare lane.
    if not (objective.pure or objective.on_host):
        lanes = _largest_divisor(trials, lanes)
    tile = _largest_divisor(lanes, tile) if regrouped else 0

    # Where one lane is too much, this guess saves compiling a program that cannot fit.
    most = min(room, _CPU_PIECE_BYTES) if plan.on_cpu else room
    piece = max(1, most // max(size.evaluation.largest_bytes, 1))
    division = plan.division._replace(piece=piece * (piece < plan.division.share(size.points)))
    at_once, lanes = max(1, fitting // lanes), lanes * plan.shards
    return BlockPlan(plan.devices, lanes, math.ceil(trials / lanes), at_once, tile, division)


def _cpu_lanes(share: int, size: Footprint) -> int:
    lanes = max(n for least, n in _CPU_SIZES.items() if share >= least)
    cached = _CPU_STATE_BYTES // max(size.state, size.temporary)
    return _power_of_two(min(lanes, cached, _CPU_CANDIDATES_BYTES // size.candidates))


def _cpu_tile_and_lanes_of_fits(share: int, size: Footprint) -> tuple[int, int]:
    """Most fits end soon, and a few take a hundred times as long.

    Each block ends with one tile that waits for its slowest fit. So the blocks are few, and a tile
    is only as large as it takes to hide the fixed cost of a step.
    """
    most = max(_cpu_lanes(share, size), share / _TILES_OF_FITS)
    tile = _power_of_two(min(most, _TILE_ARITHMETIC / size.arithmetic))
    lanes = _power_of_two(min(share / _BLOCKS_OF_FITS, _CPU_STATE_BYTES / (size.state + size.data)))
    return tile, max(tile, lanes) if share >= max(_CPU_SIZES) else tile


def _power_of_two(most: float) -> int:
    return 1 << max(1, int(most)).bit_length() - 1


def _worth_sharing(search: Search, size: Footprint) -> bool:
    """Whether devices should share a step's points, at the price of meeting after every step.

    Traced data may turn out to be committed to one device, and JAX would then refuse the program.
    """
    large = size.points > _NARROW_POINTS or size.arithmetic > _CHEAP_ARITHMETIC
    return large and size.points > 1 and not any(map(is_tracer, jax.tree.leaves(search.problem)))


def _largest_divisor(number: int, most: float) -> int:
    return next(n for n in range(max(1, int(min(number, most))), 0, -1) if number % n == 0)


def _usable_devices(search: Search) -> tuple[jax.Device, ...]:
    """All local devices, unless the caller has already said where the work goes."""
    if jax.default_device.value is not None:
        return (machine.default_device(),)
    for leaf in jax.tree.leaves(search):
        if isinstance(leaf, jax.Array) and not is_tracer(leaf) and leaf.committed:
            return (min(leaf.devices(), key=lambda device: device.id),)
    devices = tuple(jax.local_devices())
    return devices if jax.sharding.get_abstract_mesh().empty else devices[:1]
