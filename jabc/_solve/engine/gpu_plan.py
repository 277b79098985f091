"""The sizes of a GPU's blocks, tiles and strides, from the size of the card and the cost of a step.

A GPU returns to the host for every test of a loop, so it should do much between two tests, but not
so much that a run cannot be stopped. These sizes change how a search rounds. So a step's time is
estimated from its trace, by a T4's published figures, and is never measured.
"""

import math

import jax

from jabc._jax.machine import gpu_threads
from jabc._solve.engine.footprint import Footprint
from jabc._solve.step.search import Search

_NUMBERS_PER_SECOND = 10**6  # for each thread, if every operation reads and writes memory
_SECONDS_PER_OPERATION = 1e-6  # A launch takes longer, but serves several fused operations.
_STRIDE_SECONDS = 1e-3  # Beside this much work, a return to the host hardly counts.
_TILE_SECONDS = 0.05
_MOST_TILES = 8  # A larger block would be no faster, and slow to answer Ctrl-C.
LONGEST_STRIDE = 32
_LEAST_STRIDES = 4  # The steps that are left over go singly, so a short search has short strides.
# Lanes are rounded up to this many binary digits. Like batches then share a program, and a block
# can be divided, for at most a sixteenth more work.
_LANE_DIGITS = 5


def tile_and_lanes(card: jax.Device, trials: int, fitting: int, size: Footprint) -> tuple[int, int]:
    """The most lanes that should step together, and the lanes of a block that holds `fitting`."""
    # With this many lanes, each thread has one float32 of the candidates. Fewer leave it idle.
    filling = 4 * gpu_threads(card) / size.candidates
    tile = math.ceil(max(filling, _TILE_SECONDS / _lane_seconds(card, size)))
    lanes = math.ceil(trials / math.ceil(trials / min(fitting, _MOST_TILES * tile)))
    doubled = 1 << (lanes - 1).bit_length()
    if doubled * size.temporary <= 4 * gpu_threads(card) and doubled <= fitting:
        return tile, doubled  # Even a step's largest array leaves threads idle, so this is free.
    unit = 1 << max(0, lanes.bit_length() - _LANE_DIGITS)
    return tile, math.ceil(lanes / unit) * unit


def stride(card: jax.Device, search: Search, lanes: int, size: Footprint) -> int:
    """The steps that these lanes take between two tests of their loop."""
    if search.problem.noisy or not search.problem.objective.pure:  # Extra steps would matter.
        return 1
    launching = size.evaluation.operations * _SECONDS_PER_OPERATION
    seconds = launching + lanes * _lane_seconds(card, size)
    most = min(_STRIDE_SECONDS / seconds, int(search.steps) // _LEAST_STRIDES, LONGEST_STRIDE)
    return 1 << max(1, int(most)).bit_length() - 1


def _lane_seconds(card: jax.Device, size: Footprint) -> float:
    return size.arithmetic / (_NUMBERS_PER_SECOND * gpu_threads(card))
