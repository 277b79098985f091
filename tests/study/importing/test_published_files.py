"""The kinds of file that people publish, each written here in small."""

import zipfile

import numpy as np
import openpyxl
import pytest

from jabc import study
from jabc._files import text as reading_text


def falling(checkpoints, trials):
    """Errors with a row for each checkpoint."""
    return np.sort(np.random.default_rng(0).uniform(1, 90, (checkpoints, trials)), 0)[::-1]


def save(folder, name, table):
    lines = (
        table
        if isinstance(table, str)
        else "".join(" ".join(map(str, row)) + "\n" for row in table)
    )
    (folder / name).write_text(lines, encoding="utf-8")
    return folder / name


def means(results):
    return {(c.algorithm, c.function, c.dim): c.errors[:, -1].mean() for c in results.cells}


@pytest.mark.parametrize(
    ("suite", "checkpoints"), [("cec2013", 11), ("cec2017", 14), ("cec2022", 16)]
)
@pytest.mark.parametrize("trials", [11, 14, 17, 30])
@pytest.mark.parametrize("counts", ["none", "used", "checkpoints"])
@pytest.mark.parametrize("turn", [np.array, np.transpose])
def test_each_year_either_way_up(tmp_path, suite, checkpoints, trials, counts, turn):
    table = errors = falling(checkpoints, trials)
    if counts == "used":
        table = np.vstack([errors, np.arange(trials) % 3 * 1000 + 5000])
    if counts == "checkpoints":
        table = np.column_stack([errors, np.arange(1, checkpoints + 1) * 1000])
    (cell,) = study.load(save(tmp_path, "Bee_5_10.txt", turn(table)), suite=suite).cells
    np.testing.assert_array_equal(cell.errors, errors.T)


def test_a_shape_names_a_suite_or_the_choice(tmp_path):
    (cell,) = study.load(save(tmp_path, "Bee_5_10.txt", falling(16, 30))).cells
    assert cell.suite == "cec2022"
    assert "assumed" in cell.remarks[0]
    with pytest.raises(ValueError, match=r"cec2014 or cec2017.*--suite"):
        study.load(save(tmp_path, "Bee_5_10.txt", falling(14, 11)))


def test_the_order_in_a_name_is_decided_over_the_folder(tmp_path):
    file = save(tmp_path, "Bee_10_30.txt", falling(14, 5))
    with pytest.raises(ValueError, match="F10 at D = 30 or F30 at D = 10"):
        study.load(file, suite="cec2017")
    save(tmp_path, "Bee_10_5.txt", falling(14, 5))
    results = study.load(tmp_path, suite="cec2017")
    assert (results.functions, results.dims) == ((5, 30), (10,))


def test_the_2024_numbering_is_only_taken_by_name(tmp_path):
    dense = falling(1000, 3)
    file = save(tmp_path, "Bee_F2_D10.txt", np.vstack([dense, [100_000] * 3]).T)
    (cell,) = study.load(file, suite="cec2024").cells
    assert (cell.suite, cell.function) == ("cec2017", 3)
    np.testing.assert_array_equal(cell.errors[:, [0, 4, -1]], dense[[9, 99, 999]].T)
    with pytest.raises(ValueError, match="--suite cec2024"):
        study.load(file, suite="cec2017")


@pytest.mark.parametrize(
    "text",
    [
        "2.5\n1.5\n5.0\n",
        "2.5 1.5 5.0\n",
        "Run 1 2.5\nRun 2 1.5\nRun 3 5.0\n",
        "Run 1 Run 2 Run 3\n2.5 1.5 5.0\n",
        "Run 1,2.5\nRun 2,1.5\nRun 3,5.0\n",
        "error\n2.5\n1.5\n5.0\n",
        "run,error\n1,2.5\n2,1.5\n3,5.0\n",
    ],
)
def test_final_errors_alone(tmp_path, text):
    (cell,) = study.load(save(tmp_path, "Bee_5_10.txt", text)).cells
    assert cell.errors.tolist() == [[2.5], [1.5], [5.0]]


TRIALS = {
    "synonyms": "Method,Func,D,Run,Error\nBee,F1,10,1,1\nBee,f01,10,2,3\n"
    "Bee,F5,10,1,4\nBee,F5,10,2,6\n",
    "runs across": "Function;Run 1;Run 2;Mean\nF1;1;3;2\nF5;4;6;5\n",
    "functions across": "Run,F1,F5\n1,1,4\n2,3,6\nMean,2,5\n",
    "milestones": "funcid,dim,milestone,error\n"
    + "".join(f"{f},10,50,9\n{f},10,100,{e}\n" for f, e in ((1, 1), (1, 3), (5, 4), (5, 6))),
}


