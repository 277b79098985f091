"""Telling whether rows are separate trials, or the progress of one trial.

A log of progress that was read as trials would give a mean that is far too high, without any error.
Its mark is that the error falls from row to row.
"""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Literal

from jabc._common.grouping import group

_LEAST_FALLS = 7  # Separate trials fall so many times in a row only once in 40,000 tables.
CURVE_DOUBT = (
    "the errors fall from row to row, so the rows could be one trial's progress or separate "
    "trials; say which with --columns milestone=row or --columns trial=row"
)


def is_curve(columns: Iterable[Sequence[float]]) -> bool:
    """Whether these errors fall too steadily to be separate trials.

    A few rises are allowed, because logs that were joined rise where each new one starts.
    """
    pairs = [pair for errors in columns if len(errors) > 3 for pair in pairwise(errors)]
    falls, rises = sum(a > b for a, b in pairs), sum(a < b for a, b in pairs)
    return falls >= _LEAST_FALLS and 10 * rises <= falls


def trend(cells: Iterable[list[tuple[float, float]]]) -> Literal["unordered", "falling", "rising"]:
    """Classify each cell's (step, error) rows, to tell whether the step counts a trial's progress.

    The rows are "unordered" unless each cell's steps ascend and have equally many rows. Ordered
    rows are "rising" if any trial's error ever grows, and otherwise "falling".
    """
    rises = False
    for rows in cells:
        steps = group(rows, lambda row: row[0])
        if len(steps) < 2 or len(set(map(len, steps.values()))) > 1 or list(steps) != sorted(steps):
            return "unordered"
        trials = zip(*steps.values(), strict=True)
        rises |= any(a < b for trial in trials for (_, a), (_, b) in pairwise(trial))
    return "rising" if rises else "falling"
