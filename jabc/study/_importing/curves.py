"""Telling whether rows are separate trials or the progress of trials, and of which trials.

A log of progress that was read as trials would give a mean that is far too high, without any error.
Its marks are that a count rises from row to row, and that the error falls.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import accumulate, pairwise

from jabc._common.grouping import group
from jabc.study._suite.suites import ZERO_ERROR

CURVE_DOUBT = (
    "the errors fall from row to row, so the rows could be one trial's progress or separate "
    "trials; say which with --columns milestone=row or --columns trial=row"
)


def is_curve(columns: Iterable[Sequence[float]]) -> bool:
    """Whether these errors fall too steadily to be separate trials.

    Among n + 1 separate trials, the falls less the rises have a variance of (n + 2) / 3, and pass
    four deviations about once in 30,000 tables. A log may end with a bad point, so the errors are
    also tried without the last.
    """
    signs = [[(a > b) - (a < b) for a, b in pairwise(errors)] for errors in columns]
    for end in (None, -1):
        moves = [list(filter(None, column[:end])) for column in signs if any(column)]
        if sum(map(sum, moves)) >= 4 * (sum(len(m) + 2 for m in moves) / 3) ** 0.5 > 0:
            return True
    return False


def trend(steps: Sequence[float], errors: Sequence[float]) -> str:
    """Say whether rows are in the order of logs that are "falling" or "rising", or "unordered"."""
    trials = group(sorted(zip(trials_in_order(steps), steps, errors, strict=False)), lambda r: r[0])
    if min(map(len, trials.values()), default=0) < 2:
        return "unordered"
    rises = any(a[2] < b[2] for log in trials.values() for a, b in pairwise(log))
    return "rising" if rises else "falling"


def differ_in_length(steps: Sequence[float], errors: Sequence[float]) -> bool:
    """Whether rows that miss the optimum are about tenfold apart, as separate trials are not."""
    spent = [step for step, error in zip(steps, errors, strict=True) if abs(error) > ZERO_ERROR]
    return max(spent, default=0) > 9 * min(spent, default=0)


def trials_in_order(steps: Sequence[float]) -> list[int]:
    """Number the trial of each row from its step alone, or number none if they show no order.

    The rows may go step by step through all the trials, or trial by trial. Trials that follow each
    other must start alike or end alike, since the rows could otherwise be shuffled.
    """
    counts = set(Counter(steps).values())
    if len(counts) == 1 and list(steps) in (sorted(steps), sorted(steps, reverse=True)):
        return list(range(*counts)) * len(set(steps))
    trials = list(accumulate((b < a for a, b in pairwise(steps)), initial=0))
    pairs = list(zip(trials, steps, strict=False))
    starts, ends = set(dict(reversed(pairs)).values()), set(dict(pairs).values())
    return trials if len(set(pairs)) == len(pairs) and 1 in (len(starts), len(ends)) else []
