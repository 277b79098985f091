"""Six published variants of ABC, each of which overrides a few of `Colony`'s hooks.

They serve as baselines, and as examples for a user's colony. docs/algorithms.md says where a rule
is our reading of its paper.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._common import checks
from jabc.algorithms._colony.bee import Bee
from jabc.algorithms._colony.cycle import Colony, neighbour
from jabc.algorithms._colony.hive import fitness
from jabc.algorithms._colony.paper import guided


@dataclass(frozen=True)
class _GbestOrder:
    """Puts these arguments before `update`, as a dataclass lists its last base's fields first."""

    sources: int
    limit: float
    psi: float


@dataclass(frozen=True)
class GbestABC(Colony, _GbestOrder):
    """Gbest-guided ABC (Zhu and Kwong, 2010).

    Every bee tries v_j = x_ij + φ·(x_ij - x_kj) + ψ·(x_best,j - x_ij), ψ uniform in [0, psi].

    Args:
        sources: the number of food sources, SN.
        limit: the failed tries after which a scout may abandon a source.
        psi: the upper end of ψ.
        update: "batch" or "sequential", as for `Colony`.
    """

    psi: float = 1.5

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("psi", self.psi, 0)

    def employed(self, bee: Bee) -> Array:
        """Every bee's move: the standard one, with a pull to the best point.

        Args:
            bee: what the bee sees.

        Returns:
            The new value of the bee's coordinate j.
        """
        return guided(bee, self.psi)

    onlooker = employed


@dataclass(frozen=True)
class QuickABC(Colony):
    """Karaboga and Gorkemli's (2014) qABC, whose onlookers go to the best source nearby.

    The neighbours of source m are those within r times its mean distance to the others. An
    onlooker that the roulette sends to m makes the standard move on the best of them, m included.
    At r = 0 this is `ABC`.

    Args:
        sources: the number of food sources, SN.
        limit: the failed tries after which a scout may abandon a source.
        update: "batch" or "sequential", as for `Colony`.
        r: the radius of a neighbourhood, in mean distances.
    """

    r: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("r", self.r, 0, finite=False)

    def recruit(self, sources: Array, values: Array, u: Array) -> Array:
        """Send each onlooker to the best neighbour of the source that the roulette picks.

        Args:
            sources: the food sources, of shape (SN, D).
            values: the value of each source. Lower is better.
            u: one uniform number in [0, 1] for each of the SN onlookers.

        Returns:
            The index of the source that each onlooker visits, of shape (SN,).
        """
        # Centred and scaled, so that the squares neither cancel nor overflow.
        x = sources.astype(u.dtype) / 2 - sources[jnp.argmin(values)][None].astype(u.dtype) / 2
        x = x / jnp.maximum(abs(x).max(), jnp.finfo(x.dtype).tiny)
        products = jnp.matmul(x, x.T, precision="highest")
        squares = jnp.diagonal(products)
        distances = jnp.sqrt(jnp.maximum(squares[:, None] + squares[None] - 2 * products, 0))
        near = distances <= self.r * distances.sum(1, keepdims=True) / (len(x) - 1)
        leaders = jnp.argmin(jnp.where(near, values[None], jnp.inf), 1)
        leaders = jnp.where(values[leaders] < values, leaders, jnp.arange(len(x)))
        return leaders[super().recruit(sources, values, u)]


@dataclass(frozen=True)
class BestSoFarABC(Colony):
    """Best-so-far ABC (Banharnsakun, Achalakul and Sirinaovakul, 2011).

    An onlooker sets every coordinate to x_ij + φ·fit_best·(x_ij - x_best,j), for one j. A scout
    moves its source by φ·ω·x, where ω falls from 1 to 0.2 over the budget.

    Args:
        sources: the number of food sources, SN.
        limit: the failed tries after which a scout may abandon a source.
        update: "batch" or "sequential", as for `Colony`.
    """

    def onlooker(self, bee: Bee) -> Array:
        """Set every coordinate to x_ij + φ·fit_best·(x_ij - x_best,j).

        Args:
            bee: what the bee sees.

        Returns:
            A whole point, of shape (D,).
        """
        fit = fitness(bee.best_value).astype(bee.x.dtype)
        return jnp.full_like(bee.whole.x, bee.x + bee.phi * fit * (bee.x - bee.best))

    def scout(self, bee: Bee) -> Array:
        """Move the abandoned source by φ·ω·x, where ω falls from 1 to 0.2.

        Args:
            bee: what the scout sees at the abandoned source, in every coordinate.

        Returns:
            The point that replaces the source, of shape (D,).
        """
        return bee.x + bee.phi * (1 - 0.8 * bee.progress) * bee.x


@dataclass(frozen=True)
class _ModifiedOrder:
    """Puts these arguments before `update`, as a dataclass lists its last base's fields first."""

    sources: int
    p: float


