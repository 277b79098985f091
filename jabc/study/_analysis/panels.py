"""Dividing cells into panels, which are the groups that are ranked and tabulated together.

A competition has a panel for each dimension. A user's problems usually have one dimension each, and
a panel for each would leave nothing to rank across, so they share a single panel.
"""

from collections.abc import Sequence

from jabc._common.grouping import group
from jabc.study._planning.cell import Cell
from jabc.study._suite import suites

ALL = "all"
Panel = int | str  # a dimension, or ALL


def panels(cells: Sequence[Cell]) -> dict[Panel, list[Cell]]:
    by_dim = group(cells, lambda cell: cell.dim)
    problems = {(cell.function, cell.dim) for cell in cells}
    # A user's problems share a panel, unless one of them was run at several dimensions.
    if (
        len(by_dim) > 1
        and cells[0].suite == suites.USER_SUITE
        and len(dict(problems)) == len(problems)
    ):
        return {ALL: list(cells)}
    return dict(sorted(by_dim.items()))


def title_of(panel: Panel) -> str:
    return "all problems" if panel == ALL else f"D = {panel}"


def suffix_of(panel: Panel) -> str:
    """The ending that tells one panel's files from another's."""
    return "" if panel == ALL else f"_d{panel}"
