"""The numbers behind every table: summaries, success rates, tests and ranks.

Most functions here take cells and return the data frame that the method of `Results` with the same
name documents. Importing this module imports neither pandas nor scipy, since every worker loads it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from jabc._common.grouping import group
from jabc._common.lazy import pd
from jabc.study._analysis.panels import Panel, panels
from jabc.study._analysis.ties import Ties
from jabc.study._io.entries import COLUMNS, trial_rows
from jabc.study._planning.cell import Cell, budget, checkpoints

ALPHA = 0.05
OUTCOMES = ["better", "similar", "worse"]
STATISTICS = ["best", "worst", "median", "mean", "std"]
_INFEASIBLE = 1e280  # An infeasible trial is ranked as if its value were about this large.


def merits(cell: Cell) -> np.ndarray:
    """A number for each trial, lower for a better one, that orders them by Deb's rules.

    Feasible trials come first, by their values, and infeasible ones follow, by their violations.
    """
    values = cell.sign * cell.errors[:, -1]
    if cell.violations is not None:
        values = np.where(cell.violations > 0, _INFEASIBLE * cell.violations ** (1 / 16), values)
    return values


def standing(cell: Cell) -> float:
    """A number that ranks a whole cell, lower for a better one.

    The share of feasible trials counts first. Cells whose trials are all feasible rank by their
    means.
    """
    if cell.violations is not None and (share := feasible(cell)) < 1:
        violation = np.mean(cell.violations)
        return _INFEASIBLE * (3 - share - 1e-3 / (1 + violation))
    return cell.sign * describe(cell)[3]


def standings(rivals: Sequence[Cell], ties: Ties) -> list[float]:
    """The `standing` of each of one problem's cells, with those that tie made equal."""
    return np.concatenate(ties.tied(rivals, lambda cell: np.array([standing(cell)]))).tolist()


def feasible(cell: Cell) -> float:
    """The share of a cell's trials that are feasible."""
    return 1.0 if cell.violations is None else float(np.mean(cell.violations <= 0))


def final_errors(cells: Sequence[Cell]) -> pd.DataFrame:
    return pd.DataFrame(trial_rows(cells), columns=COLUMNS).astype({"nfev": "Int64"})


def summary(cells: Sequence[Cell]) -> pd.DataFrame:
    rows = [
        (c.algorithm, c.function, c.dim, None if c.averaged else len(c.errors), *describe(c))
        for c in cells
    ]
    table = pd.DataFrame(rows, columns=["algorithm", "function", "dim", "trials", *STATISTICS])
    if any(cell.averaged for cell in cells):
        table = table.astype({"trials": "Int64"})
    if any(cell.violations is not None for cell in cells):
        table["feasible"] = list(map(feasible, cells))
    return table


def describe(cell: Cell) -> tuple[float, ...]:
    """Compute the `STATISTICS` of a cell's feasible trials. Those that are unknown are NaN."""
    values = cell.errors[:, -1]
    if cell.deviation is not None:
        return math.nan, math.nan, math.nan, values[0], cell.deviation
    if cell.violations is not None and not len(values := values[cell.violations <= 0]):
        return (math.nan,) * len(STATISTICS)
    *locations, std = _statistics(cell.sign * values)
    return *(cell.sign * location for location in locations), std


def _statistics(errors: np.ndarray) -> tuple[float, ...]:
    # Scaling by a power of two is exact, and keeps the sums of huge errors from overflowing.
    scale = 2.0 ** (math.frexp(abs(errors[np.isfinite(errors)]).max(initial=1.0))[1] - 1)
    scaled = errors / scale
    # Measured from the best trial, equal errors have a spread of exactly zero.
    defined = len(errors) > 1 and np.isfinite(errors).all()
    std = (scaled - scaled.min()).std(ddof=1) if defined else math.nan
    return errors.min(), errors.max(), np.median(scaled) * scale, scaled.mean() * scale, std * scale


def compare(cells: Sequence[Cell], baseline: str, holm: bool) -> pd.DataFrame:
    """Test each algorithm's trials against the baseline's, on each function, by rank sums."""
    from scipy.stats import mannwhitneyu

    cells = [cell for cell in cells if not cell.averaged]  # A mean cannot be tested.
    references = {(c.function, c.dim): c for c in cells if c.algorithm == baseline}
    rivals = [c for c in cells if c.algorithm != baseline and (c.function, c.dim) in references]
    rows, ties, panel = list[tuple](), Ties(cells), _panel_of(cells)
    for family in group(rivals, lambda cell: (cell.algorithm, panel[cell.dim])).values():
        tests = []
        for cell in family:
            ours, theirs = ties.tied([cell, references[cell.function, cell.dim]], merits)
            # scipy has no answer when every error is the same.
            u, p = mannwhitneyu(ours, theirs) if len({*ours, *theirs}) > 1 else (0, 1.0)
            ahead = u < len(ours) * len(theirs) / 2
            tests.append((cell.algorithm, baseline, cell.function, cell.dim, p, ahead))
        rows += _judged(tests, holm)
    return pd.DataFrame(rows, columns=["algorithm", "baseline", "function", "dim", "p", "outcome"])


