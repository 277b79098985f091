"""The hives into which a wide colony divides, and which source each bee chooses for a try.

Half of all tries start from the best source, which is quickest where the minima form one funnel.
But that funnel may be the wrong one, so most of the other tries start from the best source of the
bee's own hive. No point passes from one source to another, so each hive finds a funnel for itself.

The first hive is the default colony, and each further one has one more bee. A wider colony thus has
more hives, to try more funnels, and larger ones, to get down a funnel in fewer steps.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._common.types import EitherArray
from jabc.algorithms._base import first_least

FIRST_SIZE = 4  # the bees of the first hive
_ONLOOKERS = 0.5  # the share of tries that start from the best source of all
# How many of a hive's bees work on their own sources, on average. In the first hive that is all who
# are not onlookers.
_AT_HOME = (1 - _ONLOOKERS) * FIRST_SIZE


def chosen_sources(values: Array, role: Array) -> Array:
    """The source of each bee's next try, from the sources' values and a uniform number for each."""
    count = len(values)
    nearby = jnp.arange(count, dtype=np.int32)
    if count > FIRST_SIZE:
        sizes = FIRST_SIZE + np.arange(math.isqrt(2 * count), dtype=np.int32)
        hive = np.repeat(sizes - FIRST_SIZE, sizes)[:count]
        visiting = role < (1 - _AT_HOME / sizes[hive]).astype(role.dtype)
        nearby = jnp.where(visiting, least_in_each(values, hive)[1][hive], nearby)
    return jnp.where(role < _ONLOOKERS, first_least(values)[1], nearby)


def least_in_each(values: Array, groups: EitherArray) -> tuple[Array, Array]:
    """The least value in each group, and its first index. There are as many groups as values."""
    count = len(values)
    places = jnp.arange(count, dtype=np.int32)
    if count <= FIRST_SIZE:  # For so few, comparing every pair is faster than two scatters.
        members = groups[None] == places[:, None]
        return jax.vmap(first_least)(jnp.where(members, values[None], jnp.inf))
    least = jnp.full_like(values, jnp.inf).at[groups].min(values)
    holders = jnp.where(values == least[groups], places, count - 1)
    return least, jnp.full_like(places, count - 1).at[groups].min(holders)
