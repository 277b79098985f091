"""The colony for permutations, after Karaboga and Gorkemli (2011).

Differences between points mean nothing for orderings, so its bees swap, insert and reverse. Each
move is computed as an array of indices, so that all three cost one gather and need no branch.
docs/algorithms.md has the rules.
"""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jabc._jax.fusion import once
from jabc._numerics import random
from jabc.algorithms._base import State, has_stalled, take
from jabc.algorithms._colony.bee import Bee, row
from jabc.algorithms._colony.cycle import Colony
from jabc.algorithms._colony.hive import Hive

SWAP, INSERTION, REVERSAL = range(3)
_SWAPS, _INSERTIONS = 0.3, 0.3  # their shares of the moves; the rest are reversals
_GUIDED = 0.5  # the share of the moves whose second item a partner suggests
_NEIGHBOURS = 8  # given distances, the second item is otherwise one of this many nearest
_LONGEST_INSERTION = 3  # in items
_LONGEST_KICK = 30  # the most items in each of the stretches that a scout exchanges


@dataclass(frozen=True)
class CombinatorialABC(Colony):
    """A colony whose sources are orderings, for `jabc.Permutation`.

    A bee picks an item and a second one, which a partner's ordering, the distances or chance
    suggests. It brings the two together by a reversal or an insertion, or it swaps them. A scout
    starts from the best ordering, with two neighbouring stretches exchanged.

    Args:
        sources: the number of food sources, SN.
        limit: the failed tries for each item, after which a scout may abandon a source.
        update: "batch" or "sequential", as for `Colony`.

    >>> CombinatorialABC()
    CombinatorialABC(sources=20, limit=10, update='batch')
    """

    sources: int = 20
    limit: float = 10

    _ORDERINGS: ClassVar[bool] = True

    def employed(self, bee: Bee) -> Array:
        """Every bee's move: a swap, an insertion or a reversal, which involves the item at j.

        Args:
            bee: what the bee sees.

        Returns:
            The new ordering, of shape (n,).
        """
        state, x, partner = bee._state, bee.whole.x, bee.whole.partner
        n, i, u = len(x), bee._j, random.spread(bee.u[None], 5)[0]
        move = (u[0] > _SWAPS).astype(np.int32) + (u[0] > _SWAPS + _INSERTIONS).astype(np.int32)
        side = jnp.where(bee.phi < 0, -1, 1).astype(np.int32)

        # For a swap, the partner suggests the item that it has at this place. Otherwise it suggests
        # the item that it has beside this one.
        item, step = row(x, i), jnp.where(move == SWAP, 0, side)
        suggested = row(partner, jnp.where(move == SWAP, i, (_place(partner, item) + side) % n))
        if (near := state.population.notes) is None or n == 1:
            other = row(x, random.index(u[1], n))
        else:
            other = row(row(near, item), random.index(u[1] * jnp.sqrt(u[1]), near.shape[1]))
        guided = (u[2] < _GUIDED) & (suggested != row(x, (i + step) % n))
        j = _place(x, jnp.where(guided, suggested, other))

        length, onward = 1 + random.index(u[3], _LONGEST_INSERTION), (u[4] < 0.5).astype(np.int32)
        choices = once(jnp.stack([move, i, j, side, length, onward]))
        return take(x, once(_moved(n, *choices)))

    onlooker = employed

    def scout(self, bee: Bee) -> Array:
        """Start again from the best ordering, with two neighbouring stretches exchanged.

        Args:
            bee: what the scout sees at the abandoned source, in every coordinate.

        Returns:
            The ordering that replaces the source, of shape (n,).
        """
        n, u = len(bee.best), random.spread(bee.u[:1], 3)[0]
        a, b = (1 + random.index(v, max(1, min(_LONGEST_KICK, n // 3))) for v in u[:2])
        k, start = jnp.arange(n, dtype=np.int32), random.index(u[2], n)
        offset = (k - start) % n
        return bee.best[jnp.where(offset < a + b, (start + (offset + a) % (a + b)) % n, k)]

    def _start(self, state: State) -> Hive:
        hive, distances, n = super()._start(state), state.space.distances, state.space.dim
        if distances is None:
            return hive
        apart = jnp.where(np.eye(n, dtype=bool), jnp.inf, distances)
        near = lax.top_k(-apart, min(_NEIGHBOURS, n - 1))[1]
        walks = jax.vmap(lambda first: _walk(distances, first))(hive.sources[:, 0])
        return hive._replace(sources=walks, notes=near)

    def _confirmed(self, state: State, tol: Array, quiet: Array) -> Array:
        """Wait for a stall. Scouts copy the best ordering, so agreeing sources prove nothing."""
        return has_stalled(quiet, state.nfev, state.space.dim)

    def _failure_limit(self, state: State) -> float:
        return self.limit * state.space.dim


def _moved(
    n: int, move: Array, i: Array, j: Array, side: Array, length: Array, onward: Array
) -> Array:
    """For each place after the move, the place that its item comes from."""
    k = jnp.arange(n, dtype=np.int32)
    first, last = jnp.minimum(i, j) + (side > 0), jnp.maximum(i, j) - (side < 0)
    reversal = jnp.where((first <= k) & (k <= last), first + last - k, k)
    swap = jnp.where(k == i, j, jnp.where(k == j, i, k))
    insertion = _inserted(k, i, j, side, length, onward)
    return jnp.where(move == SWAP, swap, jnp.where(move == INSERTION, insertion, reversal))


def _place(ordering: Array, item: Array) -> Array:
    """Where the item is in the ordering."""
    return jnp.max(jnp.where(ordering == item, jnp.arange(len(ordering), dtype=np.int32), 0))


def _inserted(k: Array, i: Array, j: Array, side: Array, length: Array, onward: Array) -> Array:
    """The indices that move a stretch with j at one end to beside i, so that j is next to i."""
    ahead = jnp.where(onward, j + length - 1, j - length + 1).clip(0, len(k) - 1)
    ahead = jnp.where(j < i, jnp.minimum(ahead, i - 1), jnp.maximum(ahead, i + 1))
    start, length = jnp.minimum(j, ahead), abs(ahead - j) + 1
    gap = i + (side > 0)  # it goes just before this place
    new = jnp.where(start < i, gap - length, gap)
    within = k - new
    stretch = jnp.where((side > 0) == (j == start), start + within, start + length - 1 - within)
    rest = jnp.where(k < new, k, k - length)
    in_stretch = (within >= 0) & (within < length)
    moved = jnp.where(in_stretch, stretch, jnp.where(rest < start, rest, rest + length))
    return jnp.where(i == j, k, moved)


def _walk(distances: Array, first: Array) -> Array:
    """The ordering that starts at `first` and always goes to the nearest item not yet visited."""

    def onward(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        item, free = carry
        free = free.at[item].set(False)
        apart = jnp.minimum(row(distances, item), jnp.finfo(distances.dtype).max)
        return (lax.argmin(jnp.where(free, apart, jnp.inf), 0, np.int32), free), item

    return lax.scan(onward, (first, jnp.ones(len(distances), bool)), length=len(distances))[1]
