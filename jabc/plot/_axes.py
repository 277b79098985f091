"""How a parameter and the objective's values are laid along an axis."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from matplotlib.axis import Axis
from matplotlib.ticker import MaxNLocator

from jabc._common.literal import LITERAL, printable
from jabc._space.choice_options import ChoiceOptions
from jabc._space.space import Space

_MANY = 100  # Numbers that differ by more than this factor are drawn on a logarithmic scale.
_OPEN_REACH = 1.0  # An open side is drawn this many coordinates past the given point.


def spans_decades(values: np.ndarray) -> bool:
    """Whether the finite values are all positive, and far apart."""
    finite = values[np.isfinite(values)]
    return bool(len(finite) and finite.min() > 0 and finite.max() / _MANY > finite.min())


class Parameter(NamedTuple):
    """One coordinate of a space, as the user knows it."""

    space: Space
    column: int  # its place among the coordinates

    @classmethod
    def all_free(cls, space: Space) -> list["Parameter"]:
        if space.orderings:
            raise ValueError("an ordering has no axes to draw along: use jabc.plot.convergence")
        return [cls(space, i) for i in np.flatnonzero(space.lower < space.upper).tolist()]

    @property
    def name(self) -> str:
        return printable(self.space.layout.names[self.column])

    @property
    def whole(self) -> bool:
        return bool(self.space.layout.whole[self.column])

    @property
    def options(self) -> list[str] | None:
        kind = self.space.layout.columns[self.column]
        return list(map(printable, kind.labels)) if isinstance(kind, ChoiceOptions) else None

    def ends(self, through: np.ndarray) -> tuple[float, float]:
        """The coordinates between which it is drawn: one turn of an angle, or else its bounds."""
        i, scale = self.column, self.space.layout.scale
        low, high = float(self.space.lower[i]), float(self.space.upper[i])
        if scale and scale.period is not None and scale.start is not None and scale.period[i]:
            return float(scale.start[i]), float(scale.start[i] + 0.9999 * scale.period[i])
        if scale and scale.open_sides is not None:
            low = through[i] - _OPEN_REACH if scale.open_sides[0, i] else low
            high = through[i] + _OPEN_REACH if scale.open_sides[1, i] else high
        return low, high

    def grid(self, through: np.ndarray, count: int) -> np.ndarray:
        """Evenly spaced coordinates, which for an integer or a choice may be fewer."""
        grid = np.linspace(*self.ends(through), count)
        if not self.whole:
            return grid
        grid = grid if self._is_log else grid.round()
        return grid[np.unique(self.numbers(grid), return_index=True)[1]]

    def numbers(self, coordinates: np.ndarray) -> np.ndarray:
        """The user's numbers at these values of the coordinate, before any sorting."""
        if (scale := self.space.layout.scale) is None:
            return np.asarray(coordinates, float)
        points = np.tile(np.asarray(self.space.lower, float), (*np.shape(coordinates), 1))
        points[..., self.column] = coordinates
        return np.asarray(replace(scale, groups=None).numbers(points))[..., self.column]

    def label(self, axis: Axis) -> None:
        """Give the axis this parameter's name, scale and ticks."""
        axis.set_label_text(self.name, **LITERAL)
        if options := self.options:
            axis.set_ticks(range(len(options)), options, **LITERAL)
        elif self._is_log:
            axis.axes.set(**{f"{axis.axis_name}scale": "log"})  # type: ignore[attr-defined]
        elif self.whole:
            axis.set_major_locator(MaxNLocator("auto", integer=True))

    @property
    def _is_log(self) -> bool:
        scale = self.space.layout.scale
        return bool(scale and scale.log is not None and scale.log[self.column])
