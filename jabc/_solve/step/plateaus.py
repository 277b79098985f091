"""Tells a plateau from a minimum, so that `tol` does not confirm a flat penalty.

Every algorithm takes agreeing values as evidence, but on a plateau all values agree, and a better
region may lie anywhere in it. So a best value that turns up in places far apart must show that it
is the floor of a valley: the values above it come down to it gradually, and it is not so common
that the first points hit it. This only watches the evaluations, so it serves any algorithm.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._common.types import Namespace
from jabc._problem.problem import Point, SearchProblem

_SAME_PLACE = 1e-2  # in half widths
_LEVELS = 6  # A slope shows at least this many values. Fewer may be the steps of a penalty.
_CLIFF = 3  # A drop of over this many times the spread of those values is no slope.
_FIRST_EVALS = 12  # the least number of points that serve as a sample of the box
_COMMON = 0.1  # the share of that sample which makes a value common


class Ground(NamedTuple):
    """What a trial has seen at and just above its best value. Only feasible points count."""

    scattered: Array  # whether the value has turned up far from the best point
    early: Array  # how many of the first points had it
    levels: Array  # the least distinct values that were worse, in rising order

    @classmethod
    def unseen(cls, xp: Namespace, dtype: np.dtype, lanes: tuple[int, ...] = ()) -> "Ground":
        levels = xp.full((*lanes, _LEVELS), np.inf, dtype)
        return cls(xp.zeros(lanes, bool), xp.zeros(lanes, np.int32), levels)

    def after(
        self,
        problem: SearchProblem,
        points: Point,
        best: Point,
        *,
        margin: Array,
        gained: Array,
        step: Array,
    ) -> "Ground":
        """The ground after the points of step number `step`, which `best` already includes."""
        values = points.feasible_value
        agreeing = (values <= best.value + margin) & (values < jnp.inf)
        far = abs(points.x - best.x[None]) > _SAME_PLACE * problem.region.half_widths[None]
        scattered = (self.scattered & ~gained) | (agreeing[:, None] & far).any()

        sampling = step <= (_FIRST_EVALS - 1) // len(values)
        # Under a loose `tol` much of a gentle bowl agrees too, so only exact ties count here.
        ties = jnp.sum(sampling & agreeing & (values == best.value), dtype=np.int32)
        early = jnp.where(gained, 0, self.early) + ties

        # Each step adds only its least new level, which spares a sort.
        known = (values[:, None] == self.levels[None]).any(1)
        level = jnp.where(agreeing | known, jnp.inf, values).min()
        pushed_up = jnp.maximum(jnp.concatenate([level[None], self.levels[:-1]]), level)
        return Ground(scattered, early, jnp.minimum(self.levels, pushed_up))

    def is_plateau(self, value: Array, margin: Array, rows: int) -> Array:
        """Whether the best `value` may be a plateau's, in a search with `rows` points in a step."""
        nearest, furthest = self.levels[0], self.levels[-1]
        drop = nearest - value - 2 * margin
        slopes = (furthest < jnp.inf) & (drop <= _CLIFF * (furthest - nearest))
        # A loss that slopes down to exactly zero, such as a hinge, has a floor of any width.
        common = (self.early >= _COMMON * max(rows, _FIRST_EVALS)) & (value != 0)
        return self.scattered & (common | ~slopes)
