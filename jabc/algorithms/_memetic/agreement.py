"""The evidence by which MemeticABC confirms its answer, in a solve that has `tol`.

The sources share no information, so each one that descends to the best value is independent
evidence for it. While most scouts find that value, the problem seems to have one basin, and a
source that reaches the value restarts at once. Otherwise the problem is rugged, and each source
first has its full number of tries to find something better.

Only the first hive's descents are counted. In a wide colony the quickest descents would otherwise
agree among themselves before a slower one had landed, or any source had had its tries. The other
hives can still refute a value by beating it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._numerics.region import Region
from jabc.algorithms._base import State, first_least, tolerance
from jabc.algorithms._memetic import hives
from jabc.algorithms._memetic.sources import Landing, Source

_LEAST_AGREEING = 16  # the agreeing descents that confirm a value, if none has disagreed
_MAJORITY = 3  # a problem seems smooth while this many descents agree for each that does not
_SAME_PLACE = 1e-2  # in half widths
# The weight of an agreeing descent that ends far from any copy of the best point. Equal values far
# apart may be a plateau, such as where a fitted model has lost one of its terms.
_FAR_WEIGHT = 0.5


class Agreement(NamedTuple):
    """A tally of the descents that reached the best value, and of those that did not."""

    tol: Array
    value: Array  # the best value that a descent has landed on
    agreeing: Array  # the weighted count of descents that reached that value
    # The count of scouts that landed on a worse value, plus the weight that far agreeing descents
    # lost.
    dissenting: Array

    @classmethod
    def none(cls, state: State, tol: Array) -> "Agreement":
        zero = jnp.zeros((), state.dtype)
        return cls(tol, jnp.full_like(state.best_fun, jnp.inf), zero, zero)

    def after(
        self, state: State, region: Region, sources: Source, landings: Landing
    ) -> tuple["Agreement", Array]:
        """Count each source's landing. Also returns a mask of the sources that should restart."""
        landed = jnp.where(landings.ended, landings.value, jnp.inf)
        least, first = first_least(landed)
        value = jnp.minimum(self.value, least)
        margin = tolerance(self.tol, value)
        beaten, level = value < self.value - margin, landed <= value + margin
        # A descent counts only if it started above the value. One that started on a plateau at that
        # value proves nothing.
        came_from = jnp.where(landings.scouted, landings.start_value, sources.value)
        agrees = level & (came_from > value + margin)
        # A copy with its terms swapped or its signs changed has the same sizes in another order.
        places = jnp.vstack([state.best[None], landings.x]) / region.half_widths[None]
        sizes = jnp.sort(abs(places), 1)
        apart = abs(sizes[1:] - sizes[:1])
        weights = jnp.where((apart <= _SAME_PLACE).all(1), 1, _FAR_WEIGHT).astype(state.dtype)
        counted = np.arange(len(landed)) < hives.FIRST_SIZE
        dissent = jnp.sum(landings.ended & landings.scouted & ~level & counted, dtype=state.dtype)
        dissent += jnp.sum(1 - weights, where=agrees & counted)
        support = jnp.sum(weights, where=agrees & counted)
        agreement = self._replace(
            value=value,
            agreeing=jnp.where(beaten, 0, self.agreeing) + support,
            dissenting=self.dissenting + jnp.where(beaten, self.agreeing, 0) + dissent,
        )
        # The first source to find a value stays, to search for a better one near it.
        finder = beaten & (jnp.arange(len(landed), dtype=np.int32) == first)
        smooth = agreement.agreeing >= _MAJORITY * agreement.dissenting
        return agreement, agrees & ~finder & smooth

    def confirmed(self, state: State) -> Array:
        """Whether enough descents agree. The more have disagreed, the more are needed."""
        current = state.best_fun >= self.value - tolerance(self.tol, self.value)
        return current & (self.agreeing >= _LEAST_AGREEING + jnp.sqrt(self.dissenting))
