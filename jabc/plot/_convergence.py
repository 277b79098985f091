"""The best value against the evaluations."""

from collections.abc import Mapping

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from jabc._common.literal import LITERAL, printable
from jabc._solve.answer.result import Result
from jabc.plot._axes import spans_decades


def convergence(result: Result | Mapping[object, Result], ax: Axes | None = None) -> Axes:
    """Draw the best value against the evaluations: the trials' median, and their quartiles.

    A trial that has ended keeps its last value. The problems of `Each` are pooled like trials.

    Args:
        result: one result, or a dict of them by their labels.
        ax: where to draw; by default in a new figure.

    Returns:
        The axes. Their scale is logarithmic if the values span decades and none is negative.
    """
    results = result if isinstance(result, Mapping) else {None: result}
    if not results:
        raise ValueError("the dict of results is empty, so there is nothing to draw")
    curves = list(map(_curve, results.values()))
    ax = ax or plt.subplots(layout="constrained")[1]
    lines = []
    for label, (evaluations, (low, median, high)) in zip(results, curves, strict=True):
        # A lone point makes no line, so the last one is marked.
        style: dict = {"marker": "o", "markersize": 4, "markevery": [-1]}
        (line,) = ax.plot(evaluations, median, label=label and printable(str(label)), **style)
        if not np.array_equal(low, high, equal_nan=True):
            ax.fill_between(evaluations, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
        lines.append(line)
    if isinstance(result, Mapping):
        # The labels are set afterwards, since matplotlib drops one that starts with "_".
        legend = ax.legend(lines, ["."] * len(lines))
        for text, label in zip(legend.get_texts(), results, strict=True):
            text.set(text=printable(str(label)), **LITERAL)
    ax.set(xlabel="evaluations", ylabel="best value")
    _choose_scale(ax, np.concatenate([values.ravel() for _, values in curves]))
    return ax


def _curve(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """The evaluations, and three rows of quartiles, which are NaN until they are finite."""
    if not isinstance(result, Result):
        raise TypeError(
            f"convergence takes a Result or a dict of them, not {type(result).__name__}"
        )
    if not (count := result.history.shape[-1]):
        raise ValueError("this result has no history: solve with history=100")
    values = np.asarray(result.history, float).reshape(-1, count)
    # Interpolating between a number and an infinity would give NaN, so the quartiles do not.
    low, high = (
        np.quantile(values, 0.25, 0, method="lower"),
        np.quantile(values, 0.75, 0, method="higher"),
    )
    quartiles = np.array([low, np.median(values, 0), high])
    evaluations = np.asarray(result.history_nfev).reshape(-1, count).max(0)
    return evaluations, np.where(np.isfinite(quartiles), quartiles, np.nan)


def _choose_scale(ax: Axes, values: np.ndarray) -> None:
    """Zero has no logarithm, so an axis that reaches it is linear below the least other value."""
    if (values < 0).any() or not spans_decades(values[values > 0]):
        return
    if (values == 0).any():
        least = 10 ** np.floor(np.log10(values[values > 0].min()))
        ax.set_yscale(
            "symlog", linthresh=least, linscale=max(1, np.log10(np.nanmax(values) / least) / 12)
        )
        ax.set_ylim(-0.3 * least, 3 * np.nanmax(values))
    else:
        ax.set_yscale("log")
