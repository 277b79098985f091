"""`Bee`, the argument of a colony's hooks: the points and random numbers of one try.

It lets a move be written as a paper prints it, for one source and one coordinate. The colony then
maps the hook over all tries. Each attribute is computed only if the hook reads it.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jabc._numerics import random
from jabc.algorithms._base import State


@dataclass(frozen=True, eq=False, repr=False)
class Bee:
    """One try at source i, on one coordinate j. The colony makes these, for its hooks.

    The points and random numbers are scalars, for coordinate j. Those of `whole` are vectors.
    """

    _state: State
    _sources: Array
    _failures: Array
    _i: Array
    _u: Array  # uniform numbers for j, two partners, phi and u
    _noise: tuple[Array, Array]  # for each coordinate's phi and u; they cost nothing unless read
    _whole: bool = False

    @cached_property
    def x(self) -> Array:
        """The source that the bee is working on.

        Returns:
            x_ij, or for a `whole` bee the vector x_i.
        """
        return self._read(self._sources, self._i)

    @cached_property
    def partner(self) -> Array:
        """A random other source, k.

        Returns:
            x_kj, or for a `whole` bee the vector x_k.
        """
        return self._read(self._sources, self._partners[0])

    @cached_property
    def second_partner(self) -> Array:
        """A random third source, m. It needs a colony of at least three.

        Returns:
            x_mj, or for a `whole` bee the vector x_m.
        """
        return self._read(self._sources, self._partners[1])

    @cached_property
    def best(self) -> Array:
        """The best point so far.

        Returns:
            x_best,j, or for a `whole` bee the vector x_best.
        """
        return self._read(self._state.best[None], jnp.int32(0))

    @cached_property
    def lower(self) -> Array:
        """The lower bound.

        Returns:
            That of coordinate j, or for a `whole` bee those of all.
        """
        return self._read(self._state.space.lower[None], jnp.int32(0))

    @cached_property
    def upper(self) -> Array:
        """The upper bound.

        Returns:
            That of coordinate j, or for a `whole` bee those of all.
        """
        return self._read(self._state.space.upper[None], jnp.int32(0))

    @cached_property
    def phi(self) -> Array:
        """The random number φ, uniform in [-1, 1].

        Returns:
            A scalar, or for a `whole` bee a vector of shape (D,).
        """
        return 2 * (self._noise[0] if self._whole else self._u[3]) - 1

    @property
    def u(self) -> Array:
        """Another random number, uniform in [0, 1].

        Returns:
            A scalar, or for a `whole` bee a vector of shape (D,).
        """
        return self._noise[1] if self._whole else self._u[4]

    @property
    def best_value(self) -> Array:
        """The best value so far.

        Returns:
            A scalar. Lower is better, under `maximize` too.
        """
        return self._state.best_fun

    @cached_property
    def failures(self) -> Array:
        """The tries at this source since its last gain.

        Returns:
            An integer scalar.
        """
        return row(self._failures, self._i)

    @cached_property
    def cycle(self) -> Array:
        """The number of the present cycle.

        Returns:
            An integer scalar, counted from 1.
        """
        return (lax.div(self._state.nfev, np.int32(len(self._sources))) + 1) >> 1

    @cached_property
    def progress(self) -> Array:
        """How much of the budget is spent, as cycle/MCN.

        Returns:
            A scalar that rises to 1.
        """
        dtype = self._state.dtype
        cycles = jnp.maximum(lax.div(self._state.max_evals, np.int32(2 * len(self._sources))), 1)
        return jnp.minimum(self.cycle.astype(dtype) / cycles.astype(dtype), 1)

    @cached_property
    def whole(self) -> "Bee":
        """The same try, seeing every coordinate.

        Returns:
            A bee whose points are vectors, with a `phi` and a `u` for each coordinate.
        """
        return replace(self, _whole=True)

    def moved(self, value: ArrayLike) -> Array:
        """The bee's source, with only coordinate j changed.

        Args:
            value: the new value of coordinate j, or a whole point to take it from.

        Returns:
            A whole point, of shape (D,).
        """
        coordinates = jnp.arange(self._sources.shape[1], dtype=np.int32)
        return jnp.where(coordinates == self._j, value, self.whole.x)

    @cached_property
    def _j(self) -> Array:
        return random.index(self._u[0], self._sources.shape[1])

    @cached_property
    def _partners(self) -> list[Array]:
        return random.partners(self._i, len(self._sources), self._u[1], self._u[2])

    def _read(self, points: Array, i: Array) -> Array:
        if self._whole:
            seen = row(points, i)
        else:
            seen = lax.dynamic_slice(points, (i, self._j), (1, 1), allow_negative_indices=False)
            seen = seen[0, 0]
        return seen if self._state.space.orderings else seen.astype(self._state.dtype)


def row(array: Array, i: Array | int) -> Array:
    """array[i] for an i in range, without the arithmetic that negative indices need."""
    return lax.dynamic_index_in_dim(array, i, keepdims=False, allow_negative_indices=False)
