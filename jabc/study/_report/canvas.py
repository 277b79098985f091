"""What the figures share: their panels, colours and legend, and their axes.

Errors span many decades and may be exactly 0 or infinite, which no ordinary axis can show, so the
error axis is built here. No figure uses pyplot, which would choose a backend for the user.
"""

import io
import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, FixedLocator, FuncFormatter, MaxNLocator, NullLocator

from jabc._common.grouping import group
from jabc._common.literal import LITERAL, printable
from jabc.study._analysis.caveats import budget_conflicts
from jabc.study._planning.cell import Cell
from jabc.study._suite.suites import ZERO_ERROR

_MARKERS = "os^vD"
# These sizes are in inches. Fixed margins draw several times faster than a layout engine does,
# which matters because a report has dozens of figures.
_WIDTH, _HEIGHT, _LEFT, _RIGHT, _TOP, _BOTTOM = 3.2, 2.7, 0.85, 0.2, 0.6, 0.6
_LEGEND_ROW, _LETTER, _SLANTED_LETTER, _BOX = 0.19, 0.072, 0.05, 0.42
_PANELS_A_ROW = 3
# Above this, the margins of a logarithmic axis would overflow.
_LARGEST = 1e250


class _ShownFigure(Figure):
    """A figure that a notebook displays even though pyplot has not been used."""

    def _repr_png_(self) -> bytes:
        """Notebooks call this to get the picture."""
        png = io.BytesIO()
        self.savefig(png, format="png")
        return png.getvalue()


def titled_figure(title: str, width: float, height: float, **font: Any) -> Figure:
    """Make a figure of this size in inches, whose axes the caller places."""
    figure = _ShownFigure((width, height))
    figure.set_layout_engine("none")
    figure.suptitle(title, y=1 - 0.08 / height, **font)
    return figure


class Canvas:
    """A figure with a panel for each dimension. An algorithm has one style in every figure."""

    def __init__(
        self, title: str, cells: Sequence[Cell], algorithms: Sequence[str], names_below: int = 0
    ) -> None:
        """`names_below` is the length in letters of any slanted names under each panel."""
        self.algorithms = list(algorithms)
        self.labels = list(group(cells, lambda cell: cell.algorithm))
        by_dim = dict(sorted(group(cells, lambda cell: cell.dim).items()))
        names = [textwrap.fill(printable(name), 64) for name in self.labels]
        slant = _SLANTED_LETTER * names_below
        left, bottom = max(_LEFT, slant), _BOTTOM + slant

        columns = min(len(by_dim), _PANELS_A_ROW)
        rows = math.ceil(len(by_dim) / columns)
        width = max(6.4, columns * (left + max(_WIDTH, _BOX * len(names) * bool(slant))) + _RIGHT)
        entry = 0.7 + _LETTER * min(64, max(map(len, names)))
        across = max(1, min(len(names), int(width / entry)))
        heights = sorted((name.count("\n") + 1 for name in names), reverse=True)
        lines = sum(heights[: math.ceil(len(names) / across)])
        below = bottom + _LEGEND_ROW * lines + 0.1
        gap = bottom - _BOTTOM / 2
        height = rows * (_TOP + _HEIGHT) + (rows - 1) * gap + below

        self.figure = titled_figure(printable(title), width, height, fontsize=12, **LITERAL)
        step = (width - _RIGHT) / columns
        self.panels: list[tuple[Axes, list[Cell]]] = []
        for place, (dim, at_dim) in enumerate(by_dim.items()):
            row, column = divmod(place, columns)
            top = height - _TOP - row * (_TOP + _HEIGHT + gap)
            box = np.array([left + column * step, top - _HEIGHT, step - left, _HEIGHT])
            axes = self.figure.add_axes(tuple(box / [width, height, width, height]))
            warning = " (budgets differ)" if budget_conflicts(at_dim) else ""
            axes.set_title(f"D = {dim}{warning}", fontsize=10, y=1)
            axes.tick_params(labelsize=8)
            axes.spines[["top", "right"]].set_visible(False)
            axes.grid(axis="y", color="0.92")
            axes.set_axisbelow(True)
            self.panels.append((axes, at_dim))

        handles = [Line2D([], [], **self.style(label)) for label in self.labels]
        legend = self.figure.legend(
            handles, ["."] * len(names), loc="lower center", ncols=across, frameon=False, fontsize=9
        )
        # The names are set afterwards, since matplotlib drops a name that starts with "_".
        for text, name in zip(legend.get_texts(), names, strict=True):
            text.set(text=name, **LITERAL)

    def style(self, label: str) -> dict:
        """An algorithm's colour and marker, which depend only on its place among all of them."""
        place = self.algorithms.index(label)
        marker = _MARKERS[(place + place // 10) % len(_MARKERS)]
        return {"color": colormaps["tab10"](place % 10), "marker": marker, "markersize": 3.5}


def evaluations_axis(axes: Axes) -> None:
    axes.set_xlabel("evaluations", fontsize=9)
    axes.set_xlim(left=0)
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=True))
    axes.xaxis.set_major_formatter(EngFormatter(sep="", usetex=False, useMathText=False))


