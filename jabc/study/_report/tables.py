"""The report's tables: their numbers for CSV, and their wording for terminal, page and LaTeX."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jabc._files.csv_parsing import csv_text
from jabc.study._analysis.caveats import group
from jabc.study._analysis.panels import panels, suffix_of, title_of
from jabc.study._analysis.statistics import OUTCOMES, STATISTICS, describe, feasible, summary
from jabc.study._analysis.success import successes
from jabc.study._planning.cell import Cell, budget
from jabc.study._report.markup import Sheet, latex, plain
from jabc.study._suite import suites

if TYPE_CHECKING:
    from jabc.study._analysis.grids import Grid

_SIGNS = {"better": "+", "similar": "=", "worse": "-"}
COLUMNS_A_SHEET = 6


@dataclass(frozen=True)
class Table:
    name: str  # of its files
    title: str
    legend: str
    data: pd.DataFrame
    sheets: list[Sheet]

    def text(self) -> str:
        return "\n\n".join(map(plain, self.sheets))

    def csv(self, suite: suites.Suite, warnings: Sequence[str]) -> str:
        # A table may be copied out of the report, so it names its suite and any unequal budgets.
        extra = {"warning": "budgets differ"} if warnings else {}
        extra["suite"] = suite.name
        rows = self.data.astype(object).where(self.data.notna(), None).itertuples(index=False)
        return csv_text([[*self.data.columns, *extra], *((*row, *extra.values()) for row in rows)])

    def latex(self, suite: suites.Suite, warnings: Sequence[str]) -> str:
        # LaTeX gives up when dozens of floats are waiting for a page.
        gap = "\\clearpage\n" if len(self.sheets) > 8 else "\n"
        legend, label = (
            " ".join([f"{suite.title}.", self.legend, *warnings]),
            self.name.replace("_", "-"),
        )
        return gap.join(
            latex(sheet, legend, label + f"-{n}" * (n > 1))
            for n, sheet in enumerate(self.sheets, 1)
        )


def number(value: float, spec: str = ".2e") -> str:
    return "n/a" if pd.isna(value) else format(value, spec)


def p_value(p: float) -> str:
    return number(p, ".1e")


def digits(cell: Cell) -> str:
    """The number format. Values often share their leading digits, so they get more than errors."""
    return ".2e" if cell.measure == "error" else ".7g"


def noun(cells: Sequence[Cell]) -> str:
    kinds = {"errors" if cell.measure == "error" else "values" for cell in cells}
    return " and ".join(sorted(kinds))


def legend_of(cells: Sequence[Cell]) -> str:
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
    low, high = min(values), max(values)
    return (f"{low:,}" if low == high else f"{low:,} to {high:,}") + f" {noun}" + "s" * (high != 1)


def summary_tables(cells: Sequence[Cell]) -> Iterator[Table]:
    for dim, at_dim in panels(cells).items():
        data, sheets = summary(at_dim), []
        for label, own in group(at_dim, lambda cell: cell.algorithm).items():
            counts = [len(cell.errors) for cell in own if not cell.averaged]
            title = f"{label}, {title_of(dim)}: {span(counts, 'trial') if counts else 'means'}"
            if all(cell.max_evals for cell in own):
                title += f" of {span([budget(cell) for cell in own], 'evaluation')}"
            shares = ["feasible"] * ("feasible" in data)
            rows = [
                [suites.label(cell.function)]
                + [number(value, digits(cell)) for value in describe(cell)]
                + [f"{feasible(cell):.0%}" for _ in shares]
                for cell in own
            ]
            sheets.append(Sheet(title, ["function", *STATISTICS, *shares], rows))
        title = f"{noun(at_dim).capitalize()}, {title_of(dim)}"
        yield Table(f"summary{suffix_of(dim)}", title, legend_of(at_dim), data, sheets)


def name_of_test(holm: bool) -> str:
    correction = "with Holm's correction over the functions" if holm else "uncorrected"
    return f"Two-sided Wilcoxon rank-sum tests at 0.05, {correction}."


def _by_dim(title: str, data: pd.DataFrame, entries: pd.Series) -> Sheet:
    """A row for each algorithm and a column for each dimension."""
    table = data.assign(entry=entries).pivot(index="algorithm", columns="dim", values="entry")
    rows = table.loc[data["algorithm"].unique()].fillna("n/a").itertuples()
    return Sheet(title, ["algorithm", *map(title_of, table)], list(map(list, rows)))


def scores_table(scores: pd.DataFrame, baseline: str, holm: bool) -> Table:
    title = f"Functions better / similar / worse than {baseline}"
    entries = scores[OUTCOMES].astype(str).agg(" / ".join, axis="columns")
    return Table("scores", title, name_of_test(holm), scores, [_by_dim(title, scores, entries)])


def ranks_table(ranks: pd.DataFrame) -> Table:
    title = "Friedman mean ranks (1 is best)"
    sheet = _by_dim(title, ranks, ranks["rank"].map(lambda rank: number(rank, ".2f")))
    tests = ranks.drop_duplicates("dim")
    footer = [
        ["functions ranked", *map(str, tests["functions"])],
        ["Friedman's p", *map(p_value, tests["p"])],
    ]
    legend = "Ranked by mean error, on the functions that every algorithm has."
    return Table("ranks", title, legend, ranks, [sheet._replace(footer=footer)])


def signed_ranks_table(tests: pd.DataFrame, baseline: str, holm: bool) -> Table:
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
    return Table("signed_ranks", title, legend, tests, [_by_dim(title, tests, entries)])


def success_tables(cells: Sequence[Cell]) -> Iterator[Table]:
    legend = (
        "The share of the trials that reach an error of 1e-8, and in brackets the expected "
        "evaluations: those of all the trials, up to that error, over the successes. Where a file "
        "has no count, a success is counted at the next checkpoint."
    )
    for dim, own in panels(cells).items():
        if (data := successes(own, suites.ZERO_ERROR)).empty:
            continue
        entries = [
            f"{row.rate:.0%}"
            + (f" ({number(row.expected_evals, ',.0f')})" if row.successes else "")
            for row in data.itertuples()
        ]
        title = f"Success rates, {title_of(dim)}"
        sheets = _by_function(title, data, pd.Series(entries))
        yield Table(f"success{suffix_of(dim)}", title, legend, data, sheets)


def _by_function(title: str, data: pd.DataFrame, entries: pd.Series) -> list[Sheet]:
    """A row for each function and a column for each algorithm, with a few in each sheet."""
    table = data.assign(entry=entries).pivot(index="function", columns="algorithm", values="entry")
    labels, sheets = list(data["algorithm"].unique()), []
    for start in range(0, len(labels), COLUMNS_A_SHEET):
        some = labels[start : start + COLUMNS_A_SHEET]
        rows = [[suites.label(n), *rest] for n, *rest in table[some].fillna("n/a").itertuples()]
        part = f" (algorithms {start + 1} to {start + len(some)})" if some != labels else ""
        sheets.append(Sheet(title + part, ["function", *some], rows))
    return sheets


def comparison_tables(
    cells: Sequence[Cell], comparison: pd.DataFrame, baseline: str, holm: bool
) -> Iterator[Table]:
    legend = f"Better (+), similar (=) or worse (-), with p. {name_of_test(holm)}"
    for dim, own in panels(cells).items():
        if (data := comparison[comparison["dim"].isin({cell.dim for cell in own})]).empty:
            continue
        title = f"Each function against {baseline}, {title_of(dim)}"
        entries = data["outcome"].map(_SIGNS) + data["p"].map(lambda p: f" ({p_value(p)})")
        sheets = []
        for sheet in _by_function(title, data, entries):
            columns = ([row[i][0] for row in sheet.rows] for i in range(1, len(sheet.header)))
            totals = [
                " / ".join(str(signs.count(sign)) for sign in _SIGNS.values()) for signs in columns
            ]
            sheets.append(sheet._replace(footer=[["+ / = / -", *totals]]))
        yield Table(f"comparison{suffix_of(dim)}", title, legend, data, sheets)


def grid_table(grid: Grid, place: int) -> Table:
    dims = "/".join(map(str, sorted(set(grid.verdicts["dim"]))))
    sheets = [
        _grid_sheet(
            f"{grid.name}: the dimensions where a setting is competitive", grid.competitive()
        ),
        _grid_sheet(f"{grid.name}: mean ranks in the grid at D = {dims}", grid.mean_ranks()),
    ]
    legend = (
        "A dash marks a setting that is significantly worse than the best ranked at that dimension "
        "(a rank-sum test stratified by function, at 0.05 with Holm's correction)."
    )
    if len(grid.verdicts) < len(grid.settings) * grid.verdicts["dim"].nunique():
        legend += " A question mark stands for missing results."
    return Table(f"grid_{place}", f"Settings of {grid.name}", legend, grid.verdicts, sheets)


def _grid_sheet(title: str, table: pd.DataFrame) -> Sheet:
    across = table.columns.name
    header = [", ".join(table.index.names), *(f"{across}={c}" if across else c for c in table)]
    rows = [
        [", ".join(key) if isinstance(key, tuple) else key, *rest]
        for key, *rest in table.itertuples()
    ]
    return Sheet(title, header, rows)
