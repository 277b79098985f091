"""Floors, ties, a user's suite, success rates and the signed-rank test."""

import math

import numpy as np
import pytest
from scipy.stats import wilcoxon

from jabc import study
from jabc.study import Results
from jabc.study._planning.cell import Cell

NOISE = np.random.default_rng(0).uniform(0, 1, (2, 25))


def cell(label, values, function=1, dim=10, **more):
    return Cell(label, function, dim, np.array(values, float).reshape(len(values), -1), **more)


@pytest.mark.parametrize(("suite", "outcome"), [("cec2022", "similar"), ("cec2017", "worse")])
def test_2022_records_a_solved_trial_as_its_floor(suite, outcome):
    results = Results([cell("a", [9e-9] * 9, suite=suite), cell("b", [1e-8] * 9, suite=suite)])
    assert results.compare()["outcome"].item() == outcome


@pytest.mark.parametrize(
    ("ours", "theirs", "measure", "outcome"),
    [
        (-30665.5387 + 1e-5 * NOISE[0], -30665.47 + 1e-3 * NOISE[1], "min", "worse"),
        ([1e6] * 25, [1e6 + 1] * 25, "min", "worse"),
        (1000.001 + 1e-4 * NOISE[0], 1000.004 + 1e-4 * NOISE[1], "error", "worse"),
        (-30665.5387 + 1e-10 * NOISE[0], -30665.5387 + 1e-9 * (1 + NOISE[1]), "min", "similar"),
        (229.28438271 + 1e-12 * NOISE[0], [229.2844] * 25, "error", "similar"),  # as printed
    ],
)
def test_only_what_rounding_explains_is_a_tie(ours, theirs, measure, outcome):
    results = Results([cell("a", ours, measure=measure), cell("b", theirs, measure=measure)])
    assert results.compare()["outcome"].item() == outcome
    assert results.ranks()["rank"].tolist() == ([1, 2] if outcome == "worse" else [1.5, 1.5])


def test_problems_of_one_s_own_share_one_table(tmp_path):
    problems = {"beam": 4, "spring": 3, "vessel": 5}
    results = Results(
        cell(label, shift + NOISE[0], name, dim, suite="own", measure="min")
        for shift, label in enumerate("abc")
        for name, dim in problems.items()
    )
    assert results.ranks()[["rank", "functions"]].to_numpy().tolist() == [[1, 3], [2, 3], [3, 3]]
    assert results.scores()["worse"].tolist() == [3, 3]
    study.report(results, tmp_path, figures="pdf")
    assert (tmp_path / "tables/paper.csv").read_text("utf-8").count("±") == 9
    assert (tmp_path / "figures/critical_difference.pdf").read_bytes().startswith(b"%PDF")
    study.report(results, tmp_path, figures=False)
    assert not list(tmp_path.glob("figures/*"))


def test_the_signed_rank_test_is_scipy_s():
    means = np.random.default_rng(1).uniform(1, 9, (2, 20)) + np.array([[4], [0]])
    means[:, 0] = 3
    results = Results(
        cell(label, [mean], n)
        for label, row in zip("ab", means, strict=True)
        for n, mean in enumerate(row, 1)
    )
    (test,) = results.signed_ranks().itertuples()
    expected = wilcoxon(*means[:, 1:])
    assert (test.r_minus, test.r_plus + test.r_minus) == (expected.statistic, 19 * 20 / 2)
    assert (test.p, test.outcome) == (pytest.approx(expected.pvalue), "better")


def test_the_signed_rank_test_by_hand():
    # The leads 1, -2, 3, 4 and an infinite one. Three of the 32 signings have R- of at most 2.
    pairs = [(5, 4), (5, 7), (5, 2), (5, 1), (math.inf, 1), (math.inf, math.inf)]
    cells = (
        cell(label, [v], n)
        for n, pair in enumerate(pairs, 1)
        for label, v in zip("ab", pair, strict=True)
    )
    (test,) = Results(cells).signed_ranks().itertuples()
    assert (test.r_plus, test.r_minus, test.p) == (13, 2, 2 * 3 / 32)


def test_expected_evaluations_by_hand():
    history = np.ones((4, 11))
    history[0, 2:], history[1, 5:], history[2, 8:] = 0, 0, 0.01  # at 20%, 50% and 80%
    counts = np.array([150, 420, 1000, 1000])
    results = Results(
        [
            cell("study", history, max_evals=1000, nfev=counts),
            cell("entry", history, max_evals=1000),
            cell("table", history[:, -1], nfev=counts),
            cell("bare", history[:, -1]),
            cell("poor", np.ones(4)),
        ]
    )
    table = results.successes()
    assert table["rate"].tolist() == [0.5] * 4 + [0]
    np.testing.assert_array_equal(table["expected_evals"], [1285, 1350, 1285, np.nan, np.inf])
    loose = results.successes(0.1)["expected_evals"]
    np.testing.assert_allclose(loose[:3], [2370 / 3, 2500 / 3, np.nan])


def test_boxes_always_bear_their_names():
    labels = [f"abc:sources={n}:limit=100" for n in range(12)]
    (axes,) = Results(cell(label, NOISE[0]) for label in labels).plot_boxes(1).axes
    assert [text.get_text() for text in axes.get_xticklabels()] == labels
