"""The objective along each parameter, through a result's answer."""

import math
from functools import partial
from typing import Literal

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jabc._common import checks, types
from jabc._common.literal import LITERAL
from jabc._problem.residuals import Residuals
from jabc._solve.answer.result import Result
from jabc._solve.setup.options import Options
from jabc._space.bounds import Bounds
from jabc._space.layout import Layout, Number
from jabc.plot._axes import Parameter, spans_decades
from jabc.plot._landscape import Landscape

_MOST_PANELS, _MOST_COLUMNS = 40, 4
_PANEL = 3.0, 2.4  # in inches
_AGREEMENT = 1e-3  # between the result's value and the function's, as a share of their range
_EXACT = 1e-12  # A least value under this share of the greatest would stretch a logarithmic axis.


def slices(
    fun: types.Objective,
    bounds: Bounds,
    result: Result,
    args: object = (),
    *,
    points: int = 300,
    host: bool | Literal["batch"] = False,
) -> Figure:
    """Draw the objective along each parameter, with the others held at the best answer.

    Any error bars are marked. So are any other minima, at their own values, which may lie below
    the slice. A slice knows nothing of constraints, nor of a valley that runs across the axes.

    Args:
        fun, bounds, args, host: as they were in the solve. A function that JAX cannot trace is
            called as plain Python in any case. For a fit with a loss, pass its `Residuals`.
        result: of one problem.
        points: the most evaluations for each parameter.

    Returns:
        The figure, with a panel for each parameter that is not fixed, up to 40.
    """
    best, points = _one_answer(result), checks.count("points", points, 8)
    if best.stderr is not None and not isinstance(fun, Residuals):
        fun = Residuals(fun)
    landscape = Landscape.of(Options(fun, bounds, args=args, x0=best.x, host=host))
    layout, free = landscape.space.layout, Parameter.all_free(landscape.space)
    if not free:
        raise ValueError("the bounds fix every parameter, so there is nothing to draw along")
    answer, shown = np.asarray(landscape.space.points(best.x)[0], float), free[:_MOST_PANELS]
    grids = [_around(parameter, answer, points) for parameter in shown]
    values = landscape.values(np.vstack([answer, *map(partial(_line, answer), shown, grids)]))
    value, curves = values[0], np.split(values[1:], np.cumsum([*map(len, grids)])[:-1])
    if not abs(value - best.fun) <= _AGREEMENT * (np.nanmedian(abs(values - value)) + abs(value)):
        checks.warn(
            f"fun gives {value:.6g} at the answer, where the result has {best.fun:.6g}: pass the "
            "solve's own function and args, and for a fit with a loss or gaps its jabc.Residuals"
        )

    figure, panels = _panels(len(shown))
    errors, others = _errors(layout, best), _other_minima(layout, best)
    logarithmic = spans_decades(values) and np.nanmin(values) > _EXACT * np.nanmax(values)
    for ax, parameter, grid, curve in zip(panels, shown, grids, curves, strict=True):
        style = "o" if parameter.options else ".-" if parameter.whole else "-"
        ax.plot(parameter.numbers(grid), curve, style)
        if len(others):
            places = others[:, parameter.column], others[:, -1]
            ax.plot(*places, "o", color="C2", fillstyle="none", label="other minima")
        parameter.label(ax.xaxis)
        ax.set_xlim(ax.get_xlim())  # An error bar may be far wider than the box.
        ax.set_yscale("log" if logarithmic else "linear")
        at = float(parameter.numbers(answer[parameter.column]))
        _mark_answer(ax, parameter, at, value, errors[parameter.column])
    figure.supylabel("objective", fontsize="medium")
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False
    )
    if len(free) > len(shown):
        figure.suptitle(f"The first {len(shown)} of {len(free):,} parameters")
    return figure


def _one_answer(result: Result) -> Result:
    if not isinstance(result, Result):
        raise TypeError(f"result must be what a solve returned, not {type(result).__name__}")
    if (best := result.best).fun.ndim:
        raise ValueError(
            "a picture shows one problem: take its result by jax.tree.map(lambda a: a[i], result)"
        )
    if not np.isfinite(best.fun):
        raise ValueError(f"this result has no answer to draw: {best.message}")
    return best


def _around(parameter: Parameter, answer: np.ndarray, count: int) -> np.ndarray:
    """A grid of which a quarter closes in on the answer, whose valley may be very narrow."""
    if parameter.whole:
        return parameter.grid(answer, count)
    (low, high), at, close = parameter.ends(answer), answer[parameter.column], count // 8
    offsets = (high - low) * np.geomspace(1e-4, 0.02, close)
    near = np.concatenate([at - offsets, at + offsets]).clip(low, high)
    return np.unique([at, *near, *parameter.grid(answer, count - 2 * close - 1)])


def _line(answer: np.ndarray, parameter: Parameter, grid: np.ndarray) -> np.ndarray:
    return np.where(np.arange(len(answer)) == parameter.column, grid[:, None], answer)


def _errors(layout: Layout, best: Result) -> np.ndarray:
    """Each coordinate's error bar, or NaN."""
    if best.stderr is None:
        return np.full(len(layout.names), np.nan)
    parts = layout.structure.flatten_up_to(jax.tree.map(np.asarray, best.stderr))
    pairs = zip(parts, layout.kinds or [Number.ARRAY] * len(parts), strict=True)
    parts = [np.stack([a.real, a.imag], -1) if k is Number.COMPLEX else a for a, k in pairs]
    return np.asarray(layout.join_parts(parts, "stderr"))


def _other_minima(layout: Layout, best: Result) -> np.ndarray:
    """A row for each listed minimum but the best, with its numbers and then its value."""
    if best.minima is None:
        return np.zeros((0, len(layout.names) + 1))
    rows = np.column_stack([layout.numbers_of(best.minima.x, "minima"), best.minima.fun])
    return rows[np.asarray(best.minima.hits) > 0][1:]


def _mark_answer(ax: Axes, parameter: Parameter, at: float, value: float, error: float) -> None:
    bar = error if np.isfinite(error) else None
    ax.errorbar(at, value, xerr=bar, fmt="o", color="C3", markersize=4, capsize=3, label="answer")
    title = parameter.options[round(at)] if parameter.options else f"{at:.5g}"
    ax.set_title(title + f" ± {error:.2g}" * (not np.isnan(error)), fontsize="medium", **LITERAL)


def _panels(count: int) -> tuple[Figure, list[Axes]]:
    rows = math.ceil(count / _MOST_COLUMNS)
    columns = math.ceil(count / rows)
    size = _PANEL[0] * columns + 0.4, _PANEL[1] * rows + 0.4
    figure = plt.figure(figsize=size, layout="constrained")
    return figure, [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
