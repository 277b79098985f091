"""The report's tables of what was run: settings, budgets, seeds, versions and functions.

With these, a report can be understood by someone who does not have the study's folder.
"""

from collections.abc import Iterable, Mapping, Sequence

from jabc._common.grouping import group
from jabc.study._planning.cell import Cell
from jabc.study._report.markup import TextTable
from jabc.study._report.tables import span
from jabc.study._suite import suites


def about_tables(cells: Sequence[Cell]) -> list[TextTable]:
    rows = [_row(*item) for item in group(cells, lambda cell: cell.algorithm).items()]
    found = [TextTable("Algorithms", ["algorithm", "settings", "budget", "seed", "versions"], rows)]
    if suite := suites.COMPETITIONS.get(cells[0].suite):
        functions = sorted({cell.function for cell in cells})
        names = [[suites.label(function), suite.describe(function)] for function in functions]
        found.append(TextTable(f"The functions of {suite.title}", ["function", "name"], names))
    return found


def _row(label: str, cells: list[Cell]) -> list[str]:
    """Describe one algorithm: its label, settings, budgets, seeds and library versions."""
    by_dim = group((cell for cell in cells if cell.max_evals), lambda cell: cell.dim)
    budgets = (
        f"{span([cell.max_evals or 0 for cell in at_dim], 'evaluation')} at D = {dim}"
        for dim, at_dim in by_dim.items()
    )
    settings = (_pairs(cell.settings, "=") for cell in cells)
    versions = (_pairs(cell.versions, " ") for cell in cells)
    return [label, *map(_either, (settings, budgets, (cell.seed for cell in cells), versions))]


def _pairs(facts: Mapping[str, object], joint: str) -> str | None:
    return ", ".join(f"{name}{joint}{value!s:.200}" for name, value in facts.items()) or None


def _either(values: Iterable[object]) -> str:
    """Join the distinct values that an algorithm's cells have for one fact."""
    return "; ".join(dict.fromkeys(str(v) for v in values if v is not None)) or "not recorded"
