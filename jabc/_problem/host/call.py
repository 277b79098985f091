"""The record of one call of a simulator, as the call cache and the journal keep it.

A record outlasts its search, so its point is in the user's numbers and the labels of choices. Those
keep their meaning when the bounds or the order of the options change.
"""

import hashlib
import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jabc._space.choice_options import ChoiceOptions
from jabc._space.layout import Layout

Point: TypeAlias = tuple[float | str, ...]


class Call(NamedTuple):
    point: Point
    fun: float  # The value is NaN if the call failed.
    seconds: float
    error: str = ""
    # A call is unsettled if it has no value yet, or if its failure ended a search. It is then tried
    # again.
    settled: bool = True
    # The digest of the point as a search asked for it. It is empty for a row that a person typed.
    stamp: str = ""
    residuals: np.ndarray | None = None  # of a fit, whose `fun` is the sum of their squares

    @property
    def failed(self) -> bool:
        return bool(self.error) and math.isnan(self.fun)

    def retried(self) -> "Call":
        """The call, but unsettled if it gave no number. A failure that a person typed stands."""
        return self._replace(settled=False) if self.stamp and math.isnan(self.fun) else self


def points_of(layout: Layout, numbers: np.ndarray) -> list[Point]:
    """Rows of numbers as points, with each choice's label in place of its position."""
    columns = [
        [kind.labels[round(n)] for n in column] if isinstance(kind, ChoiceOptions) else column
        for kind, column in zip(layout.columns, (numbers.T + 0.0).tolist(), strict=True)
    ]
    return list(zip(*columns, strict=True))


def numbers_of(layout: Layout, points: Sequence[Point]) -> np.ndarray:
    """The inverse of `points_of`."""
    numbers = np.zeros((len(points), len(layout.columns)))
    for i, column in enumerate(zip(*points, strict=True)):
        kind = layout.columns[i]
        numbers[:, i] = [*map(kind.position, column)] if isinstance(kind, ChoiceOptions) else column
    return numbers


def digest(point: Point) -> str:
    """A short hash that identifies a point exactly. Journals store it, so it must not change."""
    text = ",".join(field if isinstance(field, str) else field.hex() for field in point)
    return hashlib.blake2b(text.encode(errors="replace"), digest_size=8).hexdigest()


def one_line(error: BaseException) -> str:
    """An error as one short line of printable text, which fits in a journal's field."""
    text = f"{type(error).__name__}: {error}".removesuffix(": ")[:500]
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())
