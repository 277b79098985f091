"""The critical-difference diagram of Demšar (2006), with Nemenyi's test.

It places the algorithms on a line by mean rank, and joins with a bar those whose ranks are too
close to tell apart.
"""

import math
import textwrap

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.stats import studentized_range

from jabc._common.literal import LITERAL, printable
from jabc.study._analysis.panels import title_of
from jabc.study._analysis.statistics import ALPHA
from jabc.study._report.canvas import titled_figure

_ROW, _LETTER = 0.24, 0.075  # inches


def difference(algorithms: int, functions: int) -> float:
    """The least gap between two mean ranks that is significant."""
    q = studentized_range.ppf(1 - ALPHA, algorithms, np.inf) / math.sqrt(2)
    return float(q * math.sqrt(algorithms * (algorithms + 1) / (6 * functions)))


def critical_difference(table: pd.DataFrame) -> Figure:
    """Draw the diagram from one panel's rows of `Results.ranks`, which come best first."""
    ranks, count = table["rank"].to_numpy(), len(table)
    gap = difference(count, int(table["functions"].iloc[0]))
    # The longest runs of algorithms that the test cannot tell apart.
    reach = np.searchsorted(ranks, ranks + gap) - 1
    runs = [(i, j) for i, j in enumerate(reach) if j > i and (i == 0 or j > reach[i - 1])]
    names = [textwrap.fill(printable(label), 40) for label in table["algorithm"]]
    lines = max(name.count("\n") + 1 for name in names)
    top, half = 0.5 * len(runs) + 1, math.ceil(count / 2)
    side = 0.7 + _LETTER * min(40, max(map(len, names)))
    width, height = max(6.4, 2 * side + 3.5), 1.05 + _ROW * (top + half * lines)

    title = (
        f"Mean ranks, {title_of(table['dim'].iloc[0])} (1 is best)\n"
        f"A bar joins those within the critical difference, {gap:.2f}"
    )
    figure = titled_figure(title, width, height, fontsize=11)
    axes = figure.add_axes((side / width, 0.1 / height, 1 - 2 * side / width, 1 - 1 / height))
    axes.set(xlim=(1, count), ylim=(top + (half - 0.5) * lines, 0), yticks=[])
    axes.xaxis.tick_top()
    axes.xaxis.set_major_locator(MaxNLocator(10, integer=True))
    axes.spines[["left", "right", "bottom"]].set_visible(False)
    for place, (name, rank) in enumerate(zip(names, ranks, strict=True)):
        left = place < half
        y, edge = top + lines * (place if left else count - 1 - place), 1 if left else count
        axes.plot([rank, rank, edge], [0, y, y], color="0.3", linewidth=1, clip_on=False)
        text = f"{name} ({rank:.2f})\u00a0" if left else f"\u00a0{name} ({rank:.2f})"
        axes.text(edge, y, text, ha="right" if left else "left", va="center", fontsize=9, **LITERAL)
    for level, (first, last) in enumerate(runs, 1):
        ends = [ranks[first] - 0.01 * count, ranks[last] + 0.01 * count]
        axes.plot(ends, [0.5 * level] * 2, color="C0", linewidth=4, clip_on=False)
    return figure