def _judged(tests: list[tuple], holm: bool) -> Iterator[tuple]:
    """Decide a family of tests, with Holm's correction over the family if it is wanted.

    Each test is a row that ends with its p and with whether the algorithm is ahead of the baseline.
    Those two are replaced by the final p and the outcome.
    """
    raw = np.array([test[-2] for test in tests], float)
    for (*row, _, ahead), p in zip(tests, holm_adjusted(raw) if holm else raw, strict=True):
        yield *row, p, "similar" if p >= ALPHA else "better" if ahead else "worse"


def holm_adjusted(p: np.ndarray) -> np.ndarray:
    """Holm's step-down correction: the i-th smallest of n is multiplied by n - i + 1."""
    order = np.argsort(p)
    adjusted = np.empty(len(p))
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return np.minimum(adjusted, 1.0)


def scores(cells: Sequence[Cell], comparison: pd.DataFrame) -> pd.DataFrame:
    """Count the outcomes of `compare` for each algorithm and panel."""
    keys = ["algorithm", "baseline", "dim"]
    counts = {outcome: comparison["outcome"] == outcome for outcome in OUTCOMES}
    table = comparison[keys].assign(**counts, dim=comparison["dim"].map(_panel_of(cells)))
    return table.groupby(keys, sort=False).sum().reset_index()


def signed_ranks(cells: Sequence[Cell], baseline: str, holm: bool) -> pd.DataFrame:
    """Test each algorithm against the baseline across the functions of each panel."""
    from scipy.stats import rankdata, wilcoxon

    rows, ties = list[tuple](), Ties(cells)
    for panel, in_panel in panels(cells).items():
        references = {cell.function: cell for cell in in_panel if cell.algorithm == baseline}
        rivals = [c for c in in_panel if c.algorithm != baseline and c.function in references]
        tests = []
        for label, its_cells in group(rivals, lambda cell: cell.algorithm).items():
            pairs = [standings([cell, references[cell.function]], ties) for cell in its_cells]
            leads = np.array([theirs - ours for ours, theirs in pairs if ours != theirs])
            ranked = np.sign(leads) * rankdata(abs(leads))  # An infinite lead has a rank too.
            p = wilcoxon(ranked).pvalue if len(ranked) else 1.0
            plus, minus = ranked[ranked > 0].sum(), abs(ranked[ranked < 0].sum())
            tests.append((label, baseline, panel, len(its_cells), plus, minus, p, plus > minus))
        rows += _judged(tests, holm)
    names = ["algorithm", "baseline", "dim", "functions", "r_plus", "r_minus", "p", "outcome"]
    return pd.DataFrame(rows, columns=names)


def _panel_of(cells: Sequence[Cell]) -> dict[int, Panel]:
    return {cell.dim: panel for panel, in_panel in panels(cells).items() for cell in in_panel}


def ranks(cells: Sequence[Cell]) -> pd.DataFrame:
    """Rank the algorithms on each function that all of them have, and average over each panel."""
    from scipy.stats import friedmanchisquare

    rows, ties = list[tuple](), Ties(cells)
    for dim, in_panel in panels(cells).items():
        by_function = [
            dict(zip((cell.algorithm for cell in rivals), standings(rivals, ties), strict=True))
            for rivals in group(in_panel, lambda cell: cell.function).values()
        ]
        labels = list(group(in_panel, lambda cell: cell.algorithm))
        means = pd.DataFrame(by_function, columns=labels).dropna()
        ranked = means.rank(axis="columns")
        p = math.nan
        if ranked.shape[1] > 2 and len(ranked) > 1:
            tied = (ranked.nunique(axis="columns") == 1).all()
            p = 1.0 if tied else friedmanchisquare(*ranked.to_numpy().T).pvalue
        best_first = ranked.mean().sort_values(kind="stable")
        rows += [(label, dim, rank, len(ranked), p) for label, rank in best_first.items()]
    return pd.DataFrame(rows, columns=["algorithm", "dim", "rank", "functions", "p"])


def successes(cells: Sequence[Cell], target: float) -> pd.DataFrame:
    """Count the trials that reach a target error, and the evaluations spent for each success."""
    rows = []
    for cell in (cell for cell in cells if cell.measure == "error" and not cell.averaged):
        reached = cell.errors <= target
        if cell.violations is not None:
            reached &= (cell.violations <= 0)[:, None]
        trials, count = len(reached), int(reached[:, -1].sum())
        expected = _spent(cell, reached).sum() / count if count else math.inf
        rows.append(
            (cell.algorithm, cell.function, cell.dim, trials, count, count / trials, expected)
        )
    names = ["algorithm", "function", "dim", "trials", "successes", "rate", "expected_evals"]
    return pd.DataFrame(rows, columns=names)


def _spent(cell: Cell, reached: np.ndarray) -> np.ndarray:
    """Each trial's evaluations until it reached the target or ended, as nearly as is known."""
    if cell.errors.shape[1] == 1:
        # A count says when a trial ended, which is at the target only if it stopped there.
        known = cell.nfev is not None and not cell.errors[reached].any()
        return np.asarray(cell.nfev, float) if known else np.full(1, np.nan)
    spent = np.where(reached[:, -1], np.array(checkpoints(cell))[reached.argmax(1)], budget(cell))
    return spent if cell.nfev is None else np.minimum(spent, cell.nfev)
