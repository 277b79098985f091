"""Keeps a problem that has no derivative from spoiling the gradient of the others in its batch.

A loss leaves a problem out by giving it a cotangent of zero. But zero times NaN is NaN, and that
would be summed into the gradient of every parameter that the problems share. So on the way back,
each problem's share of the gradient is dropped if it is not finite and its cotangent was zero.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jabc._common.types import Tree
from jabc._jax.unstable import with_transpose


def maskable(linear: Callable[[Tree], Array], tangents: Tree, defined: Array) -> Array:
    """`linear(tangents)`, or NaN unless `defined`. It transposes a cotangent of zero to zero."""
    leaves, structure = jax.tree.flatten(tangents)
    # `uses` is zero on the way forward. On the way back, it counts the nonzero cotangents.
    # As it is made from `defined`, `vmap` gives each problem a copy of the shared tangents, and so
    # sums their cotangents only after the bad ones have been dropped.
    uses, *leaves = with_transpose(_unchanged, _dropped_if_unused, 0.0 * defined, *leaves)
    moved = linear(jax.tree.unflatten(structure, leaves))
    (zeros,) = with_transpose(_unchanged, _marked_if_used, jnp.full(moved.shape, uses, moved.dtype))
    return moved * jnp.where(defined, 1, jnp.nan).astype(moved.dtype) + zeros


def _unchanged(*tangents: Array) -> tuple[Array, ...]:
    return tangents


def _marked_if_used(cotangent: Array) -> list[Array]:
    return [(cotangent != 0).astype(cotangent.dtype)]


def _dropped_if_unused(uses: Array, *shares: Array) -> list[Array]:
    # Finite values always pass, since a second derivative can be nonzero where the first is zero.
    return [uses * 0, *(jnp.where((uses != 0) | jnp.isfinite(a), a, 0) for a in shares)]
