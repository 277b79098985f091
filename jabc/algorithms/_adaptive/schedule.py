"""AdaptiveABC's five stages, and how the budget is divided among them.

A *round* is one pass through the stages: a first swarm, foraging alone, foraging together, hopping,
and the last swarms. Each stage's length is set when it begins, from what is left of the round, so a
swarm that converges early leaves its evaluations to the later stages.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc.algorithms._adaptive.design import Design
from jabc.algorithms._adaptive.field import Field, ForageMode
from jabc.algorithms._base import State

# The stage stays at HOPPING from one hop to the next. From LAST_SWARMS on, it goes up by one for
# each new swarm, and so tells `launch` whose turn it is.
FIRST_SWARM, ALONE, TOGETHER, HOPPING, LAST_SWARMS = range(5)


class Schedule(NamedTuple):
    """Where a trial is in its round of stages. Times are counts of evaluations."""

    stage: Array
    since: Array  # when the stage began
    until: Array  # when it ends, unless its swarm ends sooner
    end: Array  # when the round ends
    together_share: Array  # the share of the remaining evaluations that stage 3 will get

    @classmethod
    def first(cls, state: State, design: Design) -> "Schedule":
        """The first swarm's stage."""
        dim, end = float(state.space.dim), _round_length(state, design)
        floor = design.first_swarm_floor_per_dim * dim * max(1, dim / design.first_swarm_floor_dim)
        until = jnp.maximum(design.first_swarm_share * end, floor)
        cap = jnp.maximum(design.brief_swarm_per_dim_squared * dim, design.first_swarm_cap_per_dim)
        until = jnp.where(design.first_swarm_share > 0, jnp.minimum(until, cap * dim), 0)
        zero = jnp.zeros_like(end)
        return cls(jnp.int32(FIRST_SWARM), zero, until, end, zero + design.together_share)

    @property
    def flying(self) -> Array:
        """Whether this stage belongs to a swarm, and not to the foragers."""
        return (self.stage == FIRST_SWARM) | (self.stage >= HOPPING)

    def following(self, state: State, design: Design, count: int) -> "Schedule":
        """The next stage. When a round is over, another begins with foraging alone."""
        # The dimension is a float, since its products would overflow an int32.
        dim, now = float(state.space.dim), state.nfev.astype(state.dtype)
        new_round = now >= self.end
        end = jnp.where(new_round, now + _round_length(state, design), self.end)
        left = end - now
        # A patient swarm needs as many generations as the first swarm did. If those were many,
        # they will not fit, so the budget goes to the foragers.
        slow = self.stage == FIRST_SWARM
        slow &= now - self.since > design.slow_steps_per_dim * dim * count
        together_share = jnp.where(slow, design.together_share_if_slow, self.together_share)

        reserve = design.reserve_per_dim_squared * dim**2 + design.reserve_share * end
        may_hop = design.homing & (left > reserve)
        stage = self.stage + (self.stage != HOPPING).astype(np.int32)
        stage = jnp.where((stage == HOPPING) & ~may_hop, LAST_SWARMS, stage)
        stage = jnp.where(new_round, ALONE, stage)

        brief = jnp.minimum(design.brief_swarm_per_dim_squared * dim**2, left)
        span = jnp.where(stage == HOPPING, brief, left)
        span = jnp.where(stage == TOGETHER, together_share * left, span)
        span = jnp.where(stage == ALONE, _planned_alone_share(design) * left, span)
        return Schedule(stage, now, now + span, end, together_share)

    def borrows(self, design: Design) -> Array:
        """Whether this is a first swarm that gets more than its share, as the budget is short."""
        first = self.stage == FIRST_SWARM
        return first & (self.until - self.since > design.first_swarm_share * self.end + 1)

    def repeated(self, now: Array) -> "Schedule":
        """The same stage again from `now`, with the same length."""
        return self._replace(since=now, until=jnp.minimum(now + self.until - self.since, self.end))

    def extended_until(self, now: Array, design: Design) -> Array:
        """The new end of foraging alone, when that has just made a clear gain."""
        span = self.end - self.since
        later = now + design.alone_extension * (1 - design.together_share) * span
        return jnp.clip(later, self.until, self.since + design.most_alone_share * span)

    def halfway_alone(self, design: Design) -> Array:
        """The middle of foraging alone, as it was planned before any extension."""
        return self.since + _planned_alone_share(design) * (self.end - self.since) / 2

    def forage_mode(self, nfev: Array, field: Field, design: Design) -> ForageMode:
        """How the bees forage at `nfev`. Together, their field shrinks steadily to one layer."""
        now, span = nfev.astype(self.until.dtype), jnp.maximum(self.until - self.since, 1)
        count, layers, dim = field.bee_count, field.layers, field.points.shape[1]
        affordable = span / design.least_tries_per_source
        least = jnp.minimum(affordable, design.least_sources_per_dim * dim)
        first_depth = jnp.clip(span / (design.tries_per_source * count), least / count, layers)
        depth = jnp.clip(jnp.ceil(first_depth * (self.until - now) / span), 1, layers)
        depth = jnp.where(self.stage == TOGETHER, depth, 1).astype(np.int32)
        return ForageMode(self.stage == ALONE, depth, filling=now - self.since < depth * count)


def _planned_alone_share(design: Design) -> float:
    """The share of the remaining evaluations that stage 2 gets, if it is never extended."""
    return design.alone_share * (1 - design.together_share)


def _round_length(state: State, design: Design) -> Array:
    """The evaluations to plan for: those left, but a vast budget is spent in growing rounds."""
    spent, left = state.nfev.astype(state.dtype), (state.max_evals - state.nfev).astype(state.dtype)
    most = jnp.maximum(float(design.round_per_dim * state.space.dim), design.round_growth * spent)
    return jnp.where(left > 0, jnp.minimum(left, most), most)
