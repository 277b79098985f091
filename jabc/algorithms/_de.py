"""Classic differential evolution, one of the baselines that the paper compares its colony with."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._common import checks
from jabc._jax.fusion import once
from jabc._numerics import random
from jabc.algorithms._base import Algorithm, State

START, PARTNERS, COORDINATES = range(3)  # streams of random numbers


class Generation(NamedTuple):
    """DE's population: its points, of shape (members, D), and their values."""

    members: Array
    values: Array


@dataclass(frozen=True)
class DE(Algorithm):
    """DE/rand/1/bin (Storn and Price, 1997), generational: v = x_a + F·(x_b - x_c).

    A coordinate that leaves the box is redrawn uniformly, and a tie goes to the new point.

    Args:
        members: the size of the population.
        f: the weight F of the difference.
        cr: the crossover rate CR.

    >>> DE(cr=0.1)
    DE(members=50, f=0.5, cr=0.1)
    """

    members: int = 50
    f: float = 0.5
    cr: float = 0.9

    def __post_init__(self) -> None:
        self._check_size("members", 4, "(each of the population needs three partners)")
        checks.number("f", self.f, 0, 2)
        checks.number("cr", self.cr, 0, 1)

    def _size(self, dim: int) -> int:
        return self.members

    def _start(self, state: State) -> Generation:
        members = state.scattered(START, self.members)
        return Generation(members, jnp.full(self.members, jnp.inf, state.best_fun.dtype))

    def _propose(self, state: State) -> tuple[Array, Generation]:
        x, space = state.population.members.astype(state.dtype), state.space
        u = state.uniform(PARTNERS, (4, self.members))
        a, b, c = random.partners(jnp.arange(self.members, dtype=np.int32), self.members, *u[:3])
        mutants = x[a] + self.f * (x[b] - x[c])

        crossing, redraw = state.uniform_pair(COORDINATES, x.shape)
        inside = space.clip(mutants) == mutants.astype(space.dtype)
        mutants = jnp.where(inside, mutants.astype(space.dtype), space.from_unit(redraw))
        coordinates = jnp.arange(space.dim, dtype=np.int32)[None]
        forced = coordinates == random.index(u[3, :, None], space.dim)
        # The first step crosses nothing, so that it evaluates the members themselves.
        crossed = (forced | (crossing < self.cr)) & (state.nfev > 0)
        return once(jnp.where(crossed, mutants, state.population.members)), state.population

    def _select(self, state: State, candidates: Array, values: Array) -> Generation:
        old: Generation = state.population
        won = values <= old.values
        return Generation(
            jnp.where(won[:, None], candidates, old.members), jnp.where(won, values, old.values)
        )
