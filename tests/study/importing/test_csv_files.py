"""CSV files of results read alike however they were saved, and an export is exact."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from jabc.study import Results, export, load
from jabc.study._planning.cell import Cell

REFERENCE = Path(__file__).parents[2] / "data" / "errors_d10.csv"
CLEAN = """algorithm,function,dim,trial,error,nfev
abc,1,10,0,0,23400
abc,1,10,1,1234.5,100000
de,12,30,0,1.5e-05,300000
de,12,30,1,20.25,300000
"""
ROWS = [
    ["abc", 1, 10, 0, 0.0, 23400],
    ["abc", 1, 10, 1, 1234.5, 100000],
    ["de", 12, 30, 0, 1.5e-05, 300000],
    ["de", 12, 30, 1, 20.25, 300000],
]
TABLE = [line.split(",") for line in CLEAN.splitlines()]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def joined(rows, delimiter=","):
    return "".join(delimiter.join(row) + "\n" for row in rows)


def saved(folder, text, encoding="utf-8", name="errors.csv"):
    (folder / name).write_bytes(text.encode(encoding))
    return folder / name


FORMS = {
    "clean": CLEAN,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "no last newline": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "tabs and decimal commas": GERMAN.replace(";", "\t"),
    "thousands points": GERMAN.replace("00000", "00.000").replace("1234", "1.234"),
    "thousands commas": CLEAN.replace("100000", '"100,000"').replace("1234.5", '"1,234.5"'),
    "counts as floats": CLEAN.replace("100000", "1.00E+05").replace(",12,", ",12.0,"),
    "title": "Results, 2024; final\n\n" + CLEAN,
    "blank lines": CLEAN.replace("\n", "\n\n,,,\n"),
    "comment": CLEAN + "# the end\n",
    "fenced": f"```csv\n{CLEAN}```\n",
    "units and a total": CLEAN.replace("nfev\n", "nfev\n,,,,(f - f*)\n") + "Total,26,80,2,1254\n",
    "full width": CLEAN.replace("20.25", "２０．２５"),
    "header case": CLEAN.replace("algorithm,function", "Algorithm,FUNCTION"),
    "quoted": joined([f'"{field}"' for field in row] for row in TABLE),
    "reordered": joined(row[::-1] for row in TABLE),
    "index column": joined([str(n or ""), *row] for n, row in enumerate(TABLE)),
    "trials out of order": joined(TABLE[n] for n in (0, 2, 1, 4, 3)),
    "joined files": joined([*TABLE[:3], TABLE[0], *TABLE[3:]]),
    "transposed": joined(zip(*TABLE, strict=True)),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_saved_form_reads_like_the_clean_one(tmp_path, form, encoding):
    assert load(saved(tmp_path, FORMS[form], encoding)).errors().to_numpy().tolist() == ROWS


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "line 1: the header lacks"),
        (CLEAN.replace("error", "loss"), "line 1: the header lacks error;"),
        ("algorithm,function,dim,error\nde,1,10,2.5\n", "line 2: .*only trial .* or a mean"),
        (CLEAN.replace("nfev", "error"), "line 1: two columns"),
        (joined(TABLE[:1]), "line 1: no results"),
        (CLEAN + "de,12,30", "line 6: the row lacks trial, error"),
        (CLEAN + "de,13,30,0,1.2", "line 6: the file stops"),
        (CLEAN + "de,12,30,1,3,300000\n", "line 6: trial 1 .* twice"),
        (CLEAN.replace("20.25", "20,25"), "line 5: there are 7 fields"),
        (CLEAN.replace("20.25", '"20,25"'), "line 5: .*decimal mark"),
        (CLEAN.replace("20.25", "nan"), "line 5: .*not a number"),
        (CLEAN.replace("20.25", "-1400"), "line 5: .*negative"),
        (CLEAN.replace("abc,1,", "abc,29,"), "line 2: .*1 to 28"),
        (CLEAN.replace("abc,1,10", "abc,1,11"), "line 2: .*dimensions 2, 5"),
        (CLEAN.replace("abc,1,", "abc,1.5,"), "line 2: .*whole number"),
        (CLEAN.replace("de,", ","), "line 4: .*blank"),
        (CLEAN.replace("de,", "dé,"), "line 4: .*UTF-8"),
        ("algorithm;function;dim;trial;error\nde;1;10;0;1.234\n", "line 2: .*thousands"),
        ("algorithm\tfunction\tdim\ttrial\terror\nde\t1\t10\t0\t1,234\n", "line 2: .*thousands"),
    ],
)
def test_a_bad_file_is_refused_with_its_name_and_line(tmp_path, text, message):
    with pytest.raises(ValueError, match=rf"errors\.csv, {message}"):
        load(saved(tmp_path, text, "cp1252"))


def test_the_reference_file_reads_as_pandas_reads_it():
    keys = ["algorithm", "function", "trial"]
    expected = pd.read_csv(REFERENCE, converters={"error": float}).sort_values(keys)
    errors = load(REFERENCE).errors().sort_values(keys)
    assert errors.pop("nfev").isna().all()
    assert errors.to_numpy().tolist() == expected.to_numpy().tolist()


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    label=st.text(" \t\r\n'\"=+-@#,;|a1é", min_size=1, max_size=6),
    errors=st.lists(st.floats(min_value=1e-8) | st.just(0.0), min_size=1, max_size=3),
)
@example(label="algorithm", errors=[0.1 + 0.2])
@example(label="NA", errors=[np.inf])
def test_export_is_exact_and_holds_no_formula(tmp_path_factory, label, errors):
    nfev = np.arange(len(errors)) + 2**53 + 1
    results = Results([Cell(label, 3, 10, np.array(errors)[:, None], nfev=nfev)])
    (path,) = export(results, tmp_path_factory.getbasetemp() / "exact.csv")
    (cell,) = load(path).cells
    assert (cell.algorithm, cell.errors[:, 0].tolist()) == (label, errors)
    assert cell.nfev.tolist() == nfev.tolist()
    with path.open(newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    assert header == [*TABLE[0], "suite"]
    assert len(rows) == len(errors)
    assert not any(field.startswith(tuple("=+-@\t\r")) for row in rows for field in row)


def test_unknown_counts_stay_blank(tmp_path):
    export(Results([Cell("de", 1, 10, np.array([[0.5]]))]), tmp_path)
    assert (tmp_path / "errors.csv").read_text().splitlines()[1] == "de,1,10,0,0.5,,cec2013"
    assert load(tmp_path / "errors.csv").cells[0].nfev is None


def test_a_csv_may_be_named_like_a_competition_file(tmp_path):
    assert load(saved(tmp_path, CLEAN, name="errors_28_10.csv")).algorithms == ("abc", "de")


def test_sources_merge_and_only_clashing_labels_are_renamed(tmp_path):
    first = saved(tmp_path, CLEAN)
    second = saved(tmp_path, CLEAN.replace("de,12", "de,13"), name="again.csv")
    cells = load(first, second, first).cells
    assert [(cell.algorithm, cell.function) for cell in cells] == [
        ("abc", 1),
        ("de", 12),
        ("de", 13),
        ("again/abc", 1),
    ]


def test_a_wrong_path_or_format_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="nowhere does not exist"):
        load(tmp_path / "nowhere")
    with pytest.raises(ValueError, match="holds no study"):
        load(tmp_path)
    with pytest.raises(ValueError, match="choose csv or cec"):
        export(load(saved(tmp_path, CLEAN)), tmp_path, format="xlsx")
