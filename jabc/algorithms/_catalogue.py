"""The best distinct minima that a trial has found, in a fixed number of rows.

Each row has a *mark*, which stands for its key or else for its place, and a radius. Two minima are
one if either's mark lies within the other's radius. Only a result has the rows in order.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jabc._common.types import PyTree
from jabc._jax.vmap_control import choose
from jabc.algorithms._base import first_least

# A search for minima ends after this many tries with nothing new, for each that it has listed and
# for two more. It also waits for as long as the last new one took to come.
_QUIET_TRIES = 30


class Catalogue(NamedTuple):
    """One minimum, or rows of them. An unused row has an infinite value."""

    x: Array
    value: Array
    hits: Array
    mark: Array
    radius: Array
    flats: ArrayLike = 0  # of a fit: the directions in which it is surely flat
    linearization: PyTree = None  # of a fit on the host, for its error bars

    @property
    def used(self) -> Array:
        return self.value < jnp.inf

    @property
    def bar(self) -> Array:
        """The value that a new minimum must beat to be listed."""
        return self.value.max()

    def without(self, rows: Array) -> "Catalogue":
        return self._replace(value=jnp.where(rows, jnp.inf, self.value), hits=self.hits * ~rows)

    def any_row(self, luck: Array) -> Array:
        """A used row, as a uniform number picks it."""
        seen = jnp.cumsum(self.used, dtype=np.int32)
        return first_least(jnp.where(seen > luck * seen[-1], 0.0, 1.0))[1]

    def match(self, mark: Array, radius: Array) -> tuple[Array, Array]:
        """Whether a row has this mark, and which is the nearest to it."""
        apart = jnp.sqrt(jnp.sum((self.mark - mark[None]) ** 2, 1))
        near = self.used & (apart <= jnp.maximum(self.radius, radius))
        return near.any(), first_least(jnp.where(near, apart, jnp.inf))[1]

    def with_minimum(
        self, minimum: "Catalogue", known: Array, row: Array
    ) -> tuple["Catalogue", Array]:
        """The catalogue after a landing, which is in this row if it is `known`, and if it was new.

        A new minimum takes the place of the worst row, unless it is no better, or only by rounding.
        """
        row = jnp.where(known, row, lax.argmax(self.value, 0, np.int32))
        old = jax.tree.map(lambda array: array[row], self)
        better = minimum.value < old.value - jnp.where(known, 0, margin(minimum.value))
        hits = jnp.where(known, old.hits + minimum.used, jnp.where(better, 1, old.hits))
        kept = choose(better, minimum, old)._replace(hits=hits)
        listed = jax.tree.map(
            lambda rows, one: rows.at[row].set(one.astype(rows.dtype)), self, kept
        )
        return listed, better & ~known

    def is_complete(self, tries: Array, last_new: Array) -> Array:
        """Whether new minima have stopped coming, since the try numbered `last_new`."""
        listed = self.used.sum(dtype=np.int32)
        return (listed > 0) & (tries - last_new >= last_new + _QUIET_TRIES * (listed + 2))


def margin(value: Array) -> Array:
    """How far apart two converged values of one minimum may be."""
    return jnp.finfo(value.dtype).eps ** 0.7 * jnp.where(value < jnp.inf, abs(value), 0)
