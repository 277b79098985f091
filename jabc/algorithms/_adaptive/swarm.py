"""A swarm of onlookers: a Gaussian cloud that learns the landscape's scale and rotation.

This is the matrix adaptation evolution strategy (Beyer and Sendhoff, 2017), which follows CMA-ES
(Hansen and Ostermeier, 2001) with products alone: nothing is factorised. It has mirrored samples
(Brockhoff et al., 2010), negative weights (Jastrebski and Arnold, 2006) and a faster rate for the
diagonal (Ros and Hansen, 2008). In many dimensions, a diagonal and a few orthogonal axes stand
in for the matrix, after VkD-CMA (Akimoto and Hansen, 2016). Only those few are factorised.
"""

import math
from functools import partial
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.stats import rankdata
from jax.typing import DTypeLike

from jabc._jax.fusion import once
from jabc.algorithms._adaptive.design import Design

Mass = TypeVar("Mass", Array, float)

dot = partial(jnp.matmul, precision="highest")
_MOST_COMPARED = 256  # Up to this many values, comparing every pair is faster than a sort.


class Bees(NamedTuple):
    """One step's samples. Each row is used with both signs, so there are half as many as bees."""

    z: Array
    steps: Array  # z·shape


class Swarm(NamedTuple):
    """A bee with the standard normal numbers z flies to centre + z·shape.

    If the shape is only a diagonal, the covariance in its units is I + axesᵀ·axes.
    """

    centre: Array
    shape: Array  # (D, D), or only its diagonal
    path: Array  # CMA-ES's evolution path: a fading sum of the centre's moves, in terms of z
    # Only if the shape is a diagonal. Row 0 is a fading sum of the moves, and the rest are the
    # axes.
    directions: Array | None

    @classmethod
    def around(cls, centre: Array, radius: Array, design: Design) -> "Swarm":
        """A round swarm. It will learn a full matrix, or in many dimensions a few directions."""
        dim, dtype = len(centre), centre.dtype
        full = dim <= design.most_full_dim
        ones = jnp.eye(dim, dtype=dtype) if full else jnp.ones_like(centre)
        directions = None if full else jnp.zeros((design.directions, dim), dtype)
        return cls(centre, radius * ones, jnp.zeros_like(centre), directions)

    @property
    def width(self) -> Array:
        """Its standard deviation along the coordinate in which that is greatest."""
        if self.directions is None:
            return jnp.sqrt(jnp.sum(self.shape**2, 0).max())
        return jnp.sqrt((self.shape**2 * (1 + jnp.sum(self.directions[1:] ** 2, 0))).max())

    def points(self, bees: Bees) -> Array:
        """The bees' unbounded coordinates: the centre plus each step, and then minus each step."""
        steps = np.array([1, -1], np.int8)[:, None, None] * bees.steps[None]
        return self.centre[None] + steps.reshape(-1, len(self.centre))

    def steps(self, z: Array) -> Array:
        """Rows of standard normal numbers, stretched to the swarm's shape."""
        if self.directions is None:
            return dot(z, self.shape)
        return self.stretched(z) * self.shape[None]

    def stretched(self, z: Array, *, inverse: bool = False) -> Array:
        """Lengthen the rows along each of the learned axes, or with `inverse` shorten them."""
        if self.directions is None:
            return z
        axes = self.directions[1:]
        factor = jnp.sqrt(1 + jnp.sum(axes**2, 1))
        # This is (factor - 1) or (1 / factor - 1) over the axis's squared length, which may be 0.
        weight = (-1 / factor if inverse else 1) / (factor + 1)
        return z + dot(dot(z, axes.T) * weight[None], axes)


class Rates(NamedTuple):
    """The learning rates: how much of each part of the swarm one step replaces."""

    centre: Array
    path: Array
    size: Array
    rank_one: Array
    rank_mu: Array
    diagonal: Array


def rates(swarm: Swarm, count: int, patience: Array, design: Design) -> Rates:
    """CMA-ES's rates for `patience` times as many bees, spread over that many steps.

    So a fixed number of bees acts as a population of any size, and averages out local minima as a
    large population does. `path`, `damping` and `rank_one` are CMA-ES's usual c_σ, d_σ and c_1, and
    `mu` is its μ_eff. The rates with constants from `design` are tuned.
    """
    dim, step_mass = len(swarm.centre), mass(count)
    mu = step_mass * patience
    path = (mu + 2) / (dim + mu + 5)
    damping = 1 + path + 2 * jnp.maximum(0, jnp.sqrt((mu - 1) / (dim + 1)) - 1)
    full = swarm.directions is None
    lag_per_dim = design.diagonal_lag_per_dim if full else design.lone_diagonal_lag_per_dim
    diagonal_lag = lag_per_dim * dim + design.diagonal_lag_per_mass * step_mass
    generation = Rates(
        centre=jnp.ones_like(mu),
        path=path,
        size=path / damping,
        rank_one=2 / ((dim + 1.3) ** 2 + mu),
        rank_mu=rank_mu_rate(mu, dim, design),
        diagonal=jnp.full_like(mu, step_mass / diagonal_lag),
    )
    return Rates(*(rate / patience for rate in generation))


def rank_mu_rate(mu: Mass, dim: int, design: Design) -> Mass:
    """The share of the covariance that a generation replaces, if its μ_eff is `mu`."""
    return mu / ((dim + 2) ** 2 / design.rank_mu_speed + mu)


