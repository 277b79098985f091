"""How a swarm handles constraints: by an adaptive penalty, or *price*, on each violation.

Ranking by feasibility first would shrink a swarm to the thickness of an equality, wherever it met
one, and it would then crawl. A price that is just high enough to hold the swarm near a constraint
lets it stay wide and travel along the constraint. The *excess* is the amount of a violation.
"""

import jax.numpy as jnp
from jax import Array

from jabc.algorithms._adaptive.design import Design


def priced(
    values: Array, excess: Array, prices: Array, rate: Array, design: Design
) -> tuple[Array, Array]:
    """The bees' values with the cost of their excess added, and the next prices.

    `excess` is (bees, constraints). One step multiplies a price by at most exp(rate).
    """
    dtype = prices.dtype
    values = values.astype(dtype)
    excess = jnp.where(jnp.isnan(excess), jnp.inf, excess).astype(dtype)
    known = jnp.where(jnp.isfinite(excess), excess, 0)
    mean = known.mean(0)
    violated = mean > 0
    unit = jnp.where(violated, mean, 1)

    # A constraint gets its first price when it is first violated, on the scale of the values.
    spread = jnp.where(jnp.isfinite(values), values, -jnp.inf).max() - values.min()
    spread = jnp.where(spread > 0, spread, 1)
    prices = jnp.where((prices == 0) & violated, design.first_price * spread / unit, prices)

    cost = prices[None] * known * (1 + design.price_curvature * known / unit[None])
    with_cost = jnp.where(jnp.isfinite(excess).all(1), values + cost.sum(1), jnp.inf)

    # A price rises if even the nearest bee is well outside, or if most bees are outside although
    # some are inside. Otherwise it falls, for as long as any bee is outside.
    nearest = known.min(0)
    all_far = nearest > design.well_outside * mean
    most_outside = (nearest == 0) & ((known > 0).mean(0) > 0.5)
    change = jnp.where(all_far | most_outside, 1, jnp.where(violated, -design.price_relief, 0))
    prices = prices * jnp.exp(rate * change).astype(dtype)
    return with_cost, jnp.minimum(prices, jnp.finfo(dtype).max)