def ceiling(errors: np.ndarray, cell: Cell) -> float:
    """The height at which to draw an infinite error: clear beyond every other."""
    finite = errors[abs(errors) < _LARGEST]
    if cell.measure != "error":
        worst, span = ((cell.sign * finite).max(), np.ptp(finite)) if finite.size else (0, 0)
        return cell.sign * (worst + 0.15 * (span or abs(worst) or 1))
    return 10.0 ** (math.ceil(math.log10(finite.max(initial=1.0))) + 1 + _decades(finite) // 8)


def capped(errors: np.ndarray, infinity: float) -> np.ndarray:
    """Move the errors that are too large to draw to the height `infinity`."""
    return np.where(abs(errors) < _LARGEST, errors, infinity)


def _decades(errors: np.ndarray) -> int:
    return int(np.ptp(np.log10(np.maximum(errors, ZERO_ERROR)))) if errors.size else 0


def error_axis(axes: Axes, drawn: np.ndarray, infinity: float, cell: Cell) -> None:
    """Scale the y axis for the values `drawn`, with separate ticks for 0 and for `infinity`."""
    axes.set_ylabel("error" if cell.measure == "error" else "value", fontsize=9)
    if cell.measure != "error":
        axes.yaxis.set_major_formatter("{x:.6g}")
        if (drawn == infinity).any():
            axes.axhline(infinity, color="0.6", linestyle=":", linewidth=1)
            across = axes.get_yaxis_transform()  # x as a share of the width, and y as a value
            axes.text(0.01, infinity, "none found", va="top", fontsize=8, transform=across)
        return
    positive = drawn[drawn > 0]
    has_zero, has_infinity = len(positive) < len(drawn), drawn.max() >= infinity
    if not positive.size:
        axes.set(ylim=(-1, 1), yticks=[0])
        return
    if not (has_zero or has_infinity) and positive.max() < 30 * positive.min():
        # Within a decade or so, a logarithmic axis has too few ticks to read.
        if np.ptp(positive) < 1e-5 * positive.max():
            axes.set_ylim(0.99 * positive.min(), 1.01 * positive.max())
        axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
        axes.yaxis.set_major_formatter("{x:.7g}")
        return

    low = math.floor(math.log10(max(positive.min(), ZERO_ERROR)))
    high = math.ceil(math.log10(positive.max()))
    stride = max(1, math.ceil((high - low) / 7))
    ticks = [10.0**power for power in range(low, high + 1, stride)]
    if has_infinity:
        ticks = [tick for tick in ticks if tick <= infinity / 10**stride] + [infinity]
    if has_zero:
        # The axis is linear from 0 to the first tick, over the height of one step between ticks.
        axes.set_yscale("symlog", linthresh=10.0**low, linscale=0.9 * stride)
        ticks.insert(0, 0.0)
    else:
        axes.set_yscale("log")
    axes.set_ylim(10.0**low * (-0.3 if has_zero else 0.8), 10.0 ** (high + 0.25 * stride))
    names = {0.0: "0", infinity: "inf"} if has_infinity else {0.0: "0"}
    axes.yaxis.set_major_locator(FixedLocator(ticks))
    axes.yaxis.set_minor_locator(NullLocator())
    axes.yaxis.set_major_formatter(FuncFormatter(lambda y, _: names.get(y, f"{y:.0e}")))
