"""The figures of trials: box plots, convergence curves, and the share of targets reached.

Each function takes the cells to draw and the labels of all the algorithms, so that an algorithm
keeps its colour in a figure that lacks some of the others.
"""

import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from jabc._common.grouping import group
from jabc._common.literal import LITERAL, printable
from jabc.study._planning.cell import Cell, checkpoints
from jabc.study._report.canvas import Canvas, capped, ceiling, error_axis, evaluations_axis
from jabc.study._report.tables import noun
from jabc.study._suite import suites

# The target errors run from 100 to 1e-8, five to a decade, as in the COCO platform.
TARGETS = 10.0 ** (np.arange(10, -41, -1) / 5)
_NAME_WIDTH, _LETTERS_A_PANEL = 32, 42


def boxes(cells: Sequence[Cell], algorithms: Sequence[str]) -> Figure:
    labels = group(cells, lambda cell: cell.algorithm)
    names = [textwrap.fill(printable(label), _NAME_WIDTH) for label in labels]
    longest = min(max(map(len, names)), _NAME_WIDTH)
    slanted = len(names) * longest > _LETTERS_A_PANEL
    title = f"{_heading(cells)}: final {noun(cells)}"
    canvas = Canvas(title, cells, algorithms, names_below=longest if slanted else 0)
    slant: dict = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
    for axes, at_dim in canvas.panels:
        finals = np.concatenate([cell.errors[:, -1] for cell in at_dim])
        infinity = ceiling(finals, at_dim[0])
        for cell in at_dim:
            place = canvas.labels.index(cell.algorithm) + 1
            _box(axes, place, cell.errors[:, -1], infinity, canvas.style(cell.algorithm))
        places = range(1, len(labels) + 1)
        axes.set_xticks(places, names, **LITERAL, **slant)
        axes.set_xlim(0.4, len(labels) + 0.6)
        error_axis(axes, capped(finals, infinity), infinity, at_dim[0])
    return canvas.figure


def _box(axes: Axes, x: int, errors: np.ndarray, infinity: float, style: dict) -> None:
    """Draw one box with Tukey's whiskers. matplotlib's `boxplot` would import pyplot."""
    low, median, high = _quartiles(errors, infinity)
    errors, color = capped(errors, infinity), style["color"]
    near = (errors >= low - 1.5 * (high - low)) & (errors <= high + 1.5 * (high - low))
    ends = errors[near].min(initial=low), errors[near].max(initial=high)
    axes.add_patch(Rectangle((x - 0.3, low), 0.6, high - low, fc=(color, 0.3), ec=color))
    axes.vlines([x, x], [low, high], ends, color=color, linewidth=1)
    axes.plot([x - 0.3, x + 0.3], [median] * 2, color=color, lw=2.2, solid_capstyle="butt")
    axes.plot(np.full((~near).sum(), x), errors[~near], linestyle="", fillstyle="none", **style)


def convergence(cells: Sequence[Cell], algorithms: Sequence[str]) -> Figure:
    canvas = Canvas(f"{_heading(cells)}: median and quartiles", cells, algorithms)
    for axes, at_dim in canvas.panels:
        infinity = ceiling(np.concatenate([cell.errors.ravel() for cell in at_dim]), at_dim[0])
        drawn = []
        for cell in at_dim:
            style, x = canvas.style(cell.algorithm), _evaluations([cell])
            low, median, high = _quartiles(cell.errors, infinity)
            axes.plot(x, median, linewidth=1.3, **style)
            if len(x) > 1:
                axes.fill_between(x, low, high, color=style["color"], alpha=0.15, linewidth=0)
            else:
                axes.vlines(x, low, high, color=style["color"])
            drawn += [low, high]
        error_axis(axes, np.concatenate(drawn), infinity, at_dim[0])
        evaluations_axis(axes)
    return canvas.figure


def _quartiles(errors: np.ndarray, infinity: float) -> np.ndarray:
    """The three quartiles over the trials, with infinite ones at the height `infinity`."""
    levels = (25, 50, 75)
    drawn = capped(errors, infinity)
    # Between a finite error and an infinite one, a quantile is infinite.
    ends = (np.percentile(drawn, levels, axis=0, method=side) for side in ("lower", "higher"))
    infinite = np.logical_or(*(end == infinity for end in ends))
    return np.where(infinite, infinity, np.percentile(drawn, levels, axis=0))


def targets(cells: Sequence[Cell], algorithms: Sequence[str]) -> Figure:
    if not (cells := [cell for cell in cells if cell.measure == "error"]):
        raise ValueError("this figure needs errors: give the problems an optimum")
    title = "Share of precision goals met (errors from 100 down to 1e-8)"
    canvas = Canvas(title, cells, algorithms)
    for axes, at_dim in canvas.panels:
        by_label = group(at_dim, lambda cell: cell.algorithm)
        shared = set.intersection(*({cell.function for cell in c} for c in by_label.values()))
        for label, its_cells in by_label.items():
            if its_cells := [cell for cell in its_cells if cell.function in shared]:
                x = _evaluations(its_cells)
                reached = [cell.errors[:, -len(x) :, None] <= TARGETS for cell in its_cells]
                share = np.mean([hits.mean(axis=(0, 2)) for hits in reached], axis=0)
                axes.plot(x, share, linewidth=1.3, **canvas.style(label))
        functions = "function" if len(shared) == 1 else "functions"
        axes.set_ylabel(f"goals met, over {len(shared)} {functions}", fontsize=9)
        axes.set_ylim(bottom=0)
        evaluations_axis(axes)
    return canvas.figure


def _evaluations(cells: Sequence[Cell]) -> np.ndarray:
    """The evaluation counts at the checkpoints that all of these cells have."""
    known = min(cell.errors.shape[1] for cell in cells)
    return np.mean([checkpoints(cell)[-known:] for cell in cells], axis=0)


def _heading(cells: Sequence[Cell]) -> str:
    function = cells[0].function
    return f"{suites.label(function)} {suites.named(cells[0].suite).describe(function)}".strip()
