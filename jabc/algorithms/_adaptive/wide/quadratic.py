"""A quadratic model of the objective, from the values of one step of a swarm.

A least-squares fit to random samples would cost D⁴ for each of them. So the first samples form a
*stencil* of finite differences in the swarm's coordinates z: one along each axis, and one along a
diagonal of each plane of two axes. Each then gives one term of the model directly. The swarm turns
its axes at every step, so in the box these samples point in all directions, as random ones would.
The other samples are random, and measure how well the model fits.

Every sample is used with both signs. Half the difference of its two values depends only on the
slope, and their mean only on the curvature.
"""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._numerics import random
from jabc.algorithms._adaptive.swarm import dot, normal

_LEAST_RANDOM = 1 / 12  # the share of the samples that stay random, however large the stencil is
_LENGTH_SPREAD = 1.36  # the stencil's lengths vary about as those of normal samples do


class Quadratic(NamedTuple):
    """The model f(centre) + slope·z + z·curvature·z / 2."""

    slope: Array
    curvature: Array
    misfit: Array  # the typical error of the model at a sample


class _Stencil(NamedTuple):
    z: np.ndarray  # the axes first, and then the planes
    rows: np.ndarray  # (D, D): the row of z that lies in each plane
    signs: np.ndarray  # (D, D): which of that plane's diagonals it follows, or 0 if there is none


def samples(u: Array, dim: int) -> Array:
    """A sample for each of these uniform numbers: the stencil, and then normal ones."""
    stencil = _stencil(dim, len(u)).z.astype(u.dtype)
    return jnp.concatenate([stencil, normal(random.spread(u[len(stencil) :], dim))])


def fitted(z: Array, ahead: Array, behind: Array, centre: Array) -> Quadratic:
    """The model from the values at the `samples` z, at their mirror images, and at the centre.

    It is exact for a quadratic if the stencil covers every plane. A plane that it leaves out gets
    no cross term, which is true of a swarm that has already taken the objective's shape.
    """
    count, dim = z.shape
    stencil = _stencil(dim, count)
    size, squares = len(stencil.z), np.sum(stencil.z**2, 1).astype(z.dtype)
    odd, even = (ahead - behind) / 2, (ahead + behind) / 2 - centre

    # The axes give a first slope. All the samples then correct it, which averages out ruggedness.
    slope = odd[:dim] / np.sqrt(squares[:dim])
    odd_errors = odd - dot(z, slope)
    slope += dot(odd_errors, z) / count

    # The curvature along a diagonal is the mean of those along its two axes, ± their cross term.
    along = 2 * even[:size] / squares
    axes = along[:dim]
    cross = stencil.signs * (along[stencil.rows] - (axes[:, None] + axes[None]) / 2)
    curvature = cross + jnp.diag(axes)
    even_errors = even - jnp.sum(dot(z, curvature) * z, 1) / 2  # zero on the stencil

    # Half the variance of the odd errors is the first slope's, which has since been corrected.
    misfit = jnp.sqrt(jnp.sum(odd_errors**2 / (2 * count) + even_errors**2 / (count - size)))
    return Quadratic(slope, curvature, misfit)


@cache
def _stencil(dim: int, count: int) -> _Stencil:
    """The stencil among `count` samples. If it cannot have every plane, each axis has as many."""
    i, j = np.triu_indices(dim, 1)
    room = int(count * (1 - _LEAST_RANDOM)) - dim
    planes = np.argsort(np.minimum(j - i, dim - (j - i)), kind="stable")[:room]
    i, j = i[planes], j[planes]
    # An axis's error enters all of its cross terms. Irregular signs keep those from adding up.
    sign = np.where(_irregular(i * j) < 0.5, -1, 1)

    axes = np.eye(dim)
    z = np.vstack([axes, (axes[i] + sign[:, None] * axes[j]) / np.sqrt(2)])
    spread = _LENGTH_SPREAD / np.sqrt(2 * dim + 4)
    lengths = np.sqrt(dim) * np.exp(spread * (2 * _irregular(np.arange(len(z))) - 1))

    rows, signs = np.zeros((dim, dim), np.int32), np.zeros((dim, dim), np.int8)
    rows[i, j], signs[i, j] = dim + np.arange(len(i)), sign
    return _Stencil(lengths[:, None] * z, rows + rows.T, signs + signs.T)


def _irregular(integers: np.ndarray) -> np.ndarray:
    """Fixed numbers that are spread evenly over [0, 1), with no period."""
    return (integers + 1) * random.GOLDEN_RATIO % 1
