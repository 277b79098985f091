"""`Results`, the public face of a set of cells, with a method for each table and figure.

The work is done in `_analysis` and `_report`. pandas, scipy and matplotlib are imported only on
first use, because every run and every worker imports this module and needs none of them.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from jabc._common import checks
from jabc._common.lazy import mpl_figure, pd
from jabc._common.literal import printable
from jabc._common.types import Count
from jabc.study._analysis import statistics
from jabc.study._analysis.caveats import budget_conflicts, remarks_of
from jabc.study._planning.cell import Cell, CellKey
from jabc.study._suite import suites
from jabc.study._types import CountOrText

_Item = TypeVar("_Item")


class Results:
    """The errors of some algorithms on some functions and dimensions. Cells may be missing.

    As in the competition, an error under 1e-8 counts as 0, and in CEC 2022 so does 1e-8 itself. A
    trial without a value counts as inf.

    Args:
        cells: At least one, all of the same suite. `run` and `load` supply them.

    Attributes:
        algorithms: The labels, in the order in which they first appear.
        functions: The functions' numbers or names, sorted.
        dims: The dimensions, sorted.
        cells: The trials of each algorithm, dimension and function, in that order.
    """

    def __init__(self, cells: Iterable[Cell]) -> None:
        found: dict[CellKey, Cell] = {}
        for cell in cells:
            key = (cell.algorithm, cell.function, cell.dim)
            if key in found:
                raise ValueError(
                    f"{cell.algorithm!r} has two results for {cell.place}: "
                    "give one of them another label"
                )
            errors = np.array(cell.errors, dtype=float)
            if cell.measure == "error":
                errors[suites.named(cell.suite).solved(errors)] = 0.0
            errors[np.isnan(errors)] = cell.sign * np.inf
            found[key] = replace(cell, errors=errors)
        if not found:
            raise ValueError("there are no results: run a study, or select cells that exist")
        if len(names := {cell.suite for cell in found.values()}) > 1:
            raise ValueError(f"{' and '.join(sorted(names))} are different suites: keep them apart")
        self.algorithms = tuple(dict.fromkeys(algorithm for algorithm, _, _ in found))
        self.functions = tuple(sorted({function for _, function, _ in found}))
        self.dims = tuple(sorted({dim for _, _, dim in found}))
        order = {algorithm: index for index, algorithm in enumerate(self.algorithms)}
        ordered = sorted(found.values(), key=lambda c: (order[c.algorithm], c.dim, c.function))
        self.cells = tuple(ordered)

    @property
    def suite(self) -> str:
        """The name of the suite.

        Returns:
            A competition's, as in "cec2017", or "own" for your own problems.
        """
        return self.cells[0].suite

    def __repr__(self) -> str:
        return (
            f"Results(algorithms={self.algorithms}, functions={self.functions}, dims={self.dims})"
        )

    def __str__(self) -> str:
        """The competition's table for each algorithm and dimension, and how any file was read."""
        from jabc.study._report.tables import summary_tables

        notes = "\n".join(f"Note: {printable(remark)}" for remark in remarks_of(self.cells))
        return "\n\n".join(filter(None, [*(t.text() for t in summary_tables(self.cells)), notes]))

    def select(
        self,
        *,
        algorithms: str | Iterable[str] | None = None,
        functions: CountOrText | Iterable[CountOrText] | None = None,
        dims: Count | Iterable[Count] | None = None,
    ) -> Results:
        """Keep some of the cells.

        Args:
            algorithms: One label or several, in the order that they are to take. Default: all.
            functions: One number or name, or several. Default: all.
            dims: One dimension or several. Default: all.

        Returns:
            New results, with the cells that match all three.
        """
        labels = _choose("algorithm", algorithms, self.algorithms)
        numbers = _choose("function", functions, self.functions)
        sizes = _choose("dimension", dims, self.dims)
        cells = [
            cell
            for cell in self.cells
            if cell.algorithm in labels and cell.function in numbers and cell.dim in sizes
        ]
        return Results(sorted(cells, key=lambda cell: labels.index(cell.algorithm)))

    def errors(self) -> pd.DataFrame:
        """The final error of every trial.

        Returns:
            A row for each trial: algorithm, function, dim, trial, error and nfev.
        """
        return statistics.final_errors(self.cells)

    def summary(self) -> pd.DataFrame:
        """The statistics of each cell's final errors.

        Returns:
            A row for each cell: algorithm, function, dim, trials, best, worst, median, mean and
            std. With constraints, the last five are of the feasible trials, and `feasible` is their
            share.
        """
        return statistics.summary(self.cells)

    def compare(self, baseline: str | None = None, *, holm: bool = False) -> pd.DataFrame:
        """Test every other algorithm against a baseline, on each function and dimension.

        Args:
            baseline: The label to test against. Default: the first algorithm.
            holm: Whether to correct `p` over the functions of one pair and dimension.

        Returns:
            A row for each test: algorithm, baseline, function, dim, p and outcome. `outcome` says
            if `algorithm` is "better", "similar" or "worse" by a two-sided Wilcoxon rank-sum test
            at 0.05.
        """
        return statistics.compare(self._comparable(), self._baseline(baseline), holm)

    def scores(self, baseline: str | None = None, *, holm: bool = False) -> pd.DataFrame:
        """The totals of `compare`.

        Args:
            baseline: The label to test against. Default: the first algorithm.
            holm: Whether to correct `p` over the functions of one pair and dimension.

        Returns:
            A row for each algorithm and dimension: algorithm, baseline, dim, and the numbers of
            functions on which it is better, similar and worse.
        """
        cells = self._comparable()
        return statistics.scores(cells, statistics.compare(cells, self._baseline(baseline), holm))

    def signed_ranks(self, baseline: str | None = None, *, holm: bool = False) -> pd.DataFrame:
        """Wilcoxon's signed-rank test across the functions, on each one's mean error.

        Args:
            baseline: The label to test against. Default: the first algorithm.
            holm: Whether to correct `p` over the algorithms at one dimension.

        Returns:
            A row for each algorithm and dimension: algorithm, baseline, dim, the number of
            functions, r_plus and r_minus, p and outcome. `r_plus` sums the ranks of the functions
            on which `algorithm` is better. Ties are left out.
        """
        return statistics.signed_ranks(self._comparable(), self._baseline(baseline), holm)

    def successes(self, target: float = suites.ZERO_ERROR) -> pd.DataFrame:
        """How often the trials reach a target, and at what cost.

        Args:
            target: The error to reach.

        Returns:
            A row for each cell of errors: algorithm, function, dim, trials, successes, rate and
            expected_evals. The last is all the trials' evaluations, up to the target, over the
            successes. It is inf if there are none, and NaN if the evaluations are unknown.
        """
        checks.number("target", target, 0)
        return statistics.successes(self.cells, target)

    def ranks(self) -> pd.DataFrame:
        """Friedman mean ranks at each dimension, by mean error on the functions that all share.

        Returns:
            A row for each dimension and algorithm, best first: algorithm, dim, rank, the number of
            functions, and the Friedman test's p, which needs three algorithms and two functions.
            Your own problems of different dimensions are ranked together, with "all" as dim.
        """
        return statistics.ranks(self._comparable())

    def grids(self) -> dict[str, pd.DataFrame]:
        """A table like the paper's Table 1 for each grid of settings found in the labels.

        Returns:
            The tables, by the algorithm's name with the settings that do not vary. An entry lists
            the dimensions where that setting is not significantly worse than the best.
        """
        from jabc.study._analysis.grids import find_grids

        return {grid.name: grid.competitive() for grid in find_grids(self._comparable())}

    def plot_boxes(self, function: CountOrText) -> mpl_figure.Figure:
        """Box plots of the final errors on one function.

        Args:
            function: Its number, or the name of your own problem.

        Returns:
            A figure with a panel for each dimension.
        """
        from jabc.study._report.figures import boxes

        return boxes(self.select(functions=function).cells, self.algorithms)

    def plot_convergence(self, function: CountOrText) -> mpl_figure.Figure:
        """Median error and quartiles against evaluations, on one function.

        Args:
            function: Its number, or the name of your own problem.

        Returns:
            A figure with a panel for each dimension.
        """
        from jabc.study._report.figures import convergence

        return convergence(self.select(functions=function).cells, self.algorithms)

    def plot_targets(self) -> mpl_figure.Figure:
        """The share of 51 target errors, 1e2 to 1e-8, reached against evaluations.

        Returns:
            A figure with a panel for each dimension, over the functions that all algorithms share.
        """
        from jabc.study._report.figures import targets

        return targets(self.cells, self.algorithms)

    def _baseline(self, label: str | None) -> str:
        """Check the baseline's label. None stands for the first algorithm."""
        return _choose("algorithm", label, self.algorithms)[0]

    def _comparable(self) -> Sequence[Cell]:
        """Return the cells, with a warning if their budgets differ."""
        if conflicts := budget_conflicts(self.cells):
            warnings.warn(" ".join(conflicts), stacklevel=3)
        return self.cells


def _choose(kind: str, wanted: Any, present: Sequence[_Item]) -> list[_Item]:
    """The members of `present` that are `wanted`, in the order wanted. None stands for all."""
    if wanted is None:
        return list(present)
    chosen: list[Any] = [wanted] if np.isscalar(wanted) else list(wanted)
    for item in chosen:
        if item not in present:
            choices = ", ".join(map(repr, present))
            raise ValueError(f"there are no results for {kind} {item!r}: choose from {choices}")
    return chosen
