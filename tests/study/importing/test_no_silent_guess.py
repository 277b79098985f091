"""Tables that could be misread are read rightly and say how, or are refused with both readings."""

import re
import zipfile

import numpy as np
import openpyxl
import pytest

from jabc import study
from jabc.study._importing import workbook

KEYS = "algorithm,function,dim,"
CURVE = [1000 / n for n in range(1, 41)]


def load(folder, text, name="table.csv", **options):
    (folder / name).write_text(text, encoding="utf-8")
    return study.load(folder / name, **options)


def rows(*lines):
    return "".join(f"A,1,10,{line}\n" for line in lines)


def matrix(checkpoints, trials=5, rising=False):
    table = np.sort(np.random.default_rng(0).uniform(1, 90, (checkpoints, trials)), 0)
    return "".join(" ".join(map(str, row)) + "\n" for row in table[:: 1 if rising else -1])


def two_solvers(heading):
    lines = (f"{name},F1,10,{error}\n" for name in ("wolf", "fox") for error in (5, 7))
    return f"{heading},Problem no.,dim,error\n" + "".join(lines)


def notes(results):
    return " ".join(dict.fromkeys(remark for cell in results.cells for remark in cell.remarks))


@pytest.mark.parametrize(
    ("text", "columns", "errors", "said"),
    [
        (
            "run,best_fitness,final_error,time\n" + rows("1,105,5,2", "2,107,7,2"),
            None,
            [5, 7],
            "errors from 'final_error'. Skipped the columns 'best_fitness', 'time'",
        ),
        ("run_id,error_val\n" + rows("1,5", "2,7"), None, [5, 7], "trial from 'run_id'"),
        ("seed,run,error\n" + rows("9,1,5", "3,2,7"), None, [5, 7], "trial from 'run'"),
        ("FEs,error\n" + rows("100,500", "1000,50", "9000,5"), None, [5], "milestone from 'FEs'"),
        (
            "FEs,error\n" + rows("100,500", "1000,50", "9000,5"),
            "trial=row",
            [500, 50, 5],
            "each row as a trial",
        ),
        ("FEs,error\n" + rows("900,5", "100,0", "900,7"), None, [5, 0, 7], "nfev from 'FEs'"),
        (
            "iteration,error\n" + rows("1,9", "2,5", "1,8", "2,7"),
            None,
            [5, 7],
            "milestone from 'iteration'",
        ),
        (
            "run,FEs,error\n" + rows("1,10,9", "1,30,5", "2,10,8", "2,40,7"),
            None,
            [5, 7],
            "last milestone",
        ),
        (
            "iteration,error\n" + rows("1,5", "2,7"),
            {"trial": "iteration"},
            [5, 7],
            "trial from 'iteration'",
        ),
        ("try,loss\n" + rows("1,5", "2,7"), "error=loss, trial=try", [5, 7], "errors from 'loss'"),
        ("t,error\n" + rows(*(f"0,{e}" for e in CURVE)), "milestone=row", [25], "last milestone"),
        (
            "run,metric,value\n" + rows("1,error,5", "1,time,90", "2,error,7"),
            None,
            [5, 7],
            "statistic from",
        ),
    ],
)
def test_a_table_of_trials(tmp_path, text, columns, errors, said):
    results = load(tmp_path, KEYS + text, columns=columns)
    assert results.errors()["error"].tolist() == errors
    assert said in str(results)