@pytest.mark.parametrize("form", TRIALS)
def test_tables_of_trials(tmp_path, form):
    results = study.load(save(tmp_path, "Bee_D10.csv", TRIALS[form]))
    assert means(results) == {("Bee", 1, 10): 2, ("Bee", 5, 10): 5}
    assert results.summary()["trials"].tolist() == [2, 2]


MEANS = {
    "plus or minus": "Function,Bee,Wasp\nF1,1.23E+02 ± 4.5E+00,7 ± 2 +\n"
    "F5,0 ± 0,1E−03±1 ≈\n+/≈/−,,1/1/0\n",
    "spaces": "Func Bee Wasp\nf1 1.23E+02 ± 4.5E+00 7 ± 2 −\nf5 0 ± 0 1E-03 ± 1\n",
    "brackets": "\tBee\tWasp\nF1\t123 (4.5)\t7 (2)\nF5\t0 (0)\t0.001 (1)\nRank\t1.5\t1.5\n",
    "two rows": "No.,Bee,,Wasp,\n,Mean,Std,Mean,Std\n1,123,4.5,7,2\n5,0,0,0.001,1\n",
    "suffixes": "function,Bee mean,Bee std,Wasp_mean,Wasp_std\n1,123,4.5,7,2\n5,0,0,0.001,1\n",
    "stacked": "Function,,Bee,Wasp\nF1,Mean,123,7\n,Std,4.5,2\nF5,Mean,0,0.001\n,Std,0,1\n",
    "long": "Algorithm,Function,Mean,SD,Best\nBee,1,123,4.5,1\nBee,5,0,0,0\n"
    "Wasp,1,7,2,1\nWasp,5,0.001,1,0\n",
    "turned": ",F1,F5\nBee,123 ± 4.5,0 ± 0\nWasp,7 ± 2,0.001 ± 1\n",
}


@pytest.mark.parametrize("form", MEANS)
def test_tables_of_means_are_ranked_but_never_tested(tmp_path, form):
    results = study.load(save(tmp_path, "table.csv", "Results for D = 30\n" + MEANS[form]))
    rows = results.summary()[["algorithm", "function", "dim", "mean", "std"]].to_numpy().tolist()
    assert rows == [
        ["Bee", 1, 30, 123, 4.5],
        ["Bee", 5, 30, 0, 0],
        ["Wasp", 1, 30, 7, 2],
        ["Wasp", 5, 30, 0.001, 1],
    ]
    assert results.ranks()["rank"].tolist() == [1.5, 1.5]
    assert results.compare().empty


