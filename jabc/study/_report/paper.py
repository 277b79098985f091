"""The table that papers print, with a row for each function and a column for each algorithm.

It gathers the means, deviations, tests and ranks in one place, ready to go into a manuscript.
"""

import math
from collections.abc import Iterator, Sequence

import pandas as pd

from jabc._common.grouping import group
from jabc.study._analysis.panels import panels, suffix_of, title_of
from jabc.study._analysis.statistics import describe, feasible, standings
from jabc.study._analysis.ties import Ties
from jabc.study._planning.cell import Cell
from jabc.study._report import tables
from jabc.study._report.markup import TextTable
from jabc.study._suite import suites

_SIGNS = {"better": "+", "similar": "≈", "worse": "−"}


def paper_tables(
    cells: Sequence[Cell], comparison: pd.DataFrame, ranks: pd.DataFrame, baseline: str, holm: bool
) -> Iterator[tables.ReportTable]:
    ties = Ties(cells)
    for dim, in_panel in panels(cells).items():
        tests = comparison[comparison["dim"].isin({cell.dim for cell in in_panel})]
        signs = {(t.algorithm, t.function): _SIGNS[t.outcome] for t in tests.itertuples()}
        labels = list(group(in_panel, lambda cell: cell.algorithm))
        rows, winners = [], []
        for function, rivals in sorted(group(in_panel, lambda cell: cell.function).items()):
            texts = {c.algorithm: _entry(c, signs.get((c.algorithm, function))) for c in rivals}
            rows.append([suites.label(function), *(texts.get(label, "n/a") for label in labels)])
            means = dict(zip(texts, standings(rivals, ties), strict=True))
            winners.append([a for a in means if means[a] == min(means.values()) and labels[1:]])

        footer, legend = [], f"Mean ± standard deviation. {tables.legend_of(in_panel)}"
        if signs:
            footer.append([" / ".join(_SIGNS.values()), *(tables.totals(tests, a) for a in labels)])
            legend += f" Better (+), similar (≈) or worse (−) than {baseline}. "
            legend += tables.name_of_test(holm)
            legend += (
                " The test ranks the trials, so a few far-off ones can put + beside a worse mean,"
                " or − beside a better one."
            )
        if labels[1:]:
            places = ranks[ranks["dim"] == dim].set_index("algorithm")["rank"]
            footer.append(["mean rank", *(tables.number(places[label], ".2f") for label in labels)])
            legend += " The best mean is in bold."

        title, header = f"Each algorithm on each function, {title_of(dim)}", ["function", *labels]
        bold = {(i, 1 + labels.index(label)) for i, best in enumerate(winners) for label in best}
        parts = tables.in_parts(TextTable(title, header, rows, footer, bold))
        # A CSV has no bold, so a column names the best.
        named = zip([*rows, *footer], [*map("; ".join, winners), *[""] * len(footer)], strict=True)
        data = pd.DataFrame([[*row, best] for row, best in named], columns=[*header, "best"])
        yield tables.ReportTable(f"paper{suffix_of(dim)}", legend, data, parts)


def _entry(cell: Cell, sign: str | None) -> str:
    """Format a cell as its mean ± deviation, with any share of feasible trials and test's sign."""
    *_, mean, std = describe(cell)
    text = tables.number(mean, tables.digits(cell)) + ("" if math.isnan(std) else f" ± {std:.2e}")
    share = "" if cell.violations is None else f" ({feasible(cell):.0%} feasible)"
    return text + share + (f" {sign}" if sign else "")
