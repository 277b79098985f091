"""Reduces a fit's residuals and their slopes to what a descent needs, in JAX or in NumPy.

This happens inside the evaluation, so that a search's state does not grow with the data, and need
not know how many residuals a host will return.
"""

from collections.abc import Sequence
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jabc._common.types import EitherArray, Namespace, PyTree
from jabc._numerics.descent import dot
from jabc._problem.residuals import Misfit
from jabc.algorithms._fitting.landings import SKETCH_SIZE, Linearization


def linearized(xp: Namespace, slopes: EitherArray, misfit: Misfit) -> Linearization:
    """`slopes` has a row for each coordinate, with the slope of every residual along it."""
    product = dot if xp is jnp else np.dot
    root = xp.sqrt(misfit.weights)
    r, slopes = root * misfit.residuals, root[None] * slopes
    return Linearization(
        gradient=2 * product(slopes, r),
        curvature=2 * product(slopes, slopes.T),
        sketch=sketch(xp, r),
        trend=product(r[1:], r[:-1]) / product(r, r) * len(r) ** 0.5,
    )


def sketch(xp: Namespace, vector: EitherArray) -> Array:
    """A few random sums of the vector's numbers, which stand for it in comparisons."""
    weights = _sketch_weights(len(vector)).astype(vector.dtype)
    return (dot if xp is jnp else xp.dot)(weights, vector)


def of_stencil(
    misfits: Sequence[Misfit | None], missing: ArrayLike, dtype: np.dtype
) -> Linearization:
    """The linearization at a stencil's first point, as if the others were one unit from it.

    A point that has no residuals, or none that are finite, gives no slope.
    """
    if (first := misfits[0]) is None:
        return blank(len(misfits) - 1, dtype)
    first = jax.tree.map(partial(np.asarray, dtype=float), first)
    with np.errstate(all="ignore"):
        changes = (
            np.array([(misfit or first).residuals for misfit in misfits[1:]]) - first.residuals
        )
        changes = np.where(np.isfinite(changes), changes, 0)
        used: PyTree = len(first.residuals) - np.count_nonzero(missing)
        information = 2 * (changes * first.bends) @ changes.T
        at = linearized(np, changes, first)._replace(used=used, information=information)
        return jax.tree.map(partial(np.asarray, dtype=dtype), at)


def blank(dim: int, dtype: np.dtype) -> Linearization:
    """A host's linearization of a point that was not evaluated."""
    shapes = (dim,), (dim, dim), (SKETCH_SIZE,), (), (), (dim, dim)
    return Linearization._make(np.zeros(shape, dtype) for shape in shapes)


@lru_cache(4)
def _sketch_weights(count: int) -> np.ndarray:
    """The same random weights serve every point, so equal residuals have equal sketches."""
    return np.random.RandomState(0).uniform(-1, 1, (SKETCH_SIZE, count)).astype(np.float32)
