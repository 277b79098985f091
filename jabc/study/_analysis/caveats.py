"""What a reader must know before trusting a comparison: unequal budgets and missing data."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TypeVar

from jabc.study._planning.cell import Cell, budget, budget_range

Key = TypeVar("Key", bound=Hashable)


def group(cells: Iterable[Cell], key: Callable[[Cell], Key]) -> dict[Key, list[Cell]]:
    """Gather cells by a key, in the order of first appearance."""
    groups = defaultdict(list)
    for cell in cells:
        groups[key(cell)].append(cell)
    return dict(groups)


def budget_conflicts(cells: Iterable[Cell]) -> list[str]:
    """One sentence for each dimension at which some function was run on different budgets."""
    conflicts: dict[int, str] = {}
    for (dim, function), rivals in sorted(group(cells, lambda c: (c.dim, c.function)).items()):
        rich = max(rivals, key=lambda cell: budget_range(cell)[0])
        poor = min(rivals, key=lambda cell: budget_range(cell)[1])
        if (spent := budget_range(rich)[0]) > budget_range(poor)[1]:
            conflicts.setdefault(
                dim,
                f"Budgets differ at D = {dim}, so comparisons there are not fair: on F{function}, "
                f"{rich.algorithm!r} had {spent:,} evaluations and {poor.algorithm!r} had "
                f"{budget(poor):,}.",
            )
    return list(conflicts.values())


def caveats(cells: Sequence[Cell]) -> list[str]:
    """Sentences on what the results lack."""
    notes = []
    algorithms = group(cells, lambda cell: cell.algorithm)
    problems = {(cell.function, cell.dim) for cell in cells}

    def note(text: str, applies: Callable[[list[Cell]], bool]) -> None:
        if labels := [repr(label) for label, own in algorithms.items() if applies(own)]:
            more = f" and {len(labels) - 6} more" if len(labels) > 6 else ""
            notes.append(text.format(", ".join(labels[:6]) + more))

    if len(algorithms) > 1:
        note(
            "The budget of {} is not recorded: check that it equals the others'.",
            lambda own: any(cell.max_evals is None and cell.nfev is None for cell in own),
        )
        note(
            "Some functions or dimensions are missing for {}. Comparisons use those in common.",
            lambda own: len(own) < len(problems),
        )
        note(
            "There are fewer than four trials of {}, so the tests can show little or nothing.",
            lambda own: any(len(cell.errors) < 4 for cell in own),
        )
    note(
        "Some trials of {} found no finite value. They rank last.",
        lambda own: any(math.isinf(cell.errors[:, -1].max()) for cell in own),
    )
    counts = [len(cell.errors) for cell in cells]
    if min(counts) < max(counts):
        fewest = cells[counts.index(min(counts))]
        notes.append(
            f"Trial counts differ, from {min(counts)} ({fewest.algorithm!r} on F{fewest.function} "
            f"at D = {fewest.dim}) to {max(counts)}."
        )
    return notes
