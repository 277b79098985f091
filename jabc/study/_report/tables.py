"""The report's tables, made from the data frames of `_analysis`.

Each keeps its exact numbers for the CSV file, beside a rounded and worded form for the terminal,
the page and LaTeX.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jabc._common.grouping import group
from jabc._files.csv_parsing import csv_text
from jabc.study._analysis import statistics
from jabc.study._analysis.panels import panels, suffix_of, title_of
from jabc.study._analysis.statistics import OUTCOMES, STATISTICS, describe, feasible
from jabc.study._planning.cell import Cell, budget
from jabc.study._report.markup import TextTable, latex, plain
from jabc.study._suite import suites

if TYPE_CHECKING:
    from jabc.study._analysis.grids import Grid

_SIGNS = {"better": "+", "similar": "=", "worse": "-"}
_ALGORITHMS_A_PART = 6


@dataclass(frozen=True)
class ReportTable:
    """One table of the report: its data, and the one or more `parts` in which it is shown."""

    name: str  # the stem of its CSV and LaTeX files
    legend: str
    data: pd.DataFrame
    parts: list[TextTable]

    def text(self) -> str:
        return "\n\n".join(map(plain, self.parts))

    def csv(self, suite: suites.Suite, warnings: Sequence[str]) -> str:
        # A table may be copied out of the report, so it names its suite and any unequal budgets.
        extra = {"warning": "budgets differ"} if warnings else {}
        extra["suite"] = suite.name
        rows = self.data.astype(object).where(self.data.notna(), None).itertuples(index=False)
        return csv_text([[*self.data.columns, *extra], *((*row, *extra.values()) for row in rows)])

    def latex(self, suite: suites.Suite, warnings: Sequence[str]) -> str:
        # LaTeX gives up when dozens of floats are waiting for a page.
        gap = "\\clearpage\n" if len(self.parts) > 8 else "\n"
        legend = " ".join([f"{suite.title}.", self.legend, *warnings])
        label = self.name.replace("_", "-")
        return gap.join(
            latex(part, legend, label + f"-{n}" * (n > 1)) for n, part in enumerate(self.parts, 1)
        )


def number(value: float, spec: str = ".2e") -> str:
    return "n/a" if pd.isna(value) else format(value, spec)


def p_value(p: float) -> str:
    return number(p, ".1e")


def digits(cell: Cell) -> str:
    """The number format. Values often share their leading digits, so they get more than errors."""
    return ".2e" if cell.measure == "error" else ".7g"


def noun(cells: Sequence[Cell]) -> str:
    """What the cells' numbers are called: "errors", "values" or "errors and values"."""
    kinds = {"errors" if cell.measure == "error" else "values" for cell in cells}
    return " and ".join(sorted(kinds))


def legend_of(cells: Sequence[Cell]) -> str:
    """The sentences that tell a reader what these cells' numbers are."""
    sentences = [f"Final {noun(cells)}."]
    if "errors" in noun(cells):
        is_zero = suites.named(cells[0].suite).solved(np.array(suites.ZERO_ERROR))
        sentences.append(f"An error {'of at most' if is_zero else 'under'} 1e-8 counts as 0.")
    if highest := dict.fromkeys(str(cell.function) for cell in cells if cell.measure == "max"):
        sentences.append(f"Higher is better on {', '.join(highest)}.")
    if any(cell.violations is not None for cell in cells):
        sentences.append("The numbers are of the feasible trials.")
    return " ".join(sentences)


def span(values: Sequence[int], noun: str) -> str:
    """Word a range of counts, as in "51 trials" or "25 to 51 trials"."""
    low, high = min(values), max(values)
    return (f"{low:,}" if low == high else f"{low:,} to {high:,}") + f" {noun}" + "s" * (high != 1)


def summary_tables(cells: Sequence[Cell]) -> Iterator[ReportTable]:
    for dim, at_dim in panels(cells).items():
        data, parts = statistics.summary(at_dim), []
        for label, its_cells in group(at_dim, lambda cell: cell.algorithm).items():
            counts = [len(cell.errors) for cell in its_cells if not cell.averaged]
            title = f"{label}, {title_of(dim)}: {span(counts, 'trial') if counts else 'means'}"
            if all(cell.max_evals for cell in its_cells):
                title += f" of {span([budget(cell) for cell in its_cells], 'evaluation')}"
            shares = ["feasible"] * ("feasible" in data)
            rows = [
                [suites.label(cell.function)]
                + [number(value, digits(cell)) for value in describe(cell)]
                + [f"{feasible(cell):.0%}" for _ in shares]
                for cell in its_cells
            ]
            parts.append(TextTable(title, ["function", *STATISTICS, *shares], rows))
        yield ReportTable(f"summary{suffix_of(dim)}", legend_of(at_dim), data, parts)


def name_of_test(holm: bool) -> str:
    correction = "with Holm's correction over the functions" if holm else "uncorrected"
    return f"Two-sided Wilcoxon rank-sum tests at 0.05, {correction}."


def _by_dim(title: str, data: pd.DataFrame, entries: pd.Series) -> TextTable:
    """Lay entries out with a row for each algorithm and a column for each dimension."""
    table = data.assign(entry=entries).pivot(index="algorithm", columns="dim", values="entry")
    rows = table.loc[data["algorithm"].unique()].fillna("n/a").itertuples()
    return TextTable(title, ["algorithm", *map(title_of, table)], list(map(list, rows)))


def scores_table(scores: pd.DataFrame, baseline: str, holm: bool) -> ReportTable:
    title = f"Functions better / similar / worse than {baseline}"
    entries = scores[OUTCOMES].astype(str).agg(" / ".join, axis="columns")
    return ReportTable("scores", name_of_test(holm), scores, [_by_dim(title, scores, entries)])


