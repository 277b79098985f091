"""Particle swarm optimization, one of the baselines that the paper compares its colony with."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._common import checks
from jabc._jax.fusion import once
from jabc.algorithms._base import Algorithm, State

START, PULLS = range(2)  # streams of random numbers


class Particles(NamedTuple):
    positions: Array
    velocities: Array
    bests: Array  # the best point that each particle has visited
    values: Array  # the values at those points


@dataclass(frozen=True)
class PSO(Algorithm):
    """Standard PSO (Bratton and Kennedy, 2007), synchronous, in a ring.

    v ← χ·(v + c₁·r₁·(p - x) + c₂·r₂·(g - x)), where p is the particle's best point and g the best
    p among it and its two neighbours. v starts at zero and is capped at half the box's width. A
    particle that leaves the box is mirrored back, and that component of v is zeroed.

    Args:
        particles: the size of the swarm.
        chi: the constriction factor χ.
        c1: the pull c₁ to the particle's best point, p.
        c2: the pull c₂ to its neighbourhood's best point, g.

    >>> PSO(particles=20)
    PSO(particles=20, chi=0.72984, c1=2.05, c2=2.05)
    """

    particles: int = 50
    chi: float = 0.72984
    c1: float = 2.05
    c2: float = 2.05

    def __post_init__(self) -> None:
        self._check_size("particles", 2, "(each of the swarm needs a partner)")
        for name in ("chi", "c1", "c2"):
            checks.number(name, getattr(self, name), 0)

    def _size(self, dim: int) -> int:
        return self.particles

    def _start(self, state: State) -> Particles:
        x = state.scattered(START, self.particles)
        values = jnp.full(self.particles, jnp.inf, state.best_fun.dtype)
        return Particles(x, jnp.zeros(x.shape, state.dtype), x, values)

    def _propose(self, state: State) -> tuple[Array, Particles]:
        return state.population.positions, state.population

    def _select(self, state: State, candidates: Array, values: Array) -> Particles:
        swarm: Particles = state.population
        improved = values < swarm.values
        bests = jnp.where(improved[:, None], candidates, swarm.bests)
        values = jnp.where(improved, values, swarm.values)

        x, p = candidates.astype(state.dtype), bests.astype(state.dtype)
        lower, upper = (bound.astype(state.dtype) for bound in state.space.like(x))
        r1, r2 = state.uniform_pair(PULLS, x.shape)
        g = p[_ring_leaders(values)]
        v = self.chi * (swarm.velocities + self.c1 * r1 * (p - x) + self.c2 * r2 * (g - x))
        v = once(jnp.clip(v, lower / 2 - upper / 2, upper / 2 - lower / 2))

        x = x + v
        inside = (lower <= x) & (x <= upper)
        wall = jnp.where(x < lower, lower, upper)
        x = state.space.clip(jnp.where(inside, x, wall - (x - wall)))
        return Particles(x, jnp.where(inside, v, 0), bests, values)


def _ring_leaders(values: Array) -> Array:
    """For each particle, the best of itself and its two neighbours."""
    everyone = np.arange(len(values), dtype=np.int32)
    leaders, least = jnp.asarray(everyone), values
    for side in (1, -1):
        beside = jnp.roll(values, side)
        leaders = jnp.where(beside < least, np.roll(everyone, side), leaders)
        least = jnp.minimum(beside, least)
    return leaders
