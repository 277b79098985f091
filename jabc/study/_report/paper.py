"""The table that a paper prints: a row for each function, and a column for each algorithm."""

import math
from collections.abc import Iterator, Sequence

import pandas as pd

from jabc.study._analysis.caveats import group
from jabc.study._analysis.statistics import describe, feasible, standing
from jabc.study._planning.cell import Cell
from jabc.study._report import tables
from jabc.study._report.markup import Sheet
from jabc.study._suite import suites

_SIGNS = {"better": "+", "similar": "≈", "worse": "−"}


def paper_tables(
    cells: Sequence[Cell], comparison: pd.DataFrame, ranks: pd.DataFrame, baseline: str, holm: bool
) -> Iterator[tables.Table]:
    signs = {(r.algorithm, r.function, r.dim): _SIGNS[r.outcome] for r in comparison.itertuples()}
    for dim, own in sorted(group(cells, lambda cell: cell.dim).items()):
        labels = list(group(own, lambda cell: cell.algorithm))
        rows, winners = [], []
        for function, rivals in sorted(group(own, lambda cell: cell.function).items()):
            texts = {
                c.algorithm: _entry(c, signs.get((c.algorithm, function, dim))) for c in rivals
            }
            rows.append([suites.label(function), *(texts.get(label, "n/a") for label in labels)])
            best = min(map(standing, rivals))
            winners.append([c.algorithm for c in rivals if standing(c) == best and labels[1:]])

        footer, legend = [], f"Mean ± standard deviation. {tables.legend_of(own)}"
        marks = [
            [s for (a, _, d), s in signs.items() if (a, d) == (label, dim)] for label in labels
        ]
        if any(marks):
            totals = [
                " / ".join(str(m.count(s)) for s in _SIGNS.values()) if m else "" for m in marks
            ]
            footer.append([" / ".join(_SIGNS.values()), *totals])
            legend += f" Better (+), similar (≈) or worse (−) than {baseline}. "
            legend += tables.name_of_test(holm)
        if labels[1:]:
            places = ranks[ranks["dim"] == dim].set_index("algorithm")["rank"]
            footer.append(["mean rank", *(tables.number(places[label], ".2f") for label in labels)])
            legend += " The best mean is in bold."

        title, sheets = f"Each algorithm on each function, D = {dim}", []
        for start in range(0, len(labels), tables.COLUMNS_A_SHEET):
            some = labels[start : start + tables.COLUMNS_A_SHEET]
            cut = [
                [[row[0], *row[1 + start :][: len(some)]] for row in part]
                for part in (rows, footer)
            ]
            bold = {
                (i, 1 + some.index(a)) for i, best in enumerate(winners) for a in best if a in some
            }
            part = f" (algorithms {start + 1} to {start + len(some)})" if some != labels else ""
            sheets.append(Sheet(title + part, ["function", *some], cut[0], cut[1], bold))
        # A CSV has no bold, so a column names the best.
        named = zip([*rows, *footer], [*map("; ".join, winners), *[""] * len(footer)], strict=True)
        data = pd.DataFrame(
            [[*row, best] for row, best in named], columns=["function", *labels, "best"]
        )
        yield tables.Table(f"paper_d{dim}", title, legend, data, sheets)


def _entry(cell: Cell, sign: str | None) -> str:
    *_, mean, std = describe(cell)
    text = tables.number(mean, tables.digits(cell)) + ("" if math.isnan(std) else f" ± {std:.2e}")
    share = "" if cell.violations is None else f" ({feasible(cell):.0%} feasible)"
    return text + share + (f" {sign}" if sign else "")
