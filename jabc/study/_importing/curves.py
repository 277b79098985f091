"""Whether rows are separate trials, or the progress of one."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Literal

from jabc._common.grouping import group

_LEAST_FALLS = 7  # in a row, which separate trials show once in 40,000 tables
CURVE_DOUBT = (
    "the errors fall from row to row, so the rows could be one trial's progress or separate "
    "trials; say which with --columns milestone=row or --columns trial=row"
)


def is_curve(columns: Iterable[Sequence[float]]) -> bool:
    """Whether these errors fall too steadily for trials. Joined logs rise at each seam."""
    pairs = [pair for errors in columns if len(errors) > 3 for pair in pairwise(errors)]
    falls, rises = sum(a > b for a, b in pairs), sum(a < b for a, b in pairs)
    return falls >= _LEAST_FALLS and 10 * rises <= falls


def trend(cells: Iterable[list[tuple[float, float]]]) -> Literal["unordered", "falling", "rising"]:
    """Of each cell's (step, error) rows. They are ordered if all trials share rising steps."""
    rises = False
    for rows in cells:
        steps = group(rows, lambda row: row[0])
        if len(steps) < 2 or len(set(map(len, steps.values()))) > 1 or list(steps) != sorted(steps):
            return "unordered"
        trials = zip(*steps.values(), strict=True)
        rises |= any(a < b for trial in trials for (_, a), (_, b) in pairwise(trial))
    return "rising" if rises else "falling"
