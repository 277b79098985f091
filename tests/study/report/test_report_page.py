"""A report has all its files, keeps labels as text, and flags unfair comparisons."""

import base64
import csv
import html
import re
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from jabc.study import Results, export, load, report
from jabc.study._planning.cell import Cell

ERRORS = np.outer(np.arange(1.0, 11), np.arange(11, 0, -1))


def cell(label, errors=ERRORS, function=1, dim=10, max_evals=100_000):
    return Cell(label, function, dim, errors, max_evals)


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def test_a_report_has_its_tables_and_one_self_contained_page(tmp_path, capsys):
    results = Results([cell("slow", ERRORS + 100), cell("fast")])
    page = report(results, tmp_path, verbose=True).read_text(encoding="utf-8")
    printed = capsys.readouterr().out
    assert re.search(r"worse than slow\n.*\nfast +1 / 0 / 0\n", printed)
    assert re.search(r"F1 +1.00e\+00 +1.00e\+01 +5.50e\+00 +5.50e\+00 +3.03e\+00", printed)
    assert str(results) in printed

    tables = ["comparison_d10", "paper_d10", "ranks", "scores", "success_d10", "summary_d10"]
    assert names(tmp_path / "tables") == [f"{t}.{kind}" for t in tables for kind in ("csv", "tex")]
    for name, frame in [("summary_d10", results.summary()), ("scores", results.scores())]:
        written = pd.read_csv(tmp_path / "tables" / f"{name}.csv", dtype=str)
        assert written.to_dict() == frame.map(str).assign(suite="cec2013").to_dict()

    assert names(tmp_path / "figures") == ["boxes_f1.svg", "convergence_f1.svg", "targets.svg"]
    links = re.findall(r'(?:src|href)="([^#"][^"]*)"', page)
    embedded = {base64.b64decode(link.removeprefix("data:image/svg+xml;base64,")) for link in links}
    assert embedded == {path.read_bytes() for path in (tmp_path / "figures").iterdir()}


def test_labels_stay_text_everywhere(tmp_path):
    markup, formula = r"<b>&$x_1^2$ 5% \input{x}#", "=1+1\x1b蜂"
    page = report(Results([cell(markup), cell(formula)]), tmp_path).read_text(encoding="utf-8")
    assert "<b>" not in page
    assert html.escape(markup) in page

    with (tmp_path / "tables" / "scores.csv").open(encoding="utf-8") as file:
        assert list(csv.reader(file))[1][:2] == ["'" + formula, markup]
    assert (
        r"\textless{}b\textgreater{}\&\$x\_1\textasciicircum{}2\$ 5\% \textbackslash{}input\{x\}\#"
        in (tmp_path / "tables" / "ranks.tex").read_text(encoding="utf-8")
    )
    drawn = set(ElementTree.parse(tmp_path / "figures" / "targets.svg").getroot().itertext())
    assert {markup, r"=1+1\x1b蜂"} <= drawn


@pytest.mark.parametrize("format", ["csv", "cec"])
def test_a_short_budget_is_flagged_even_after_an_export(tmp_path, format):
    short = Cell("short", 1, 10, ERRORS, 2000, np.full(10, 2000))
    export(Results([short]), tmp_path / "short", format=format)
    export(Results([cell("full")]), tmp_path / "full", format="cec")
    with pytest.warns(UserWarning, match="'full' had 100,000 evaluations and 'short' had 2,000"):
        report(load(tmp_path / "short", tmp_path / "full"), tmp_path, figures=False)
    for name in ["report.html", "tables/scores.tex", "tables/scores.csv"]:
        assert "budgets differ" in (tmp_path / name).read_text(encoding="utf-8").lower()


RAGGED = {
    "Some functions or dimensions are missing": [cell("a"), cell("b", function=2)],
    "missing for 'a', 'b'": [cell("a"), cell("b", dim=30)],
    "missing for 'g:n=1', 'g:n=2'": [cell("g:n=1"), cell("g:n=2", function=2)],
    "fewer than four trials of 'b'": [cell("a"), cell("b", ERRORS[:1])],
    "Trial counts differ, from 5": [cell("a"), cell("a", ERRORS[:5], dim=30)],
    "'b' found no finite value": [cell("a"), cell("b", ERRORS * np.inf)],
    "budget of 'b' is not recorded": [cell("a"), cell("b", ERRORS[:, -1:], max_evals=None)],
}


@pytest.mark.parametrize("note", RAGGED)
def test_ragged_results_are_reported_with_a_note(tmp_path, capsys, note):
    page = report(Results(RAGGED[note]), tmp_path, verbose=True).read_text(encoding="utf-8")
    assert note in capsys.readouterr().out
    assert note in html.unescape(page)


def test_a_large_grid_keeps_its_figures_legible(tmp_path):
    cells = [cell(f"abc:limit={n}", ERRORS[:, -1:] + 100 * (14 - n)) for n in range(15)]
    page = report(Results(cells), tmp_path).read_text(encoding="utf-8")
    assert "show 10 of the 15" in page
    drawn = re.findall(r"limit=(\d+)", (tmp_path / "figures" / "boxes_f1.svg").read_text("utf-8"))
    assert list(map(int, drawn)) == [0, *range(6, 15)] * 2  # under the boxes, and in the legend
    verdicts = pd.read_csv(tmp_path / "tables" / "grid_1.csv")
    assert verdicts.loc[verdicts["competitive"], "algorithm"].tolist() == ["abc:limit=14"]


def test_a_long_latex_table_is_split_without_losing_a_row(tmp_path):
    labels = [f"bee{n}" for n in range(40)]
    report(Results(map(cell, labels)), tmp_path, figures=False)
    text = (tmp_path / "tables" / "ranks.tex").read_text()
    assert re.findall(r"^(bee\d+) &", text, re.MULTILINE) == labels
    assert (text.count(r"\begin{table}"), text.count("functions ranked")) == (2, 1)


def test_a_new_report_clears_only_its_own_stale_files(tmp_path):
    report(Results([cell("a"), cell("b")]), tmp_path, figures=False)
    (tmp_path / "tables" / "mine.csv").touch()
    report(Results([cell("a")]), tmp_path, figures=False)
    ours = [
        f"{table}_d10.{kind}"
        for table in ("paper", "success", "summary")
        for kind in ("csv", "tex")
    ]
    assert names(tmp_path / "tables") == ["mine.csv", *ours]


@pytest.mark.slow
def test_heavy_libraries_load_late_and_keep_their_settings(tmp_path):
    script = """
import sys
import numpy as np
from jabc.study import Results
from jabc.study import export
from jabc.study import load
from jabc.study import report
from jabc.study._planning.cell import Cell

assert "pandas" not in sys.modules
results = Results([Cell("a", 1, 10, np.ones((2, 11)))])
str(results)
assert not {"matplotlib", "scipy.stats"} & set(sys.modules)

import matplotlib
# Read as a plain dict: asking rcParams for the backend would choose one.
before = list(dict.items(matplotlib.rcParams))
report(results, sys.argv[1])
assert list(dict.items(matplotlib.rcParams)) == before
assert "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script, tmp_path], check=True)
