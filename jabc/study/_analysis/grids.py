"""Comparing the settings of one algorithm, as Table 1 of the paper does.

A study does not store its grid, so the grid is recovered from labels such as
``abc:sources=50:limit=100``. That also works for results that were run apart or imported.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import norm, rankdata

from jabc._common.grouping import group
from jabc.study._analysis.panels import panels
from jabc.study._analysis.statistics import ALPHA, holm_adjusted, merits, ranks
from jabc.study._analysis.ties import Ties
from jabc.study._planning.cell import Cell
from jabc.study._suite.suites import Function


class Grid(NamedTuple):
    """The labels that vary the same settings of one algorithm, and how each of them fared."""

    name: str  # the algorithm, with the settings that do not vary
    settings: dict[str, dict[str, str]]  # each label's values of the settings that vary
    verdicts: pd.DataFrame  # algorithm, dim, rank, p, competitive

    def competitive(self) -> pd.DataFrame:
        """The paper's Table 1: ``10/-/50`` is significantly worse than the best at D = 30 alone."""
        table = self.verdicts
        return self._arrange(table["dim"].astype(str).where(table["competitive"], "-"))

    def mean_ranks(self) -> pd.DataFrame:
        return self._arrange(self.verdicts["rank"].map("{:.1f}".format))

    def _arrange(self, marks: pd.Series) -> pd.DataFrame:
        """Lay one mark for each verdict out by setting, joining a label's dimensions with "/"."""
        found = dict(zip(zip(self.verdicts["algorithm"], self.verdicts["dim"]), marks))  # noqa: B905
        dims = sorted(set(self.verdicts["dim"]))
        entries = {
            label: "/".join(found.get((label, dim), "?") for dim in dims) for label in self.settings
        }
        table = pd.DataFrame.from_dict(self.settings, orient="index")
        for key in table:
            table[key] = pd.Categorical(table[key], sorted(set(table[key]), key=_by_value), True)
        index = pd.MultiIndex.from_frame(table)
        column = pd.Series(entries.values(), index, name="D = " + "/".join(map(str, dims)))
        if index.nlevels == 1:
            return column.set_axis(index.get_level_values(0)).sort_index().to_frame()
        # As in the paper, colony sizes run across.
        across = "sources" if "sources" in index.names else index.names[-1]
        return column.unstack(across, fill_value="").sort_index().sort_index(axis="columns")


def _by_value(text: str) -> tuple[float, str]:
    """A key that sorts settings by their numeric value, with other text last."""
    try:
        return float(text), text
    except ValueError:
        return math.inf, text


def find_grids(cells: Sequence[Cell]) -> list[Grid]:
    """Find each set of two or more labels that vary the same settings of one algorithm."""
    cells = [cell for cell in cells if not cell.averaged]
    families: dict[tuple[str, frozenset[str]], dict[str, dict[str, str]]] = defaultdict(dict)
    for label in dict.fromkeys(cell.algorithm for cell in cells):
        parts = label.split(":")
        settings = dict(part.split("=", 1) for part in parts if "=" in part)
        family = families[":".join(part for part in parts if "=" not in part), frozenset(settings)]
        if settings not in family.values():  # Skip the same settings typed in another order.
            family[label] = settings

    grids: list[Grid] = []
    for (name, _), family in families.items():
        if len(family) < 2:
            continue
        first = next(iter(family.values()))
        varied = [key for key in first if len({point[key] for point in family.values()}) > 1]
        name += "".join(f":{key}={value}" for key, value in first.items() if key not in varied)
        if any(grid.name == name for grid in grids):
            name += f" ({', '.join(varied)})"
        points = {label: {key: point[key] for key in varied} for label, point in family.items()}
        grids.append(Grid(name, points, _verdicts([c for c in cells if c.algorithm in family])))
    return grids


def _verdicts(cells: Sequence[Cell]) -> pd.DataFrame:
    """Test each setting against the one with the best Friedman rank, at each dimension."""
    ties, errors = Ties(cells), defaultdict[tuple, dict[Function, np.ndarray]](dict)
    for panel, in_panel in panels(cells).items():
        for rivals in group(in_panel, lambda cell: cell.function).values():
            for cell, tied in zip(rivals, ties.tied(rivals, merits), strict=True):
                errors[cell.algorithm, panel][cell.function] = tied
    rows = []
    for dim, table in ranks(cells).dropna(subset="rank").groupby("dim"):
        best, *others = (errors[label, dim] for label in table["algorithm"])
        z = np.array([van_elteren(other, best) for other in others])
        p = holm_adjusted(2 * norm.sf(abs(z)))
        judged = table.assign(p=[1.0, *p], competitive=[True, *((p >= ALPHA) | (z < 0))])
        rows += judged.drop(columns="functions").to_numpy().tolist()
    return pd.DataFrame(rows, columns=["algorithm", "dim", "rank", "p", "competitive"])


def van_elteren(ours: dict[Function, np.ndarray], theirs: dict[Function, np.ndarray]) -> float:
    """The z score of a rank-sum test stratified by function. It is positive if ours are larger."""
    excess = variance = 0.0
    for function in sorted(ours.keys() & theirs.keys()):
        n, m = len(ours[function]), len(theirs[function])
        scores = rankdata(np.concatenate([ours[function], theirs[function]])) / (n + m + 1) - 0.5
        excess += scores[:n].sum()
        variance += n * m / (n + m - 1) * scores.var()
    return excess / math.sqrt(variance) if variance else 0.0
