"""Sentences on what a reader must know before trusting a comparison.

Results from several sources may have unequal budgets, missing cells or only means. The tables would
look just as sound, so the report prints these sentences beside them.
"""

import math
from collections.abc import Callable, Iterable, Sequence

from jabc._common.grouping import group, listed
from jabc.algorithms import ALGORITHMS
from jabc.study._planning.cell import Cell, budget, budget_range
from jabc.study._suite import suites


def budget_conflicts(cells: Iterable[Cell]) -> list[str]:
    """One sentence for each dimension at which some function was run on different budgets."""
    conflicts: dict[int, str] = {}
    for (dim, function), rivals in sorted(group(cells, lambda c: (c.dim, c.function)).items()):
        rich = max(rivals, key=lambda cell: budget_range(cell)[0])
        poor = min(rivals, key=lambda cell: budget_range(cell)[1])
        if (spent := budget_range(rich)[0]) > budget_range(poor)[1]:
            conflicts.setdefault(
                dim,
                f"Budgets differ at D = {dim}, so comparisons there are not fair: "
                f"on {suites.label(function)}, "
                f"{rich.algorithm!r} had {spent:,} evaluations and {poor.algorithm!r} had "
                f"{budget(poor):,}.",
            )
    return list(conflicts.values())


def older_cells(cells: Sequence[Cell]) -> list[str]:
    """One sentence for each label with cells from before a release revised its algorithm."""
    current, notes = {kind.__name__: kind._REVISION for kind in ALGORITHMS.values()}, []
    for label, its_cells in group(cells, lambda cell: cell.algorithm).items():
        released = (current.get(str(cell.settings.get("class")), 1) for cell in its_cells)
        newest = max(*released, *(cell.revision for cell in its_cells))
        if older := [cell for cell in its_cells if cell.revision < newest]:
            places = "; ".join(
                f"{', '.join(suites.label(cell.function) for cell in at_dim)} at D = {dim}"
                for dim, at_dim in group(older, lambda cell: cell.dim).items()
            )
            notes.append(
                f"These cells of {label!r} are older: they hold trials of an earlier revision of "
                f"its algorithm: {places}. Delete their files to have them computed again."
            )
    return notes


def remarks_of(cells: Sequence[Cell]) -> list[str]:
    """The remarks on how files were read. All a file's cells carry them, but each is given once."""
    return list(dict.fromkeys(remark for cell in cells for remark in cell.remarks))


def caveats(cells: Sequence[Cell]) -> list[str]:
    """One sentence for each way in which the results are incomplete or hard to compare."""
    notes = remarks_of(cells) + older_cells(cells)
    algorithms = group(cells, lambda cell: cell.algorithm)
    problems = {(cell.function, cell.dim) for cell in cells}

    def note(text: str, applies: Callable[[Cell], bool]) -> None:
        """Add a sentence that names the algorithms with a cell to which it applies, if any."""
        if labels := dict.fromkeys(repr(cell.algorithm) for cell in cells if applies(cell)):
            notes.append(text.format(listed(labels, 6)))

    for labels in group(cells, lambda cell: cell.algorithm.casefold()).values():
        if len(spellings := {cell.algorithm for cell in labels}) > 1:
            names = " and ".join(map(repr, sorted(spellings)))
            notes.append(f"{names} differ only in case, and count as different algorithms.")
    for name, rivals in group(cells, lambda cell: cell.function).items():
        digests = {(cell.fingerprints or {}).get("problem", "") for cell in rivals} - {""}
        # Only digests of one kind, which is named before the colon, can be compared.
        if len(digests) > len({digest.partition(":")[0] for digest in digests}):
            notes.append(f"The code or data of {name!r} differed between these results.")
    note(
        "Only means are known of {}. They enter the tables and the ranks, but no test or figure.",
        lambda cell: cell.averaged,
    )
    if len(algorithms) > 1:
        note(
            "The budget of {} is not recorded: check that it equals the others'.",
            lambda cell: cell.max_evals is None and cell.nfev is None,
        )
        note(
            "Some functions or dimensions are missing for {}. Comparisons use those in common.",
            lambda cell: len(algorithms[cell.algorithm]) < len(problems),
        )
        note(
            "There are fewer than four trials of {}, so the tests can show little or nothing.",
            lambda cell: len(cell.errors) < 4 and not cell.averaged,
        )
    note(
        "Some trials of {} found no finite value or no feasible point. They rank last.",
        lambda cell: math.isinf(abs(cell.errors[:, -1]).max()),
    )
    cells = [cell for cell in cells if not cell.averaged]
    if len(set(counts := [len(cell.errors) for cell in cells])) > 1:
        fewest = cells[counts.index(min(counts))]
        notes.append(
            f"Trial counts differ, from {min(counts)} ({fewest.algorithm!r} on {fewest.place}) "
            f"to {max(counts)}."
        )
    return notes
