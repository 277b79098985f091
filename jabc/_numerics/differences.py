"""Gradients by forward differences, for an objective that gives only values.

A host function and a user's loop of `ask` and `tell` have no gradient. So a bee asks for D + 1
points in one step, and each of them counts as an evaluation.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jabc._numerics.region import Region

# A step scales with |x|, but takes |x| to be at least this share of the box's half width.
_LEAST_SIZE = 1e-2
_SINGLE = np.finfo(np.float32)


def stencil(region: Region, x: Array, value: Array) -> Array:
    """The D + 1 points to evaluate: x, and then x with each coordinate moved in turn.

    `value` is any nearby value of the objective. It shows the precision that the objective has.
    """
    space, half_widths = region.space, region.half_widths
    # An objective that computes in float32 would not notice a step that suits float64.
    single = lax.reduce_precision(value, _SINGLE.nexp, _SINGLE.nmant) == value
    eps = jnp.maximum(jnp.where(single, _SINGLE.eps, 0), float(jnp.finfo(x.dtype).eps))
    size = jnp.maximum(abs(x).astype(half_widths.dtype), _LEAST_SIZE * half_widths)
    # The geometric mean of the coordinate's rounding and the length over which a slope may change.
    step = jnp.sqrt(eps * size) * jnp.sqrt(jnp.minimum(size, half_widths))
    if region.integers is not None:  # Integers have no slope, so try a neighbouring one.
        step = jnp.where(region.integers, 1, step)
    moved = space.clip(jnp.where(x + step <= space.upper, x + step, x - step))
    return jnp.where(jnp.eye(len(x) + 1, len(x), -1, dtype=bool), moved[None], x[None])


def gradient(points: Array, values: Array) -> Array:
    """The gradient from a stencil. It is not finite where a value is not, or x could not move."""
    return (values[1:] - values[0]) / (jnp.diagonal(points[1:]) - points[0])