def test_a_workbook_with_titles_and_sheets(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on these runs"])
    for dim in (10, 30):
        sheet = book.create_sheet(f"{dim}D")
        for row in (["Mean errors"], [], ["Function", "Bee", "Wasp"], ["F1", 1.234, dim]):
            sheet.append(row)
    book.save(tmp_path / "results.xlsx")
    expected = {
        ("Bee", 1, 10): 1.234,
        ("Bee", 1, 30): 1.234,
        ("Wasp", 1, 10): 10,
        ("Wasp", 1, 30): 30,
    }
    assert means(study.load(tmp_path)) == expected
    assert "1.23e+00" in study.report(study.load(tmp_path), tmp_path / "report").read_text()


def test_a_bias_is_noticed_and_subtracted(tmp_path):
    file = save(tmp_path, "Bee_5_10.txt", falling(14, 5) + 500)
    with pytest.warns(UserWarning, match="--subtract-bias"):
        study.load(file, suite="cec2017")
    (cell,) = study.load(file, suite="cec2017", subtract_bias=True).cells
    np.testing.assert_allclose(cell.errors, falling(14, 5).T)
    file = save(tmp_path, "Bee_5_10.txt", falling(11, 5) - 1000)
    np.testing.assert_allclose(
        study.load(file, subtract_bias=True).cells[0].errors, falling(11, 5).T
    )


def test_labels_that_differ_in_case_get_a_note(tmp_path):
    results = study.load(save(tmp_path, "D10.csv", "function,jSO,JSO\n1,2,3\n"))
    assert "differ only in case" in study.report(results, tmp_path, figures=False).read_text()


def test_huge_and_broken_files_are_refused(tmp_path, monkeypatch):
    with zipfile.ZipFile(
        tmp_path / "huge.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1
    ) as archive:
        archive.writestr("sheet.xml", bytes(2**27 + 1))
    with pytest.raises(ValueError, match="far more than results need"):
        study.load(tmp_path / "huge.xlsx")
    with pytest.raises(ValueError, match="not a readable workbook"):
        study.load(save(tmp_path, "broken.xlsx", "PK"))
    monkeypatch.setattr(reading_text, "_MOST_BYTES", 10)
    with pytest.raises(ValueError, match="far more than results need"):
        study.load(save(tmp_path, "errors.csv", TRIALS["synonyms"]))


@pytest.mark.parametrize(
    ("folders", "name", "labels"),
    [
        (("Bee", "Wasp"), "results_5_10.txt", ("Bee", "Wasp")),
        (("Bee_D10", "Wasp_D10"), "5_F5_D10.txt", ("Bee", "Wasp")),
        (("plain", "tuned"), "DE_5_10.txt", ("plain/DE", "tuned/DE")),
        (("Bee", "Wasp"), "results.csv", ("Bee", "Wasp")),
        (("Bee", "Wasp"), "output.csv", ("Bee", "Wasp")),
    ],
)
def test_a_folder_for_each_algorithm(tmp_path, folders, name, labels):
    for error, folder in enumerate(folders):
        (tmp_path / folder).mkdir()
        save(tmp_path / folder, name, f"function,dim,run,error\n5,10,1,{error}\n")
    assert means(study.load(tmp_path)) == {(labels[0], 5, 10): 0, (labels[1], 5, 10): 1}


@pytest.mark.parametrize(
    ("folders", "labels"),
    [(("10D", "30D"), ("Bee",)), (("F1", "F5"), ("Bee",)), (("Ant", "Wasp"), ("Ant", "Wasp"))],
)
def test_only_folders_with_names_of_their_own_part_algorithms(tmp_path, folders, labels):
    for folder, name in zip(folders, ("results_1_10.txt", "results_5_30.txt"), strict=True):
        (tmp_path / "Bee" / folder).mkdir(parents=True)
        save(tmp_path / "Bee" / folder, name, falling(11, 3))
    assert study.load(tmp_path / "Bee").algorithms == labels


@pytest.mark.parametrize(
    "text",
    [
        ",,Function Name,Bee\nUnimodal,f1,Sphere,2\n,f5,Powers,7\n,,Mean rank,1\n",
        "Type,Function,,Bee\nUnimodal,Sphere,F1,2\n,Powers,F5,7\nTotal,,,9\n",
        ",Function,Bee\nUnimodal\n1,Sphere,2\n5,Powers,7\n",
        "#,Benchmark,Bee\n1,Sphere,2\n5,Powers,7\n",
        "Type,ID,Name,Bee\nUnimodal,F1,Sphere,2\n,F5,Powers,7\n",
        ",Function,,Bee\nF1,Sphere,Mean,2\n,,Std,1\nF5,Powers,Mean,7\n,,Std,1\n",
        ",Function,Bee,\n,,Mean,Std\nF1,Sphere,2,1\nF5,Powers,7,1\n",
        ",Function,Bee\n0,F1,2\n1,F5,7\n",
    ],
)
def test_numbers_beside_the_functions_names(tmp_path, text):
    results = study.load(save(tmp_path, "D10.csv", text))
    assert means(results) == {("Bee", 1, 10): 2, ("Bee", 5, 10): 7}


def test_the_numbers_of_rows_are_not_those_of_functions(tmp_path):
    file = save(tmp_path, "D10.csv", ",function,run,error\n1,Sphere,1,2\n2,Sphere,2,3\n")
    assert study.load(file, suite="own").functions == ("Sphere",)
    with pytest.raises(ValueError, match="'Sphere' is not a number"):
        study.load(file)


@pytest.mark.parametrize(
    "text",
    [
        "Function,Best_D10,Mean_D10,Std_D10,Best_D30,Mean_D30,Std_D30\nF1,1,2,1,5,7,1\n",
        "Function,Mean (D=10),Time (D=10),Mean (D=30),FEs (D=30)\nF1,2,9,7,9\n",
        "Function,10D mean,30D mean\nF1,2,7\n",
        "Function,MeanD10,MeanD30\nF1,2,7\n",
        "Function,D = 10,,D = 30\n,Mean,Std,Mean,Std\nF1,2,1,7,1\n",
        "Function,Bee_D10_mean,Bee mean (30D)\nF1,2,7\n",
        "Function,Bee_D10,Bee_D30\nF1,2,7\n",
        "Algorithm,Function,D10,D30\nBee,F1,2 ± 1,7 ± 1\n",
        "Function,Run,Error_dim10,Error_dim30\nF1,1,1,6\nF1,2,3,8\n",
    ],
)
@pytest.mark.parametrize("columns", [None, "dim=50"])
def test_headings_give_the_dimension(tmp_path, text, columns):
    results = study.load(save(tmp_path, "Bee.csv", text), columns=columns)
    assert means(results) == {("Bee", 1, 10): 2, ("Bee", 1, 30): 7}


def test_a_name_that_looks_like_a_dimension_stays_whole(tmp_path):
    results = study.load(save(tmp_path, "D10.csv", "Function,DE-2D,Bee\nF1,2,7\n"))
    assert means(results) == {("DE-2D", 1, 10): 2, ("Bee", 1, 10): 7}