@dataclass(frozen=True)
class ModifiedABC(Colony, _ModifiedOrder):
    """Gao and Liu's (2012) modified ABC, which has no roulette and no scout.

    Sources start from the sine map, and each first tries its opposite point. After that a bee
    tries v_j = x_best,j + φ·(x_aj - x_bj). If that fails, its next try is the standard move with
    probability `p`.

    Args:
        sources: the number of food sources, SN, at least 3.
        p: the probability of the standard move after a failure.
        update: "batch" or "sequential", as for `Colony`.
    """

    p: float = 0.7
    # With no scout, `limit` is a constant and not a setting. Type checkers do not let a ClassVar
    # replace a field, so they are told that it is a field which takes no argument.
    if TYPE_CHECKING:
        limit: float = field(default=math.inf, init=False)
    else:
        limit: ClassVar[float] = math.inf

    def __post_init__(self) -> None:
        self._check_size("sources", 3, "(this colony's bees need two partners)")
        super().__post_init__()
        checks.number("p", self.p, 0, 1)

    def first_sources(self, u: Array) -> Array:
        """Place the first sources by the sine map, c ← sin πc.

        Args:
            u: uniform numbers in [0, 1], of shape (SN, D).

        Returns:
            The sources as fractions of the way across the box, of shape (SN, D).
        """
        return _chaotic(lambda c: jnp.abs(jnp.sin(np.pi * c)), u)

    def employed(self, bee: Bee) -> Array:
        """The source's opposite point in the first cycle, and then a step from the best point.

        Args:
            bee: what the bee sees.

        Returns:
            A whole point, of shape (D,).
        """
        opposite = bee.whole.lower + (bee.whole.upper - bee.whole.x)
        return jnp.where(bee.cycle == 1, opposite, bee.moved(_around_best(bee)))

    def recruit(self, sources: Array, values: Array, u: Array) -> Array:
        """Send one onlooker to each source, whatever its value.

        Args:
            sources: the food sources, of shape (SN, D).
            values: the value of each source. Lower is better.
            u: one uniform number in [0, 1] for each of the SN onlookers.

        Returns:
            The index of the source that each onlooker visits, of shape (SN,).
        """
        return jnp.arange(self.sources)

    def onlooker(self, bee: Bee) -> Array:
        """A step from the best point, or after a failure the standard move with probability `p`.

        Args:
            bee: what the bee sees.

        Returns:
            The new value of the bee's coordinate j.
        """
        retry = (bee.failures > 0) & (bee.u < self.p)
        return jnp.where(retry, neighbour(bee), _around_best(bee))


@dataclass(frozen=True)
class ChaoticABC(Colony):
    """Chaotic ABC (Alatas, 2010), with the logistic map c ← 4c·(1 - c).

    The map places the first sources. A scout moves its source by (2c - 1) times a radius that
    falls from half the box's width to zero over the budget.

    Args:
        sources: the number of food sources, SN.
        limit: the failed tries after which a scout may abandon a source.
        update: "batch" or "sequential", as for `Colony`.
    """

    def first_sources(self, u: Array) -> Array:
        """Place the first sources by the logistic map.

        Args:
            u: uniform numbers in [0, 1], of shape (SN, D).

        Returns:
            The sources as fractions of the way across the box, of shape (SN, D).
        """
        return _chaotic(_logistic, u)

    def scout(self, bee: Bee) -> Array:
        """Move the abandoned source by a chaotic step, within a radius that shrinks to zero.

        Args:
            bee: what the scout sees at the abandoned source, in every coordinate.

        Returns:
            The point that replaces the source, of shape (D,).
        """
        radius = (bee.upper / 2 - bee.lower / 2) * (1 - bee.progress)
        return bee.x + (2 * _chaotic(_logistic, bee.u) - 1) * radius


@dataclass(frozen=True)
class _ModificationRateOrder:
    """Puts these arguments before `update`, as a dataclass lists its last base's fields first."""

    sources: int
    limit: float
    rate: float
    scale: float


@dataclass(frozen=True)
class ModificationRateABC(Colony, _ModificationRateOrder):
    """Akay and Karaboga's (2012) ABC with a modification rate.

    Each coordinate takes the standard move with probability `rate`, with a separate φ uniform in
    [-scale, scale]. If none does, one does.

    Args:
        sources: the number of food sources, SN.
        limit: the failed tries after which a scout may abandon a source.
        rate: the probability that a coordinate moves.
        scale: the upper end of `|φ|`.
        update: "batch" or "sequential", as for `Colony`.
    """

    rate: float = 0.4
    scale: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("rate", self.rate, 0, 1)
        checks.number("scale", self.scale, 0)

    def employed(self, bee: Bee) -> Array:
        """Every bee's move: the standard one, on each coordinate with probability `rate`.

        Args:
            bee: what the bee sees.

        Returns:
            A whole point, of shape (D,).
        """
        every = bee.whole
        move = every.x + self.scale * every.phi * (every.x - every.partner)
        chosen = every.u < self.rate
        return jnp.where(chosen.any(), jnp.where(chosen, move, every.x), bee.moved(move))

    onlooker = employed


def _around_best(bee: Bee) -> Array:
    return bee.best + bee.phi * (bee.partner - bee.second_partner)


def _logistic(c: Array) -> Array:
    return 4 * c * (1 - c)


def _chaotic(step: Callable[[Array], Array], c: Array) -> Array:
    """Iterate a chaotic map ten times, which brings uniform numbers to the map's distribution."""
    for _ in range(10):
        c = step(c)
    return c
