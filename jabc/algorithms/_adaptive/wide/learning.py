"""How a wide swarm learns: one damped Newton step, which moves its centre and sets its shape.

A step gives two estimates of the landscape's slope and curvature. One comes from the bees' ranks,
as in CMA-ES, and holds for any objective. The other is the fitted quadratic, divided by its misfit.
The two are added. So on a rugged objective the ranks decide, and on a smooth one the swarm jumps to
the model's minimum, and narrows until the model's error would hide any more detail.

This multiplies the swarm's Gaussian by exp(-model), as in MORE (Abdolmaleki et al., 2015). With so
many bees one step is evidence enough, so the swarm keeps no evolution path.

All of this is relative to the swarm's size and to the range of its values, so float32 is enough at
any precision of the search. Most GPUs are far slower in float64.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jabc._numerics.cholesky import inverse_factor
from jabc.algorithms._adaptive.design import Design
from jabc.algorithms._adaptive.swarm import Swarm, dot, mass, merits, rank_mu_rate
from jabc.algorithms._adaptive.wide import quadratic

_WIDEST = 4  # in half widths of the box
# These are all tried at once, since a loop over them would return to a GPU's host. The last is safe
# for any values, because `Design.least_misfit` limits the model's weight.
_DAMPINGS = (1, 1.5, 2.2, 3.5, 6, 15, 60, 400, 4e3, 4e4, 4e5, 1e12)


def learned(
    swarm: Swarm,
    z: Array,
    values: Array,
    overshoot: Array,
    patience: Array,
    u: Array,
    design: Design,
) -> Swarm:
    """The swarm after a step.

    Args:
        z: the samples, from `quadratic.samples`.
        values: at the samples, at their mirror images, and last at the centre.
        overshoot: how far each of those points is beyond the box's edges.
        patience: 1 or more. A patient swarm learns slowly, and stays wide for longer.
        u: a uniform number for each coordinate, which turns the swarm's axes.
    """
    count, dim = z.shape
    patience = patience.astype(z.dtype)
    levels = (_levels(values) + design.wide_straying_cost * overshoot).astype(z.dtype)
    move, widening = _from_ranks(z, levels, design)

    model = quadratic.fitted(z, levels[:count], levels[count:-1], levels[-1])
    weight = design.model_trust / jnp.maximum(model.misfit, design.least_misfit)

    downhill = move / jnp.sqrt(patience) - weight / patience * model.slope
    curvature = (weight * model.curvature - widening) / patience
    step, reshaping = _newton_step(downhill, curvature, design)

    # As in a trust region, the swarm grows after a long step and shrinks after a short one. Random
    # ranks would give a step of `chance`, and a patient swarm shrinks only when it is near that.
    chance = math.sqrt(dim / mass(2 * count))
    steady = design.eager_step / patience**2 + design.chance_steps * chance
    growth = design.size_rate * jnp.log(jnp.linalg.norm(step) * jnp.sqrt(patience) / steady)
    size = jnp.exp(jnp.clip(growth, -1, 1) / jnp.sqrt(patience))

    dtype = swarm.shape.dtype
    flipped = jnp.where(u[:, None] < 0.5, -reshaping, reshaping)
    shape = size * dot(_mixing_rotation(dim).astype(dtype), dot(flipped.astype(dtype), swarm.shape))
    # Nothing else limits the width along a fixed coordinate, where it could overflow.
    shape = jnp.clip(shape, -_WIDEST, _WIDEST)
    return swarm._replace(centre=swarm.centre + dot(step, swarm.shape), shape=shape)


def _levels(values: Array) -> Array:
    """The values scaled to [0, 1], with infinite ones just above. Halves cannot overflow."""
    least, most = values.min(), jnp.where(values < jnp.inf, values, -jnp.inf).max()
    half_range = jnp.where(most > least, most / 2 - least / 2, 1)
    return jnp.where(values < jnp.inf, (values / 2 - least / 2) / half_range, 1.001)


def _from_ranks(z: Array, levels: Array, design: Design) -> tuple[Array, Array]:
    """CMA-ES's move of the centre, and its rank-μ change of the covariance, in terms of z."""
    count, dim = z.shape
    table = merits(len(levels))
    table = table / np.where(table > 0, table.clip(min=0).sum(), -table.clip(max=0).sum())
    ordered, order = lax.sort_key_val(levels, lax.iota(np.int32, len(levels)), is_stable=False)
    # Every entry is overwritten. Reusing the sorted array saves a GPU two kernels.
    merit = ordered.at[order].set(table.astype(z.dtype), unique_indices=True)
    pair = merit[:count], merit[count:-1]
    pull, mirrored_pull = (jnp.maximum(side, 0) for side in pair)
    push = sum(jnp.maximum(-side, 0) for side in pair)

    # A bad bee counts as if of average length, as it does in a narrow swarm.
    weights = pull + mirrored_pull - push * dim / (jnp.sum(z**2, 1) + 1e-20)
    rate = design.wide_rank_rate * rank_mu_rate(mass(2 * count), dim, design)
    return dot(pull - mirrored_pull, z), dot(rate * weights[None] * z.T, z)


def _newton_step(downhill: Array, curvature: Array, design: Design) -> tuple[Array, Array]:
    """The step (damping·I + curvature)⁻¹·downhill, and the change of shape that goes with it.

    The damping is 1 if that is safe. It is raised if the step would be too long, or if a negative
    curvature would widen the swarm too much.
    """
    dim = len(downhill)
    identity, longest = np.eye(dim, dtype=downhill.dtype), design.longest_step * math.sqrt(dim)

    def damped(damping: Array) -> tuple[Array, Array]:
        reshaping = inverse_factor(identity + curvature / damping)
        return dot(dot(reshaping, downhill / damping), reshaping), reshaping

    steps, reshapings = jax.vmap(damped)(jnp.array(_DAMPINGS, downhill.dtype))
    # A matrix that is not positive definite has NaNs in its factor, and so does not fit.
    widening = jnp.sum(reshapings**2, 2) / design.most_widening
    fits = (jnp.maximum(widening, jnp.sum(steps**2, 1, keepdims=True) / longest**2) <= 1).all(1)
    first = jnp.where(fits, np.arange(len(fits), dtype=np.int32), len(fits) - 1).min()
    return steps[first], reshapings[first]


def _mixing_rotation(dim: int) -> np.ndarray:
    """The cosine transform DCT-IV: an orthogonal matrix that mixes every axis into every other."""
    halves = np.arange(dim) + 0.5
    return np.sqrt(2 / dim) * np.cos(np.pi / dim * np.outer(halves, halves))
