"""Five more colonies. docs/algorithms.md says where each rule is our reading of its paper."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._core import checks
from jabc.algorithms._base import State
from jabc.algorithms._colony.cycle import SCOUT, START, Bee, Colony, Update, fitness, neighbour, row
from jabc.algorithms._colony.paper import guided


@dataclass(frozen=True)
class GbestABC(Colony):
    """Gbest-guided ABC (Zhu and Kwong, 2010).

    Every bee tries v_j = x_ij + φ·(x_ij - x_kj) + ψ·(x_best,j - x_ij), ψ uniform in [0, psi].
    """

    sources: int = 100
    limit: float = 150
    psi: float = 1.5
    update: Update = "batch"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("psi", self.psi, 0)

    def _employed(self, bee: Bee) -> Array:
        return guided(bee, self.psi)

    _onlooker = _employed


@dataclass(frozen=True)
class BestSoFarABC(Colony):
    """Best-so-far ABC (Banharnsakun, Achalakul and Sirinaovakul, 2011).

    An onlooker sets every coordinate to x_ij + φ·fit_best·(x_ij - x_best,j), for one j. A scout
    moves its source by φ·ω·x, where ω falls from 1 to 0.2 over the budget.
    """

    sources: int = 100
    limit: float = 150
    update: Update = "batch"

    def _onlooker(self, bee: Bee) -> Array:
        fit = fitness(bee.state.best_fun).astype(bee.x.dtype)
        return bee.x + bee.phi * fit * (bee.x - bee.best)

    def _write(self, bee: Bee, source: Array, move: Array) -> Array:
        return jnp.where(bee.onlooking, move, super()._write(bee, source, move))

    def _scout(self, state: State, abandoned: Array) -> Array:
        phi, x = 2 * state.uniform(SCOUT, abandoned.shape) - 1, abandoned.astype(state.dtype)
        return state.space.clip(x + phi * (1 - 0.8 * self._progress(state)) * x)


@dataclass(frozen=True)
class ModifiedABC(Colony):
    """Gao and Liu's (2012) modified ABC, which has no roulette and no scout.

    Sources start from the sine map, and each first tries its opposite point. After that a bee
    tries v_j = x_best,j + φ·(x_aj - x_bj). If that fails, its next try is the standard move with
    probability `p`.
    """

    sources: int = 100
    p: float = 0.7
    update: Update = "batch"
    limit = math.inf

    def __post_init__(self) -> None:
        self._check_size("sources", 3, "(this colony's bees need two partners)")
        super().__post_init__()
        checks.number("p", self.p, 0, 1)

    def _first_sources(self, state: State) -> Array:
        u = state.uniform(START, (self.sources, state.space.dim))
        return state.space.from_unit(_chaotic(lambda c: jnp.abs(jnp.sin(np.pi * c)), u))

    def _employed(self, bee: Bee) -> Array:
        return bee.best + bee.phi * (bee.partner - bee.second_partner)

    def _onlooker(self, bee: Bee) -> Array:
        retry = (bee.failures > 0) & (bee.spare < self.p)
        return jnp.where(retry, neighbour(bee), self._employed(bee))

    def _write(self, bee: Bee, source: Array, move: Array) -> Array:
        lower, upper = (bound.astype(source.dtype) for bound in bee.state.space.like(source))
        first_tries = bee.state.nfev < 2 * self.sources
        return jnp.where(first_tries, lower + (upper - source), super()._write(bee, source, move))

    def _recruit(self, values: Array, u: Array) -> Array:
        return jnp.arange(self.sources, dtype=np.int32)


@dataclass(frozen=True)
class ChaoticABC(Colony):
    """Chaotic ABC (Alatas, 2010), with the logistic map c ← 4c·(1 - c).

    The map places the first sources. A scout moves its source by (2c - 1) times a radius that
    falls from half the box's width to zero over the budget.
    """

    sources: int = 100
    limit: float = 150
    update: Update = "batch"

    def _first_sources(self, state: State) -> Array:
        u = state.uniform(START, (self.sources, state.space.dim))
        return state.space.from_unit(_chaotic(_logistic, u))

    def _scout(self, state: State, abandoned: Array) -> Array:
        c = _chaotic(_logistic, state.uniform(SCOUT, abandoned.shape))
        half_width = (state.space.upper / 2 - state.space.lower / 2).astype(c.dtype)
        radius = half_width * (1 - self._progress(state))
        return state.space.clip(abandoned.astype(c.dtype) + (2 * c - 1) * radius)


@dataclass(frozen=True)
class ModificationRateABC(Colony):
    """Akay and Karaboga's (2012) ABC with a modification rate.

    Each coordinate takes the standard move with probability `rate`, with its own φ uniform in
    [-scale, scale]. If none does, one does.
    """

    sources: int = 100
    limit: float = 150
    rate: float = 0.4
    scale: float = 1.0
    update: Update = "batch"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("rate", self.rate, 0, 1)
        checks.number("scale", self.scale, 0)

    def _employed(self, bee: Bee) -> Array:
        return neighbour(bee._replace(phi=self.scale * (2 * bee.noise[0] - 1)))

    _onlooker = _employed

    def _read(self, points: Array, i: Array, j: Array) -> Array:
        return row(points, i)

    def _write(self, bee: Bee, source: Array, move: Array) -> Array:
        chosen = bee.noise[1] < self.rate
        fallback = super()._write(bee, source, move)
        return jnp.where(chosen.any(), jnp.where(chosen, move, source), fallback)


def _logistic(c: Array) -> Array:
    return 4 * c * (1 - c)


def _chaotic(step: Callable[[Array], Array], c: Array) -> Array:
    """Ten turns of a chaotic map, which bring a uniform start to the map's own distribution."""
    for _ in range(10):
        c = step(c)
    return c
