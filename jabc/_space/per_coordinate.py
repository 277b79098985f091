"""Puts what is known of each coordinate, such as its error bar, into the structure of x.

x may also hold constants, which have no coordinates, and complex numbers, which have two.
"""

import math
from collections.abc import Callable

import jax
import numpy as np

from jabc._common.types import EitherArray, PyTree
from jabc._jax.partition import Partition, is_array_or_number, is_key, namespace
from jabc._space.layout import Kind, Layout, Number


def like_x(layout: Layout, flat: EitherArray, constant: float, joined: Callable) -> PyTree:
    """The (..., D) array as a tree. A constant gets `constant`, and a complex pair is `joined`."""

    def filled(leaf: PyTree) -> PyTree:
        shape = flat.shape[:-1] + np.shape(leaf)
        return namespace(flat).full(shape, constant, flat.dtype) if _is_number(leaf) else leaf

    def part(kind: Kind, piece: EitherArray) -> PyTree:
        if isinstance(kind, Partition):
            return jax.tree.map(filled, kind.combined())
        return joined(piece[..., 0], piece[..., 1]) if kind is Number.COMPLEX else piece

    return layout.converted(part, flat)


def with_constants(layout: Layout, matrix: EitherArray) -> EitherArray:
    """The (..., D, D) matrix, with a row and a column of zeros for each constant number in x."""
    is_coordinate: list[bool] = []
    for kind, shape in zip(layout.kinds, layout.shapes, strict=False):
        held = jax.tree.leaves(kind.combined()) if isinstance(kind, Partition) else []
        constants = sum(np.size(leaf) for leaf in held if _is_number(leaf))
        is_coordinate += [True] * math.prod(shape) + [False] * constants
    if all(is_coordinate):
        return matrix
    rows = np.where(is_coordinate, np.cumsum(is_coordinate) - 1, -1)
    padded = namespace(matrix).pad(matrix, [(0, 0)] * (matrix.ndim - 2) + [(0, 1)] * 2)
    return padded[..., rows, :][..., rows]


def _is_number(leaf: object) -> bool:
    return is_array_or_number(leaf) and not is_key(leaf)