def normal(u: Array) -> Array:
    """Nearly standard normal numbers from uniform ones, at a fraction of the cost of exact ones.

    They follow Tukey's lambda distribution with λ = 1/8, whose powers are square roots.
    """

    def eighth_root(v: Array) -> Array:
        return jnp.sqrt(jnp.sqrt(jnp.sqrt(v.astype(np.float32))))

    variance = 2 / 1.25 - 2 * math.gamma(1.125) ** 2 / math.gamma(2.25)
    return (eighth_root(u) - eighth_root(1 - u)).astype(u.dtype) / math.sqrt(variance)


def ranks(values: Array, dtype: DTypeLike) -> Array:
    """Each value's rank, from 1 for the least. Ties share their mean rank."""
    if len(values) > _MOST_COMPARED:
        return rankdata(values).astype(dtype)
    # XLA would otherwise compute the values again for each side of the comparison, and may round
    # the two differently. A value would then not tie with itself.
    values = once(values)
    a, b = values[:, None], values[None]
    behind = jnp.where(a > b, 1, jnp.where(a == b, np.float32(0.5), 0))
    return 0.5 + behind.sum(axis=1).astype(dtype)


def learn(swarm: Swarm, bees: Bees, rank: Array, rate: Rates, design: Design) -> Swarm:
    """Move, stretch and resize the swarm toward its better bees and away from the worse."""
    z, steps = bees
    count, dim = len(rank), z.shape[1]
    # Each bee pulls or pushes by its rank. The two rows are the steps and their mirror images.
    table = merits(count)
    merit = (math.log((count + 1) / 2) - jnp.log(rank)).reshape(2, len(z))
    pull = jnp.maximum(merit, 0) / float(table.clip(min=0).sum())
    push = jnp.maximum(-merit, 0) / float(-table.clip(max=0).sum())

    lead = pull[0] - pull[1]
    move = dot(lead, steps)
    centre = swarm.centre + rate.centre * move
    gain = jnp.sqrt(rate.path * (2 - rate.path) * mass(count))
    path = (1 - rate.path) * swarm.path + gain * dot(lead, z)

    # A path longer than a random walk's means that the steps agree, and could be longer.
    length = jnp.sqrt(jnp.sum(path**2))
    # CMA-ES's series for the mean length of a standard normal vector.
    expected = math.sqrt(dim) * (1 - 1 / (4 * dim) + 1 / (21 * dim**2))
    size = jnp.minimum(design.most_log_growth, rate.size * (length / expected - 1))

    # A bad bee counts as if of average length, so that no direction can be pushed to nothing.
    weights = pull.sum(axis=0) - push.sum(axis=0) * dim / (jnp.sum(z**2, axis=1) + 1e-20)
    total = jnp.sum(pull - push)
    # The diagonal must not learn the variance that the axes already explain, or the two would keep
    # undoing each other's updates.
    unexplained = swarm.stretched(z, inverse=True)
    stretch = jnp.exp(size + rate.diagonal / 2 * (dot(weights, unexplained**2) - total))
    if swarm.directions is not None:
        # The directions are relative to the diagonal. Undoing its stretch keeps each one pointing
        # the same way in the box.
        kept = swarm.directions * (jnp.exp(size) / stretch)[None]
        moved = move * jnp.exp(size) / (stretch * swarm.shape)
        directions = _learned_directions(kept, moved, count, rate, design)
        return Swarm(centre, stretch * swarm.shape, path, directions)

    # shape += ½ Σ weight·(z zᵀ - I)·shape, with the path as one more z. A very long path
    # counts as if its squared length were 2·D, so that one step cannot stretch the shape far.
    path_weight = rate.rank_one * jnp.minimum(1, 2 * dim / length**2)
    change = dot((rate.rank_mu * weights[:, None] * z).T, steps)
    change += (path_weight * path)[:, None] * swarm.steps(path[None])
    kept = 1 - (rate.rank_one + rate.rank_mu * total) / 2
    return Swarm(centre, stretch[:, None] * (kept * swarm.shape + change / 2), path, None)


def _learned_directions(
    directions: Array, move: Array, count: int, rate: Rates, design: Design
) -> Array:
    """CMA-ES's rank-one update, of which only the longest axes are kept."""
    pace = rate.centre / len(move)
    fading = jnp.minimum(design.direction_pace * pace, 1)
    trend = (1 - fading) * directions[0] + jnp.sqrt(mass(count) * fading * (2 - fading)) * move
    old = jnp.sqrt(1 - design.axis_fading * pace) * directions[1:]
    rows = jnp.vstack([old, jnp.sqrt(design.axis_gain * pace) * trend])
    # This rotation leaves rowsᵀ·rows as it is, and makes the rows orthogonal, the shortest first.
    rotation = jnp.linalg.eigh(dot(rows, rows.T))[1].T
    return jnp.vstack([trend, dot(rotation[1:], rows)])


def merits(count: int) -> np.ndarray:
    """CMA-ES's weight for each rank, before it is normalised: positive for the better half."""
    return np.log((count + 1) / 2 / np.arange(1, count + 1))


def mass(count: int) -> float:
    """CMA-ES's μ_eff: the effective number of bees that the centre follows."""
    better = merits(count).clip(min=0)
    return float(better.sum() ** 2 / (better**2).sum())
