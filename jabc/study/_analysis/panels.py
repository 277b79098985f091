"""The groups of cells that share a table: one for each dimension, or one for a user's problems."""

from collections.abc import Sequence

from jabc._common.grouping import group
from jabc.study._planning.cell import Cell
from jabc.study._suite import suites

ALL = "all"
Panel = int | str  # a dimension, or ALL


def panels(cells: Sequence[Cell]) -> dict[Panel, list[Cell]]:
    by_dim = group(cells, lambda cell: cell.dim)
    problems = {(cell.function, cell.dim) for cell in cells}
    # Problems of one's own each have their dimension, unless one was run at several.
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
    """For a file's name."""
    return "" if panel == ALL else f"_d{panel}"
