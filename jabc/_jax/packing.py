"""Packs a pytree into a few arrays, and unpacks it.

A call of a compiled program costs microseconds for each array. A host objective needs a call at
every step, where a state of dozens of small arrays would cost more than the step itself.
"""

import math

import jax
from jax import Array

from jabc._common.types import Namespace, PyTree
from jabc._jax.partition import is_key

_MOST_NUMBERS = 1024  # A larger leaf is cheaper to pass by itself than to copy.


class Packing:
    """Joins the small leaves of each dtype into one vector, for trees of these shapes."""

    def __init__(self, like: object) -> None:
        self._leaves, self._structure = jax.tree.flatten(like)
        groups: dict[str, list[int]] = {}
        for i, leaf in enumerate(self._leaves):
            apart = is_key(leaf) or leaf.weak_type or math.prod(leaf.shape) > _MOST_NUMBERS
            groups.setdefault(str(i if apart else leaf.dtype), []).append(i)
        self._groups = list(groups.values())

    @property
    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        """The shapes of the packed arrays."""
        groups = ([self._leaves[i] for i in group] for group in self._groups)
        return [
            jax.ShapeDtypeStruct((sum(a.size for a in g),), g[0].dtype) if g[1:] else g[0]
            for g in groups
        ]

    def pack(self, xp: Namespace, tree: object) -> list[Array]:
        leaves = jax.tree.leaves(tree)
        groups = ([leaves[i] for i in group] for group in self._groups)
        return [
            xp.concatenate([xp.asarray(a).ravel() for a in g]) if g[1:] else g[0] for g in groups
        ]

    def unpack(self, xp: Namespace, packed: list[Array]) -> PyTree:
        leaves = {}
        for group, array in zip(self._groups, packed, strict=True):
            if not group[1:]:
                leaves[group[0]] = array
                continue
            array = xp.asarray(array)
            for i in group:
                like = self._leaves[i]
                leaves[i], array = array[: like.size].reshape(like.shape), array[like.size :]
        return jax.tree.unflatten(self._structure, [leaves[i] for i in sorted(leaves)])
