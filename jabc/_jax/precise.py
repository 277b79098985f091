"""Hands a result's arrays to the user without losing digits.

A host objective is searched in float64 even if the user's JAX is in 32-bit mode. A JAX array would
then round the result, so it is a NumPy array that can be used as a JAX array.
"""

from dataclasses import replace

import jax
import numpy as np

from jabc._common.types import PyTree
from jabc._jax.partition import Partition, is_array, is_key


class Precise(np.ndarray):
    """A NumPy array that also has the attributes of a JAX array, such as `at`."""

    def __getattr__(self, name: str) -> object:
        if name.startswith("_"):
            raise AttributeError(name)
        if name == "block_until_ready":
            return lambda: self
        return getattr(jax.device_put(np.asarray(self)), name)

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    def __reduce_ex__(self, protocol: object) -> tuple:
        return np.array, (np.asarray(self),)


def handed_over(tree: PyTree, place: jax.Device | jax.NamedSharding | None = None) -> PyTree:
    """NumPy arrays as JAX arrays, unless JAX's present mode would round any of them.

    An array of one object becomes that object, and other leaves stay as they are.
    """
    tree = Partition.of(tree, lambda leaf: is_array(leaf) and not is_key(leaf))
    if all(jax.dtypes.canonicalize_dtype(a.dtype) == a.dtype for a in tree.traced):
        arrays = jax.device_put(tree.traced, place)
    else:
        arrays = [np.asarray(a).view(Precise) for a in tree.traced]
    return jax.tree.map(_unboxed, replace(tree, traced=arrays).combined())


def _unboxed(leaf: object) -> object:
    return leaf[()] if isinstance(leaf, np.ndarray) and leaf.dtype == object else leaf
