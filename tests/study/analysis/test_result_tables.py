"""The summaries, tests and ranks of `Results` agree with independent computations."""

import math
import statistics
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from jabc.study import Results, export, load
from jabc.study._analysis.grids import van_elteren
from jabc.study._analysis.statistics import holm_adjusted
from jabc.study._planning.cell import Cell


def cell(algorithm, errors, function=1, dim=10, **facts):
    return Cell(algorithm, function, dim, np.array(errors, dtype=float)[:, None], **facts)


@pytest.fixture(scope="module")
def reference():
    return load(Path(__file__).parents[2] / "data" / "errors_d10.csv")


@pytest.mark.parametrize(
    ("baseline", "score"),
    [
        ("abc", [9, 14, 5]),
        ("de", [10, 6, 12]),
        ("pso", [9, 3, 16]),
        ("shade", [8, 5, 15]),
        ("icmaes-ils", [8, 3, 17]),
    ],
)
def test_the_hybrid_has_its_known_scores(reference, baseline, score):
    scores = reference.select(algorithms=["hybrid", baseline]).scores(baseline)
    assert scores.to_numpy().tolist() == [["hybrid", baseline, 10, *score]]


def test_the_summary_agrees_with_the_standard_library(reference):
    for stored, row in zip(reference.cells, reference.summary().itertuples(), strict=True):
        errors = stored.errors[:, -1].tolist()
        functions = (min, max, statistics.median, statistics.fmean, statistics.stdev)
        expected = [function(errors) for function in functions]
        assert [row.best, row.worst, row.median, row.mean, row.std] == pytest.approx(
            expected, rel=1e-12, abs=0
        )


@pytest.mark.parametrize(
    ("errors", "expected"),
    [
        ([9e-9, -1e-12, 1e-8], [0, 1e-8, 0, 1e-8 / 3, 1e-8 / math.sqrt(3)]),
        ([2.0], [2, 2, 2, 2, math.nan]),
        ([1, 2, math.nan], [1, math.inf, 2, math.inf, math.nan]),
        ([1.5e308, 1.7e308], [1.5e308, 1.7e308, 1.6e308, 1.6e308, 1e307 * math.sqrt(2)]),
    ],
)
def test_the_summary_of_awkward_errors(errors, expected):
    row = Results([cell("a", errors)]).summary().loc[0, "best":"std"].tolist()
    assert row == pytest.approx(expected, rel=1e-12, abs=0, nan_ok=True)


def test_p_is_the_rank_sum_with_ties():
    ours, theirs = [0, 0, 0, 0, 1, 1, 2], [0, 1, 2, 2, 3, 3, math.inf, math.inf]
    u = sum((a > b) + (a == b) / 2 for a in ours for b in theirs)
    ties = sum(t**3 - t for t in (5, 3, 3, 2, 2))
    z = (abs(u - 28) - 0.5) / math.sqrt(56 / 12 * (16 - ties / (15 * 14)))
    (row,) = Results([cell("b", theirs), cell("a", ours)]).compare().itertuples()
    assert (row.algorithm, row.baseline, row.outcome) == ("a", "b", "better")
    assert row.p == pytest.approx(math.erfc(z / math.sqrt(2)))


@pytest.mark.parametrize(("gap", "outcome", "rank"), [(1e-9, "similar", 1.5), (1e-3, "worse", 1)])
def test_rounding_noise_is_not_ranked(gap, outcome, rank):
    results = Results([cell("a", [400.0] * 20), cell("b", [400.0 + gap] * 20)])
    assert results.compare()["outcome"].tolist() == [outcome]
    assert results.ranks()["rank"][0] == rank


def test_holm_steps_down():
    adjusted = holm_adjusted(np.array([0.04, 0.01, 0.03, 0.005, 0.6, 0.7]))
    assert adjusted == pytest.approx([0.12, 0.05, 0.12, 0.03, 1, 1])


def test_holm_corrects_within_one_pair_and_dimension():
    # Four trials wholly below four others have p = 2/70.
    problems = [(1, 10), (2, 10), (1, 30)]
    results = Results(
        cell(label, np.arange(4) + shift, function, dim)
        for label, shift in [("a", 10), ("b", 1)]
        for function, dim in problems
    )
    assert results.compare()["p"].tolist() == pytest.approx([2 / 70] * 3)
    assert results.compare(holm=True)["p"].tolist() == pytest.approx([4 / 70, 4 / 70, 2 / 70])
    assert results.scores(holm=True)["better"].tolist() == [0, 1]


