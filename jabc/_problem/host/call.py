"""One call of a simulator, in terms that outlast a search: numbers, and labels for choices."""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jabc._space.choice_options import ChoiceOptions
from jabc._space.layout import Layout

Point: TypeAlias = tuple[float | str, ...]


class Call(NamedTuple):
    point: Point
    fun: float  # NaN if it failed
    seconds: float
    error: str = ""
    # False if it has no value yet, or if its failure ended a search. Then it is tried again.
    settled: bool = True
    stamp: str = ""  # the digest of the point as a search asked for it; none if it was typed


def points_of(layout: Layout, numbers: np.ndarray) -> list[Point]:
    columns = [
        [kind.labels[round(n)] for n in column] if isinstance(kind, ChoiceOptions) else column
        for kind, column in zip(layout.columns, (numbers.T + 0.0).tolist(), strict=True)
    ]
    return list(zip(*columns, strict=True))


def numbers_of(layout: Layout, points: Sequence[Point]) -> np.ndarray:
    """The inverse of `points_of`."""
    numbers = np.zeros((len(points), len(layout.columns)))
    for i, (kind, column) in enumerate(
        zip(layout.columns, zip(*points, strict=True), strict=False)
    ):
        numbers[:, i] = (
            list(map(kind.position, column)) if isinstance(kind, ChoiceOptions) else column
        )
    return numbers


def digest(point: Point) -> str:
    """Journals rely on this recipe."""
    text = ",".join(field if isinstance(field, str) else field.hex() for field in point)
    return hashlib.blake2b(text.encode(errors="replace"), digest_size=8).hexdigest()


def one_line(error: BaseException) -> str:
    text = f"{type(error).__name__}: {error}".removesuffix(": ")[:500]
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())
