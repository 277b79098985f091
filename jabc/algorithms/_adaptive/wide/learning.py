"""How a wide swarm learns: one damped Newton step, which moves its centre and sets its shape.

A step gives two estimates of the landscape's slope and curvature. One comes from the bees' ranks,
as in CMA-ES, and holds for any objective. The other is the fitted quadratic, divided by its misfit.
The two are added. So on a rugged objective the ranks decide, and on a smooth one the swarm jumps to
the model's minimum, and narrows until the model's error would hide any more detail.

This multiplies the swarm's Gaussian by exp(-model), as in MORE (Abdolmaleki et al., 2015). With so
many bees one step is evidence enough, so the swarm keeps no evolution path.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jabc.algorithms._adaptive.design import Design
from jabc.algorithms._adaptive.swarm import Swarm, dot, mass, merits
from jabc.algorithms._adaptive.wide import quadratic

_WIDEST = 4  # in half widths of the box
_DAMPINGS = 6  # how many are tried at once, since a loop over them would return to a GPU's host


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
    levels = _levels(values).astype(z.dtype)
    levels += design.wide_straying_cost * levels.mean() * overshoot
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

    flipped = jnp.where(u[:, None] < 0.5, -reshaping, reshaping)
    shape = size * dot(dot(_mixing_rotation(dim).astype(z.dtype), flipped), swarm.shape)
    # Nothing else limits the width along a fixed coordinate, where it could overflow.
    shape = jnp.clip(shape, -_WIDEST, _WIDEST)
    return swarm._replace(centre=swarm.centre + dot(step, swarm.shape), shape=shape)


def _levels(values: Array) -> Array:
    """The values scaled to [0, 1], so that no unit overflows. Infinite ones are just above 1."""
    halves, finite = values / 2, jnp.isfinite(values)
    least, most = (
        halves.min(where=finite, initial=np.inf),
        halves.max(where=finite, initial=-np.inf),
    )
    return jnp.where(finite, (halves - least) / jnp.where(most > least, most - least, 1), 1.001)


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
    mu = mass(2 * count)
    rate = design.wide_rank_rate * mu / ((dim + 2) ** 2 / design.rank_mu_speed + mu)
    return dot(pull - mirrored_pull, z), dot(rate * weights[None] * z.T, z)


def _newton_step(downhill: Array, curvature: Array, design: Design) -> tuple[Array, Array]:
    """The step (damping·I + curvature)⁻¹·downhill, and the change of shape that goes with it.

    The damping is 1 if that is safe. It is raised if the step would be too long, or if a negative
    curvature would widen the swarm too much. The largest damping that is tried is always safe.
    """
    dim = len(downhill)
    identity, longest = np.eye(dim, dtype=downhill.dtype), design.longest_step * math.sqrt(dim)
    safe = 2 * jnp.maximum(jnp.linalg.norm(curvature), jnp.linalg.norm(downhill) / longest)

    def damped(damping: Array) -> tuple[Array, Array]:
        factor = lax.linalg.cholesky(identity + curvature / damping, symmetrize_input=False)
        reshaping = lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)
        return dot(dot(reshaping, downhill / damping), reshaping), reshaping

    dampings = jnp.maximum(safe, 1) ** np.linspace(0, 1, _DAMPINGS, dtype=downhill.dtype)
    steps, reshapings = jax.vmap(damped)(dampings)
    # A matrix that is not positive definite has a factor of NaNs, which fails both tests.
    modest = (jnp.sum(reshapings**2, 2) <= design.most_widening).all(1)
    fits = modest & (jnp.sum(steps**2, 1) <= longest**2)
    first = jnp.where(fits, np.arange(_DAMPINGS, dtype=np.int32), _DAMPINGS - 1).min()
    return steps[first], reshapings[first]


def _mixing_rotation(dim: int) -> np.ndarray:
    """The cosine transform DCT-IV: an orthogonal matrix that mixes every axis into every other."""
    halves = np.arange(dim) + 0.5
    return np.sqrt(2 / dim) * np.cos(np.pi / dim * np.outer(halves, halves))
