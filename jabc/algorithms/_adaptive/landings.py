"""The evidence by which AdaptiveABC confirms its answer, in a solve that has `tol`.

A swarm has *landed* when it has converged. One landing proves nothing, since a rugged problem has
many minima. So more swarms start from random points, until enough of them land on the same value.
They may all overlook a narrow basin, so scouts then scan each coordinate through the best point. If
they find nothing better, the answer is confirmed.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._jax.vmap_control import choose
from jabc._numerics.random import GOLDEN_RATIO
from jabc.algorithms._adaptive.box_transform import BoxTransform
from jabc.algorithms._adaptive.design import Design
from jabc.algorithms._base import State, tolerance


class Landings(NamedTuple):
    """A tally of the swarms that have converged, and of the scan that follows."""

    tol: Array
    value: Array  # the best value as it was at the last landing
    agreeing: Array  # the weighted count of independent swarms that landed on that value
    dissenting: Array  # the count of those that landed on a worse value
    # A wide step has an entry in these two for each of its swarms.
    least: Array  # the best value of the swarm that is flying
    independent: Array  # whether that swarm started with no knowledge of the best point
    scanned: Array  # the evaluations spent on scanning through the best point

    @classmethod
    def none(cls, state: State, tol: Array) -> "Landings":
        zero, worst = jnp.zeros((), state.dtype), jnp.full_like(state.best_fun, jnp.inf)
        return cls(tol, worst, zero, zero, worst, jnp.bool(True), jnp.int32(0))

    def landing_spread(self, state: State, design: Design) -> Array:
        """The spread of its bees' values below which the flying swarm counts as landed.

        A swarm that repeats the last landing's value may stop early. One with a new value may hold
        the answer, so it converges further, unless it is far behind. The spread is zero for a swarm
        that is not independent, which leaves it to the usual rules for ending.
        """
        margin = tolerance(self.tol, self.least)
        known = abs(self.least - self.value) <= margin
        behind = jnp.nan_to_num(self.least - state.best_fun, posinf=0)
        new = jnp.maximum(design.new_landing_spread * margin, design.lost_landing_spread * behind)
        return jnp.where(known, design.known_landing_spread * margin, new) * self.independent

    def with_landings(
        self,
        state: State,
        centres: Array,
        widths: Array,
        landed: Array,
        design: Design,
        first: Array | bool = False,
    ) -> "Landings":
        """Count the swarms at `centres` that have `landed`. `first` says that this is stage 1.

        `widths` has each swarm's spread along the coordinate in which it is widest.
        """
        places = BoxTransform(state.space, state.dtype).to_box(centres)
        margin = tolerance(self.tol, state.best_fun)
        counts = landed & self.independent & jnp.isfinite(self.least)
        agrees = counts & (self.least <= state.best_fun + margin)
        # Equal values far apart may be a plateau, such as where a fitted model has lost one of its
        # terms. A swarm stays wide there, whereas at a true minimum it narrows in every direction.
        # So a far landing of a wide swarm counts for less. In stage 1, before the foragers have
        # searched, it even counts against the answer.
        half_width = state.space.upper / 2 - state.space.lower / 2
        near = (abs(places - state.best[None]) <= design.same_place * half_width[None]).all(1)
        near |= widths <= design.narrow_swarm
        agrees &= near | jnp.logical_not(first)
        weight = jnp.where(agrees, jnp.where(near, 1, design.far_landing_weight), 0)
        dissent = jnp.sum(counts & ~agrees, dtype=state.dtype)
        beaten = state.best_fun < self.value - margin
        counted = self._replace(
            value=state.best_fun,
            agreeing=jnp.where(beaten, 0, self.agreeing) + weight.sum(dtype=state.dtype),
            dissenting=self.dissenting + jnp.where(beaten, self.agreeing, 0) + dissent,
            scanned=jnp.where(beaten, 0, self.scanned),
        )
        return choose(landed.any(), counted, self)

    def with_launches(self, launched: Array, independent: Array) -> "Landings":
        """Begin to follow the swarms that were just `launched`."""
        return self._replace(
            least=jnp.where(launched, jnp.inf, self.least),
            independent=jnp.where(launched, independent, self.independent),
        )

    def agreed(self, state: State, design: Design) -> Array:
        """Whether enough swarms have landed on the best value, so that the scouts scan."""
        rugged = self.dissenting >= design.most_dissent
        needed = design.agreeing_landings + jnp.where(rugged, self.dissenting, 0)
        current = state.best_fun >= self.value - tolerance(self.tol, state.best_fun)
        return current & (self.agreeing >= needed)

    def scan(self, state: State, count: int) -> Array:
        """The scouts' next points: the best one, with one coordinate moved across the box."""
        dim = state.space.dim
        place, moved = jnp.divmod(self.scanned + np.arange(count, dtype=np.int32), dim)
        u = (place.astype(state.dtype) * GOLDEN_RATIO) % 1
        across = state.space.from_unit(jnp.broadcast_to(u[:, None], (count, dim)))
        return jnp.where(moved[:, None] == np.arange(dim)[None], across, state.best[None])

    def with_scan(self, count: Array | int) -> "Landings":
        """Count `count` more evaluations of the scan."""
        return self._replace(scanned=self.scanned + count)

    def unconfirmed(self) -> "Landings":
        """Forget the evidence for the best value, so that it must be confirmed again."""
        return self._replace(agreeing=0 * self.agreeing, scanned=0 * self.scanned)

    def confirmed(self, state: State, design: Design) -> Array:
        """Whether enough swarms agree, and the scan has ended without finding a better value."""
        return self.agreed(state, design) & (self.scanned >= design.scan_per_dim * state.space.dim)
