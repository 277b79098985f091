"""AdaptiveABC with one part taken out, for ablation.toml."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jabc import AdaptiveABC
from jabc.algorithms._adaptive.swarm import Rates, Swarm, rates
from jabc.algorithms._base import State


@dataclass(frozen=True)
class Without(AdaptiveABC):
    """Set a part to 1 to take it out. The switches are traced, so they share a compiled program."""

    foragers: float = 0
    scouts: float = 0
    patience: float = 0
    narrow_swarms: float = 0
    giving_up: float = 0
    overshoot: float = 0
    rank_one: float = 0
    diagonal: float = 0

    _FORAGING = property(lambda self: jnp.where(self.foragers, 0, AdaptiveABC._FORAGING))
    _LIMIT = property(lambda self: jnp.where(self.scouts, 10**6, AdaptiveABC._LIMIT))
    _OUTDONE = property(lambda self: jnp.where(self.giving_up, jnp.inf, AdaptiveABC._OUTDONE))
    _OVERSHOOT = property(lambda self: jnp.where(self.overshoot, 0, AdaptiveABC._OVERSHOOT))

    @property
    def _RADII(self) -> Array:
        radii = jnp.array(AdaptiveABC._RADII)
        return jnp.where(self.narrow_swarms, radii[0], radii)

    def _patience(self, state: State) -> Array:
        return jnp.where(self.patience, 1, super()._patience(state))

    def _rates(self, swarm: Swarm, count: int, patience: Array) -> Rates:
        usual = rates(swarm, count, patience)
        return usual._replace(
            rank_one=(1 - self.rank_one) * usual.rank_one,
            diagonal=(1 - self.diagonal) * usual.diagonal,
        )


@dataclass(frozen=True)
class NoRotation(AdaptiveABC):
    _MAX_FULL_DIM = 0


@dataclass(frozen=True)
class NoMirroring(AdaptiveABC):
    _SIGNS = (1,)
