"""Maps between a search's coordinates and the user's numbers: logarithms, angles, open sides.

Algorithms need a finite box in which equal steps matter about equally. So a log parameter is
searched by its logarithm, an angle wraps around, and an infinite range is squeezed into a finite
one. The code runs in NumPy on known values, which can then be checked, and in JAX on traced ones.
"""

import operator
from dataclasses import dataclass
from functools import reduce

import jax
import numpy as np

from jabc._common.types import EitherArray, Namespace
from jabc._jax.partition import namespace, without_gradient

# On an open side, coordinate u stands for the number unit·sinh(sinh(u)), and reaches ±_REACH. Half
# of that range lies within 19 units of zero, and its ends are 4e11 units away. A point beyond
# ±_FAR counts as having run away.
_REACH, _FAR = 4.0, 3.95
_LOG_REACH, _LOG_FAR = np.sinh([_REACH, _FAR])
# An angle's box goes on past either end of its period, so that a search can cross the seam.
_SPARE_TURNS = 0.25
# The box extends this far past the outermost whole numbers, so that they get an equal share of it.
_CELL = 0.49


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Scale:
    """How each coordinate maps to a number.

    Each array has an entry for every coordinate. It is None if no coordinate needs it, so that a
    compiled program holds only the maps that are used. An array may have a leading axis of
    problems, and then the points must have it too.
    """

    log: EitherArray | None  # true where the coordinate is the number's logarithm
    unit: EitherArray | None  # the typical size of a number with an open side, and otherwise zero
    open_sides: EitherArray | None  # (2, D): whether the lower and the upper bound are infinite
    start: EitherArray | None  # where an angle's period begins
    period: EitherArray | None  # zero unless the coordinate is an angle
    whole: EitherArray | None  # true for those of the mapped numbers that are rounded
    groups: EitherArray | None = None  # Coordinates that have the same entry here are sorted.

    @property
    def mapped(self) -> EitherArray:
        """A mask of the coordinates that differ from the user's numbers."""
        maps = (a != 0 for a in (self.log, self.unit, self.period) if a is not None)
        return reduce(operator.or_, maps)

    def numbers(self, u: EitherArray) -> EitherArray:
        """The user's numbers at these coordinates."""
        xp = self._namespace(u)
        if self.groups is not None:
            u = xp.take_along_axis(u, sorting(self.groups, u), -1)
        x = self._wrapped(u)
        # The inner `_only` gives the other coordinates a zero, so that neither they nor their
        # derivatives overflow in the branch that is discarded.
        if self.unit is not None:
            stretched = _row(self.unit, u) * xp.sinh(xp.sinh(_only(xp, self._stretched, u, 0)))
            x = _only(xp, self._stretched, stretched, x)
        if self.log is not None:
            x = _only(xp, self.log, xp.exp(_only(xp, self.log, u, 0)), x)
        return x if self.whole is None else _only(xp, self.whole, xp.round(x), x)

    def coordinates(self, x: EitherArray) -> EitherArray:
        """The inverse of `numbers`."""
        return self._wrapped(self._unwrapped(x))

    def canonical(self, u: EitherArray) -> EitherArray:
        """The same point, with angles wrapped and whole numbers at their exact coordinates."""
        if self.whole is None:
            return self._wrapped(u)
        centred = self.coordinates(self.numbers(u))
        return _only(self._namespace(u), self.whole, centred, self._wrapped(u))

    def coarse(self, u: np.ndarray) -> np.ndarray:
        """The coordinates, less those digits of the mapped ones that vary with the processor."""
        return np.where(_row(self.mapped, u), u.astype(np.float32), u)

    def box(self, low: EitherArray, high: EitherArray, eps: float) -> tuple[EitherArray, ...]:
        """The coordinates' bounds, within which no rounding takes a number past `low` or `high`."""
        xp = self._namespace((low, high))
        if self.whole is not None:
            low = _only(xp, self.whole, xp.ceil(low) - _CELL, low)
            high = _only(xp, self.whole, xp.floor(high) + _CELL, high)
        lower, upper = self._unwrapped(low), self._unwrapped(high)
        if self.unit is not None:
            ends = self._ends(_REACH, _LOG_REACH)
            lower = xp.where(low == -np.inf, _row(ends[0], low), lower)
            upper = xp.where(high == np.inf, _row(ends[1], high), upper)
        slack = [without_gradient(self.slack(side, eps)) for side in (lower, upper)]
        roomy = upper - lower > 2 * sum(slack)
        lower, upper = lower + slack[0] * roomy, upper - slack[1] * roomy
        spare = 0 if self.period is None else _SPARE_TURNS * _row(self.period, lower)
        return lower - spare, upper + spare

    def slack(self, u: EitherArray, eps: float) -> EitherArray:
        """How far rounding may move a coordinate, on its way to a number and back."""
        xp = self._namespace(u)
        size, length = xp.zeros_like(u), xp.abs(u)
        if self.unit is not None:
            size = _only(xp, self._stretched, 4 * length, size)
        return eps * (size if self.log is None else _only(xp, self.log, length + 4, size))

    def runs_away(self, u: EitherArray, value: EitherArray) -> EitherArray | np.bool_:
        """Whether a point is at the far end of an open side, or its value about to overflow."""
        if self.open_sides is None:
            return np.False_
        lowest, highest = (_row(end, u) for end in self._ends(_FAR, _LOG_FAR))
        below, above = (_row(self.open_sides[..., side, :], u) for side in (0, 1))
        far = (below & (u < lowest)) | (above & (u > highest))
        overflows = value < -(float(np.finfo(value.dtype).max) ** 0.9)
        return far.any(-1) | (overflows & (below | above).any(-1))

    @property
    def _stretched(self) -> EitherArray:
        """A mask of the coordinates that go through sinh(sinh(u)): open, and not logarithms."""
        assert self.unit is not None
        return self.unit > 0 if self.log is None else (self.unit > 0) & ~self.log

    def _ends(self, reach: float, log_reach: float) -> list[EitherArray]:
        """The lower and upper coordinates that lie this far out along each open side."""
        assert self.unit is not None
        xp, log = self._namespace(None), False if self.log is None else self.log
        middle = xp.where(log, xp.log(xp.where(self.unit > 0, self.unit, 1)), 0)
        return [middle + sign * xp.where(log, log_reach, reach) for sign in (-1, 1)]

    def _unwrapped(self, x: EitherArray) -> EitherArray:
        """The coordinates of these numbers, with angles left as they are."""
        xp, u = self._namespace(x), x
        with np.errstate(all="ignore"):  # What is out of range becomes NaN, and is refused later.
            if self.unit is not None:
                units = x / _row(xp.where(self.unit > 0, self.unit, 1), x)
                finite = xp.where(xp.isinf(units), 0, units)  # An infinite one has no derivative.
                u = _only(xp, self._stretched, xp.arcsinh(xp.arcsinh(finite)), u)
                u = xp.where(xp.isinf(x), x, u)
            if self.log is not None:
                logs = xp.log(_only(xp, self.log, xp.where(xp.isinf(x), 1, x), 1))
                u = xp.where(xp.isinf(x), x, _only(xp, self.log, logs, u))
        return u

    def _wrapped(self, u: EitherArray) -> EitherArray:
        """The coordinates, with each angle moved into its period."""
        if self.period is None or self.start is None:
            return u
        xp, start, period = self._namespace(u), _row(self.start, u), _row(self.period, u)
        outside = (period > 0) & ((u < start) | (u >= start + period))
        return xp.where(outside, start + (u - start) % xp.where(period > 0, period, 1), u)

    def _namespace(self, more: object) -> Namespace:
        return namespace((self, more))


def sorting(groups: EitherArray, u: EitherArray) -> EitherArray:
    """The indices that sort each group of the coordinates, and leave the others in their places."""
    xp = namespace((groups, u))
    return xp.lexsort((without_gradient(u), xp.broadcast_to(_row(groups, u), u.shape)))


def _row(array: EitherArray, like: EitherArray) -> EitherArray:
    """The array with as many axes as `like`. An axis of problems stays first.

    Broadcasting would misplace that axis, and a user's JAX may forbid rank promotion.
    """
    return array.reshape(array.shape[:-1] + (1,) * (like.ndim - array.ndim) + array.shape[-1:])


def _only(xp: Namespace, mask: EitherArray, yes: EitherArray, no: object) -> EitherArray:
    """`where`, with a mask over the coordinates."""
    return xp.where(_row(mask, yes), yes, no)
