"""Deciding which results count as equal.

Rank tests see only order, so two algorithms that reach the same minimum could differ
"significantly" by rounding alone, or because one's file has fewer digits. Values are therefore made
equal before they are ranked, wherever rounding could explain their difference.
"""

from collections.abc import Callable, Sequence
from decimal import Decimal

import numpy as np

from jabc._common.grouping import group
from jabc.study._planning.cell import Cell

_NOISE = 1e-11  # the relative rounding error of a long sum in float64
# An error is a value in the thousands less its bias, so it keeps that value's absolute rounding.
_ERROR_NOISE = 1e-9
_LEAST_DIGITS, _ALL_DIGITS = 6, 12
_TELLING_VALUES = 5  # Fewer values than this may all be short just because they are round.


class Ties:
    """Knows to how many digits each algorithm's results were written."""

    def __init__(self, cells: Sequence[Cell]) -> None:
        by_label = group(cells, lambda cell: (cell.algorithm, cell.measure == "error"))
        self._digits = {key: _digits(its_cells) for key, its_cells in by_label.items()}

    def tied(self, cells: Sequence[Cell], sample: Callable[[Cell], np.ndarray]) -> list[np.ndarray]:
        """Take a `sample` of values from each cell, and make equal the values that tie."""
        are_errors, samples = cells[0].measure == "error", list(map(sample, cells))
        pooled = np.concatenate(samples)
        digits = min(self._digits[cell.algorithm, cell.measure == "error"] for cell in cells)
        if digits < _ALL_DIGITS:
            pooled = np.array([float(f"{value:.{digits - 1}e}") for value in pooled.tolist()])
        # Measure from the lowest value of a tie, so that a chain of small gaps cannot extend it.
        lowest = -np.inf
        for i in np.argsort(pooled):
            value = float(pooled[i])
            noise = _NOISE * abs(lowest) + _ERROR_NOISE * are_errors
            pooled[i] = lowest = lowest if value - lowest <= noise < np.inf else value
        return np.split(pooled, np.cumsum([len(values) for values in samples])[:-1])


def _digits(cells: list[Cell]) -> int:
    """The significant digits with which one algorithm's results seem to have been written."""
    values = np.unique(np.concatenate([abs(cell.errors[:, -1]) for cell in cells]))
    values = values[np.isfinite(values) & (values > 0)]
    is_ours = any(cell.best_x is not None for cell in cells)
    if is_ours or (len(values) < _TELLING_VALUES and cells[0].measure != "error"):
        return _ALL_DIGITS
    written = (Decimal(repr(value).removesuffix(".0")) for value in values.tolist())
    return max([_LEAST_DIGITS, *(len(number.as_tuple().digits) for number in written)])
