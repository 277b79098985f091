"""The evidence by which MemeticABC settles, in a solve that has `tol`.

No source takes anything from another, so each that comes down to the best value is a witness.
While nearly all scouts agree, a witness is left to the next scout at once. Otherwise the problem
is rugged, and each witness first has its full search for something better.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._numerics.region import Region
from jabc.algorithms._base import State, first_least, tolerance
from jabc.algorithms._memetic.sources import Landing, Source

_WITNESSES = 16  # where every scout has found the same minimum
_MAJORITY = 3  # to one
_SAME_PLACE = 1e-2  # in half widths
# Equal values far apart may be a plateau, where a model has lost one of its terms.
_FAR_WEIGHT = 0.5


class Agreement(NamedTuple):
    tol: Array
    value: Array  # the best that a descent has landed on
    agreeing: Array
    dissenting: Array  # the scouts that landed on a worse value, and in part the far witnesses

    @classmethod
    def none(cls, state: State, tol: Array) -> "Agreement":
        zero = jnp.zeros((), state.dtype)
        return cls(tol, jnp.full_like(state.best_fun, jnp.inf), zero, zero)

    def after(
        self, state: State, region: Region, sources: Source, landings: Landing
    ) -> tuple["Agreement", Array]:
        """With each source's landing, and which of the sources have now served their turn."""
        landed = jnp.where(landings.ended, landings.value, jnp.inf)
        least, first = first_least(landed)
        value = jnp.minimum(self.value, least)
        margin = tolerance(self.tol, value)
        beaten, level = value < self.value - margin, landed <= value + margin
        # A scout that could not descend has only fallen on flat ground, which proves nothing.
        came_from = jnp.where(landings.scouted, landings.start_value, sources.value)
        agrees = level & (came_from > value + margin)
        apart = abs(landings.x - state.best[None]) / region.half_widths[None]
        weights = jnp.where((apart <= _SAME_PLACE).all(1), 1, _FAR_WEIGHT).astype(state.dtype)
        dissent = jnp.sum(landings.ended & landings.scouted & ~level, dtype=state.dtype)
        dissent += jnp.sum(1 - weights, where=agrees)
        agreement = self._replace(
            value=value,
            agreeing=jnp.where(beaten, 0, self.agreeing) + jnp.sum(weights, where=agrees),
            dissenting=self.dissenting + jnp.where(beaten, self.agreeing, 0) + dissent,
        )
        # The first to find a value stays, to search for a better one near it.
        finder = beaten & (jnp.arange(len(landed), dtype=np.int32) == first)
        smooth = agreement.agreeing >= _MAJORITY * agreement.dissenting
        return agreement, agrees & ~finder & smooth

    def confirmed(self, state: State) -> Array:
        """The more minima there seem to be, the more witnesses it takes."""
        current = state.best_fun >= self.value - tolerance(self.tol, self.value)
        return current & (self.agreeing >= _WITNESSES + jnp.sqrt(self.dissenting))