@pytest.mark.parametrize(
    "text",
    [
        "runs,mean_error,std_error,median_error,best_error\n" + rows("30,6,2,5,1"),
        "Ideal,Best_Fitness,Mean_Fitness,Std_Dev,Avg_Time_s,Runs\n" + rows("0,1,6,2,99,30"),
        "BestError,AvgError,StdDev,mean_time\n" + rows("1,6,2,99"),
    ],
)
def test_a_summary_is_its_mean_and_not_its_best(tmp_path, text):
    (cell,) = load(tmp_path, KEYS + text).cells
    assert (cell.errors.item(), cell.deviation) == (6, 2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("run,error_val,final_error\n" + rows("1,5,6"), "error=error_val or .*error=final_error"),
        ("error,mean\n" + rows("5,6"), "error=error or .*mean=mean"),
        ("runs,best_error\n" + rows("30,1"), "only trial .* or a mean"),
        ("run,best,mean\n" + rows("1,5,6", "2,5,6"), "'mean' is a mean.*error=NAME"),
        ("iteration,error\n" + rows("1,5", "2,7"), "milestone=iteration or .*trial=row"),
        ("t,error\n" + rows(*(f"0,{e}" for e in CURVE)), "milestone=row or .*trial=row"),
        ("trial,error,benchmark\n" + rows("0,5,CEC2017", "1,6,CEC2014"), "cec2014 and cec2017"),
        ("trial,error,set\n" + rows("0,5,CEC 2017", "1,6,CEC 2014"), "cec2014 and cec2017"),
    ],
)
def test_two_readings_are_both_named(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        load(tmp_path, KEYS + text)


def test_a_lone_curve_is_a_question(tmp_path):
    text = "".join(f"{error}\n" for error in CURVE)
    with pytest.raises(ValueError, match="one trial's progress or separate trials"):
        load(tmp_path, text, "ABC_F5_D10.csv")
    for columns, errors in (("milestone=row", [25]), ("trial=row", CURVE)):
        assert (
            load(tmp_path, text, "ABC_F5_D10.csv", columns=columns).errors()["error"].tolist()
            == errors
        )


def test_a_mistaken_columns_is_refused(tmp_path):
    for columns, message in (
        ("trial=rn", "no table has a column 'rn'.*'run'"),
        ("loss=a", "the roles are"),
    ):
        with pytest.raises(ValueError, match=message):
            load(tmp_path, KEYS + "run,error\n" + rows("1,5"), columns=columns)


def test_seconds_are_no_algorithm(tmp_path):
    text = "Function,DE/best/1,Max-Min,Time (s),CPU time,Notes\nF1,1,2,3,4,5\n"
    results = load(tmp_path, text.replace("Max-Min", "Min-DE"), "D10.csv", columns="skip=Notes")
    assert results.algorithms == ("DE/best/1", "Min-DE")
    assert "Skipped the columns 'Time (s)', 'CPU time', 'Notes'" in notes(results)


def test_mealpy_s_table_and_opfunu_s_names(tmp_path):
    text = "F1: Bent Cigar,F2: Zakharov’s Function\n1,4\n3,6\n"
    with pytest.raises(ValueError, match="--columns dim=30"):
        load(tmp_path, text, "PSO_best_fit.csv")
    results = load(tmp_path, text, "PSO_best_fit.csv", columns="dim=30", suite="cec2024")
    summary = results.summary()[["algorithm", "function", "trials", "mean"]]
    assert summary.to_numpy().tolist() == [["PSO", 1, 2, 2], ["PSO", 3, 2, 5]]
    results = load(tmp_path, "F12022,F102022\n1,4\n3,6\n", "PSO_D10.csv")
    assert (results.suite, results.functions) == ("cec2022", (1, 10))
    with pytest.raises(ValueError, match="1 to 29 by opfunu"):
        load(tmp_path, "F12017,F52017\n1,4\n3,6\n", "PSO_D10.csv")


@pytest.mark.parametrize("name", ["Bee_D30_S5.txt", "Bee_F#5_D#30.dat"])
def test_the_names_of_2024(tmp_path, name):
    (cell,) = load(tmp_path, matrix(14), name, suite="cec2024").cells
    assert (cell.algorithm, cell.function, cell.dim) == ("Bee", 6, 30)
    with pytest.raises(ValueError, match=r"14 or 1,000 checkpoints$"):
        load(tmp_path, matrix(1001, rising=True), name, suite="cec2024")


def test_every_file_is_read_or_named(tmp_path, jabc_command):
    files = {
        "A_1_10.txt": matrix(14),
        "B_1_10.txt": matrix(14),
        "B_3_10.txt": matrix(14, rising=True),
    }
    for name, text in (files | {"C_MID1_10_pop_50.txt": matrix(14)}).items():
        (tmp_path / name).write_text(text)
    code, printed, _ = jabc_command("report", tmp_path, "--suite", "cec2014", "--no-figures")
    assert code == 0
    assert len(study.load(tmp_path, suite="cec2014").cells) == 2
    for text in (printed, (tmp_path / "report.html").read_text("utf-8")):
        assert re.search(r"Skipped .*B_3_10\.txt, line 14", text)
        assert "C_MID1_10_pop_50.txt" in text
        assert "a column for each trial" in text


def test_labels_that_look_alike_are_one(tmp_path):
    text = KEYS + "trial,error\nÉlite ABC,1,10,0,1\nE\u0301lite\u00a0ABC,1,10,1,2\n"
    assert load(tmp_path, text).algorithms == ("Élite ABC",)


def test_too_many_cells_are_refused_unread(tmp_path, monkeypatch):
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w") as archive:
        archive.writestr("xl/worksheets/sheet1.xml", "<row>" + '<c r="A1"/>' * 20)
    monkeypatch.setattr(workbook, "_MOST_CELLS", 20)
    monkeypatch.setattr(openpyxl, "load_workbook", None)
    with pytest.raises(ValueError, match="over 20 cells"):
        study.load(tmp_path / "big.xlsx")


def test_a_csv_is_not_written_under_a_workbook_s_name(tmp_path):
    with pytest.raises(ValueError, match=r"write x\.csv"):
        study.export(load(tmp_path, KEYS + "run,error\n" + rows("1,5")), tmp_path / "x.xlsx")


def test_two_algorithms_are_never_pooled_in_silence(tmp_path):
    cells = load(tmp_path, two_solvers("Solver Name")).cells
    assert [cell.algorithm for cell in cells] == ["wolf", "fox"]
    with pytest.raises(ValueError, match="algorithm=Who or --columns skip=Who"):
        load(tmp_path, two_solvers("Who"))
    assert len(load(tmp_path, two_solvers("Who"), columns="algorithm=Who").cells) == 2
    (pooled,) = load(tmp_path, two_solvers("Who"), columns="skip=Who").cells
    assert pooled.errors[:, -1].tolist() == [5, 7, 5, 7]


def test_trials_under_an_unknown_heading_are_not_blamed_as_repeated_means(tmp_path):
    with pytest.raises(ValueError, match=r"if the rows are trials .* --columns error=NAME"):
        load(tmp_path, "function,dim,gap\n1,10,5\n1,10,7\n")