def ranks_table(ranks: pd.DataFrame) -> ReportTable:
    title = "Friedman mean ranks (1 is best)"
    part = _by_dim(title, ranks, ranks["rank"].map(lambda rank: number(rank, ".2f")))
    tests = ranks.drop_duplicates("dim")
    footer = [
        ["functions ranked", *map(str, tests["functions"])],
        ["Friedman's p", *map(p_value, tests["p"])],
    ]
    legend = "Ranked by mean error, on the functions that every algorithm has."
    return ReportTable("ranks", legend, ranks, [part._replace(footer=footer)])


def signed_ranks_table(tests: pd.DataFrame, baseline: str, holm: bool) -> ReportTable:
    title = f"Across the functions, against {baseline}: R+ / R- (p)"
    entries = pd.Series(
        f"{t.r_plus:g} / {t.r_minus:g} ({p_value(t.p)}) {_SIGNS[t.outcome]}"
        for t in tests.itertuples()
    )
    correction = "with Holm's correction over the algorithms" if holm else "uncorrected"
    legend = (
        f"Wilcoxon's two-sided signed-rank test on the functions' means, at 0.05, {correction}. "
        "R+ sums the ranks where the row's algorithm is better, and ties are left out."
    )
    return ReportTable("signed_ranks", legend, tests, [_by_dim(title, tests, entries)])


def success_tables(cells: Sequence[Cell]) -> Iterator[ReportTable]:
    legend = (
        "The share of the trials that reach an error of 1e-8, and in brackets the expected "
        "evaluations: those of all the trials, up to that error, over the successes. Where a file "
        "has no count, a success is counted at the next checkpoint."
    )
    for dim, in_panel in panels(cells).items():
        if (data := statistics.successes(in_panel, suites.ZERO_ERROR)).empty:
            continue
        entries = [
            f"{row.rate:.0%}"
            + (f" ({number(row.expected_evals, ',.0f')})" if row.successes else "")
            for row in data.itertuples()
        ]
        title = f"Success rates, {title_of(dim)}"
        parts = in_parts(_by_function(title, data, pd.Series(entries)))
        yield ReportTable(f"success{suffix_of(dim)}", legend, data, parts)


def _by_function(title: str, data: pd.DataFrame, entries: pd.Series) -> TextTable:
    """Lay entries out with a row for each function and a column for each algorithm."""
    table = data.assign(entry=entries).pivot(index="function", columns="algorithm", values="entry")
    labels = list(data["algorithm"].unique())
    rows = [[suites.label(n), *rest] for n, *rest in table[labels].fillna("n/a").itertuples()]
    return TextTable(title, ["function", *labels], rows)


def in_parts(table: TextTable) -> list[TextTable]:
    """Split a table that has a column for each algorithm into parts that fit across a page."""
    count, height, parts = len(table.header) - 1, len(table.rows), []
    for start in range(0, count, _ALGORITHMS_A_PART):
        stop = min(start + _ALGORITHMS_A_PART, count)
        whole = (table.header, *table.rows, *table.footer)
        header, *rows = ([name, *entries[start:stop]] for name, *entries in whole)
        bold = {(i, j - start) for i, j in table.bold if start < j <= stop}
        which = f" (algorithms {start + 1} to {stop})" if count > _ALGORITHMS_A_PART else ""
        parts.append(TextTable(table.title + which, header, rows[:height], rows[height:], bold))
    return parts


def totals(tests: pd.DataFrame, label: str) -> str:
    """Count an algorithm's outcomes as better / similar / worse. Blank if it was not tested."""
    outcomes = tests["outcome"][tests["algorithm"] == label].tolist()
    return " / ".join(str(outcomes.count(outcome)) for outcome in OUTCOMES) if outcomes else ""


def comparison_tables(
    cells: Sequence[Cell], comparison: pd.DataFrame, baseline: str, holm: bool
) -> Iterator[ReportTable]:
    legend = f"Better (+), similar (=) or worse (-), with p. {name_of_test(holm)}"
    for dim, in_panel in panels(cells).items():
        if (data := comparison[comparison["dim"].isin({cell.dim for cell in in_panel})]).empty:
            continue
        title = f"Each function against {baseline}, {title_of(dim)}"
        entries = data["outcome"].map(_SIGNS) + data["p"].map(lambda p: f" ({p_value(p)})")
        table = _by_function(title, data, entries)
        footer = [["+ / = / -", *(totals(data, label) for label in table.header[1:])]]
        parts = in_parts(table._replace(footer=footer))
        yield ReportTable(f"comparison{suffix_of(dim)}", legend, data, parts)


def grid_table(grid: Grid, place: int) -> ReportTable:
    name, dims = grid.name, "/".join(map(str, sorted(set(grid.verdicts["dim"]))))
    parts = [
        _grid_part(f"{name}: the dimensions where a setting is competitive", grid.competitive()),
        _grid_part(f"{name}: mean ranks in the grid at D = {dims}", grid.mean_ranks()),
    ]
    legend = (
        "A dash marks a setting that is significantly worse than the best ranked at that dimension "
        "(a rank-sum test stratified by function, at 0.05 with Holm's correction)."
    )
    if len(grid.verdicts) < len(grid.settings) * grid.verdicts["dim"].nunique():
        legend += " A question mark stands for missing results."
    return ReportTable(f"grid_{place}", legend, grid.verdicts, parts)


def _grid_part(title: str, table: pd.DataFrame) -> TextTable:
    across = table.columns.name
    header = [", ".join(table.index.names), *(f"{across}={c}" if across else c for c in table)]
    rows = [
        [", ".join(key) if isinstance(key, tuple) else key, *rest]
        for key, *rest in table.itertuples()
    ]
    return TextTable(title, header, rows)