def test_friedman_ranks_use_the_functions_in_common():
    means = {"a": [3, 3, 3, 1], "b": [1, 1, 2, 2], "c": [2, 2, 1]}
    results = Results(cell(a, [m], f) for a in means for f, m in enumerate(means[a], 1))
    ranks = results.ranks()
    assert ranks["algorithm"].tolist() == ["b", "c", "a"]
    assert ranks["rank"].tolist() == pytest.approx([4 / 3, 5 / 3, 3])
    assert ranks["functions"].tolist() == [3] * 3
    # With three algorithms, chi-square has two degrees of freedom.
    assert ranks["p"][0] == pytest.approx(math.exp(-((16 + 25 + 81) / 3 - 36) / 2))


def test_one_algorithm_has_empty_comparisons():
    results = Results([cell("a", [1, 2])])
    assert results.compare().empty
    assert list(results.scores()) == ["algorithm", "baseline", "dim", "better", "similar", "worse"]
    assert results.grids() == {}


def test_wrong_choices_name_the_right_ones(reference):
    with pytest.raises(ValueError, match=r"algorithm 'ABC': choose from 'abc', "):
        reference.compare("ABC")
    with pytest.raises(ValueError, match="dimension 30: choose from 10"):
        reference.select(dims=30)
    with pytest.raises(ValueError, match="two results for F1"):
        Results([cell("a", [1]), cell("a", [2])])


@pytest.mark.parametrize(
    ("errors", "facts", "differ"),
    [
        ([1, 2], {"max_evals": 100_000}, False),
        ([1, 2], {"max_evals": 99_999}, True),
        ([1, 2], {"nfev": np.array([99_900, 99_900])}, False),
        ([0, 2], {"nfev": np.array([500, 2_000])}, True),
        ([0, 0], {"nfev": np.array([500, 2_000])}, False),
        ([0, 0], {"nfev": np.array([500, 200_000])}, True),
    ],
)
@pytest.mark.parametrize("table", ["compare", "scores", "ranks", "grids"])
def test_different_budgets_are_never_compared_silently(errors, facts, differ, table, recwarn):
    results = Results([cell("a", [1, 2], max_evals=100_000), cell("b", errors, **facts)])
    getattr(results, table)()
    assert ["Budgets differ" in str(warning.message) for warning in recwarn] == [True] * differ


def test_the_stratified_test_is_the_rank_sum_on_one_function():
    rng = np.random.default_rng(0)
    ours, theirs = rng.integers(2, 9, 20), rng.integers(0, 7, 13)
    test = stats.mannwhitneyu(ours, theirs, use_continuity=False, alternative="greater")
    z = stats.norm.isf(test.pvalue)
    assert van_elteren({1: ours}, {1: theirs}) == pytest.approx(z)
    assert van_elteren({1: ours, 2: 9 * ours}, {1: theirs, 2: 9 * theirs}) == pytest.approx(
        z * math.sqrt(2)
    )


def test_the_grid_table_comes_from_labels_alone(tmp_path):
    bad = {(100, 50, 10), (100, 50, 30), (20, 400, 30)}
    cells = [
        cell(
            f"abc:sources={sources}:limit={limit}:update=sequential",
            np.arange(1, 16) + 100 * ((sources, limit, dim) in bad),
            function,
            dim,
        )
        for sources in (100, 20)
        for limit in (400, 50)
        for dim in (10, 30)
        for function in (1, 2)
        if (sources, limit, dim) != (20, 50, 30)
    ]
    cells += [cell(f"my.module:Bee:rate={rate}", [1, 2]) for rate in (12, 1.2)] + [cell("de", [1])]
    grids = load(*export(Results(cells), tmp_path)).grids()
    assert list(grids) == ["abc:update=sequential", "my.module:Bee"]
    table = grids["abc:update=sequential"]
    assert (table.index.name, list(table.index)) == ("limit", ["50", "400"])
    assert (table.columns.name, list(table.columns)) == ("sources", ["20", "100"])
    assert table.to_numpy().tolist() == [["10/?", "-/-"], ["10/-", "10/30"]]
    assert list(grids["my.module:Bee"].index) == ["1.2", "12"]
