"""The paper's table, the critical difference, and what a report says of itself."""

import csv

import numpy as np
import pytest

from jabc.study import Results, report
from jabc.study._planning.cell import Cell
from jabc.study._report.critical import difference


def test_the_table_in_each_form(tmp_path):
    trials = np.arange(1.0, 10)[:, None]
    facts = {
        "suite": "cec2017",
        "max_evals": 1234,
        "seed": 77,
        "settings": {"limit": 5},
        "versions": {"jax": "9.9"},
    }
    shifts = {"base": (10, 0), "=a_b": (0, 0.5), "<c>": (20, 20)}
    cells = [
        Cell(a, f, 10, trials + s, **facts)
        for a, offsets in shifts.items()
        for f, s in zip((1, 3), offsets, strict=True)
    ]
    page = report(Results(cells), tmp_path).read_text()

    with (tmp_path / "tables/paper_d10.csv").open(encoding="utf-8") as file:
        assert list(csv.reader(file)) == [
            ["function", "base", "'=a_b", "<c>", "best", "suite"],
            [
                "F1",
                "1.50e+01 ± 2.74e+00",
                "5.00e+00 ± 2.74e+00 +",
                "2.50e+01 ± 2.74e+00 −",
                "'=a_b",
                "cec2017",
            ],
            [
                "F3",
                "5.00e+00 ± 2.74e+00",
                "5.50e+00 ± 2.74e+00 ≈",
                "2.50e+01 ± 2.74e+00 −",
                "base",
                "cec2017",
            ],
            ["'+ / ≈ / −", "", "1 / 1 / 0", "0 / 0 / 2", "", "cec2017"],
            ["mean rank", "1.50", "1.50", "3.00", "", "cec2017"],
        ]
    latex = (tmp_path / "tables/paper_d10.tex").read_text()
    assert latex.isascii()
    assert latex.count(r"\textbf{5.00e+00 $\pm$ 2.74e+00") == page.count("<strong>5.00e+00 ±") == 2
    assert r"\label{tab:paper-d10}" in latex
    for fact in ("CEC 2017", "Rotated Zakharov", "1,234 evaluations", ">77<", "limit=5", "jax 9.9"):
        assert fact in page
    assert "<c>" not in page
    assert (
        "critical difference, 2.34"
        in (tmp_path / "figures/critical_difference_d10.svg").read_text()
    )


def test_the_critical_difference_is_demsar_s():
    # Demšar (2006) has 1.25 for four classifiers on 14 data sets.
    assert difference(4, 14) == pytest.approx(1.25, abs=0.005)
