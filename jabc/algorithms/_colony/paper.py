"""The paper's two colonies (Shan, Yasuda and Ohkura, 2015, doi:10.17577/IJERTV4IS050724)."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jabc._common import checks
from jabc.algorithms._colony.bee import Bee
from jabc.algorithms._colony.cycle import Colony, neighbour


@dataclass(frozen=True)
class ABC(Colony):
    """Karaboga's (2005) artificial bee colony: v_j = x_ij + φ·(x_ij - x_kj).

    Args:
        sources: the number of food sources, SN.
        limit: the failed tries after which a scout may abandon a source.
        update: "batch" or "sequential", as for `Colony`.

    >>> ABC(sources=50)
    ABC(sources=50, limit=150, update='batch')
    """


def guided(bee: Bee, psi: float) -> Array:
    """Eq. 6: v = x_i + φ·(x_i - x_k) + ψ·(x_best - x_i), with ψ uniform in [0, psi]."""
    return neighbour(bee) + psi * bee.u * (bee.best - bee.x)


@dataclass(frozen=True)
class _HybridOrder:
    """Puts these arguments before `update`, as a dataclass lists its last base's fields first."""

    sources: int
    limit: float
    decay: float
    psi: float


@dataclass(frozen=True)
class HybridABC(Colony, _HybridOrder):
    """The paper's hybrid: employed bees borrow DE/best/1, and onlookers PSO's pull to the best.

    With `eq4`, `eq5` and `eq6` all off, this is `ABC`.

    Args:
        sources: the number of food sources, SN.
        limit: the failed tries after which a scout may abandon a source.
        decay: the rate at which the employed bees' `|φ|` falls from 1; 3/25 in the paper.
        psi: the upper end of the onlookers' ψ.
        update: "batch" or "sequential", as for `Colony`.
        eq4: whether an employed bee's `|φ|` decays, or else φ is uniform in [-1, 1].
        eq5: whether an employed bee moves from the best point, or else from its source.
        eq6: whether onlookers are pulled to the best point.

    >>> HybridABC(eq6=False).decay
    0.12
    """

    decay: float = 0.12
    psi: float = 1.2
    eq4: bool = True
    eq5: bool = True
    eq6: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("decay", self.decay, 0)
        checks.number("psi", self.psi, 0)
        for name in ("eq4", "eq5", "eq6"):
            checks.choice(name, getattr(self, name), (True, False))

    def employed(self, bee: Bee) -> Array:
        """A step from the best point, by eqs. 4 and 5.

        Args:
            bee: what the bee sees.

        Returns:
            The new value of the bee's coordinate j.
        """
        # Eq. 4: φ = ±exp(-decay·cycle/MCN), either sign with probability ½.
        phi = jnp.sign(bee.phi) * jnp.exp(-self.decay * bee.progress) if self.eq4 else bee.phi
        # Eq. 5: v = x_best + φ·(x_i - x_k).
        return (bee.best if self.eq5 else bee.x) + phi * (bee.x - bee.partner)

    def onlooker(self, bee: Bee) -> Array:
        """The standard move with a pull to the best point, by eq. 6.

        Args:
            bee: what the bee sees.

        Returns:
            The new value of the bee's coordinate j.
        """
        return guided(bee, self.psi) if self.eq6 else neighbour(bee)
