"""Divides the points of one step among devices, and into pieces that fit in memory.

Devices that share a step all hold the whole trial, and all compute the same moves. So each has
every point already, and only what it finds at its share of them travels.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jabc._common.types import Tree

DEVICE_AXIS = "devices"  # the name of a mesh's one axis


class Division(NamedTuple):
    devices: int = 1  # how many devices share each step's points
    piece: int = 0  # the most points that one of them evaluates at once, or 0 for no limit

    def share(self, points: int) -> int:
        """How many of a step's points fall to each device."""
        return math.ceil(points / self.devices)

    def evaluate(self, function: Callable[..., Tree], x: Array, keys: Array | None) -> Tree:
        """`function(x, keys)`, whose arguments and results have a row for each point."""
        if self.piece:
            function = partial(_in_pieces, function, self.piece)
        if self.devices == 1:
            return function(x, keys)
        # The last device fills up its share with copies of the last point.
        share = self.share(len(x))
        rows = lax.axis_index(DEVICE_AXIS) * share + jnp.arange(share, dtype=jnp.int32)
        found = function(*jax.tree.map(lambda a: a[jnp.minimum(rows, len(x) - 1)], (x, keys)))
        return jax.tree.map(lambda a: _gathered(a, len(x)), found)


def _in_pieces(function: Callable[..., Tree], piece: int, x: Array, keys: Array | None) -> Tree:
    # `lax.map` has a `batch_size` for this, but it fails on arrays with no entries.
    pieces = len(x) // piece
    whole = jax.tree.map(
        lambda a: a[: pieces * piece].reshape(pieces, piece, *a.shape[1:]), (x, keys)
    )
    found = jax.tree.map(lambda a: lax.collapse(a, 0, 2), lax.map(lambda a: function(*a), whole))
    if pieces * piece == len(x):
        return found
    rest = function(*jax.tree.map(lambda a: a[pieces * piece :], (x, keys)))
    return jax.tree.map(lambda *parts: jnp.concatenate(parts), found, rest)


def _gathered(share: Array, points: int) -> Array:
    if not share.size:  # Without constraints there is no excess, and XLA cannot gather nothing.
        return jnp.zeros((points, *share.shape[1:]), share.dtype)
    return lax.all_gather(share, DEVICE_AXIS, tiled=True)[:points]
