"""The `jabc` command runs each subcommand, and reports a mistake in one line."""

import csv

import pytest

from jabc.study import _bench, load

STUDY = """
algorithms = ["de:members=10"]
functions = 1
dims = [2]
trials = 9
max_evals = 100
out = "results"
workers = 0

[grid]
cr = [0.9, 0.1]
"""


def test_run_export_and_report(jabc_command, tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    folder = tmp_path / "results"
    code, table, bar = jabc_command("run", tmp_path / "study.toml", "--trials", 3)
    assert code == 0
    assert "2/2" in bar
    cells = load(folder).cells
    assert [cell.algorithm for cell in cells] == ["de:members=10:cr=0.9", "de:members=10:cr=0.1"]
    assert all(f"{cell.errors[:, -1].mean():.2e}" in table for cell in cells)
    assert jabc_command("run", tmp_path / "study.toml", "--trials", 3) == (0, table, "")

    assert jabc_command("export", folder, "--format", "csv", "--out", tmp_path / "e.csv")[0] == 0
    rows = list(csv.DictReader((tmp_path / "e.csv").read_text("utf-8-sig").splitlines()))
    assert [float(row["error"]) for row in rows] == [e for c in cells for e in c.errors[:, -1]]
    assert {row["nfev"] for row in rows} == {"100"}

    for source, page in ((folder, folder), (tmp_path / "e.csv", tmp_path / "e_report")):
        assert jabc_command("report", source, "--no-figures", "--holm")[0] == 0
        assert "de:members=10:cr=0.1" in (page / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run", "give --out"),
        ("run --out o --algorithms bee", "choose from abc"),
        ("run --out o --dims 10 --dims 15", "no 15"),
        ("run --out o --trials many", "trials must be a whole number"),
        ("run --out o --trials 1e12", "memory"),
        ("run --out o --max-evals 10", "'hybrid' at D = 10: max_evals"),
        ("run --out o --workers -1", "workers must be"),
        ("run --out o --function 3", "--functions"),
        ("run absent.toml --out o", "no study file absent.toml"),
        ("walk", "No such command"),
        ("report absent", "absent"),
        ("export absent", "--out"),
        ("bench --functions 29", "choose from 1-28"),
    ],
)
def test_a_mistake_gets_one_line_before_any_work(
    jabc_command, tmp_path, monkeypatch, arguments, message
):
    monkeypatch.chdir(tmp_path)
    code, output, errors = jabc_command(*arguments.split())
    assert code != 0
    assert (output, errors.count("\n")) == ("", 1)
    assert message in errors
    assert not list(tmp_path.iterdir())


def test_an_error_in_a_users_algorithm_names_the_cell_and_the_line(
    jabc_command, tmp_path, user_module
):
    flags = "--algorithms own_algorithms:Misshapen --functions 1 --workers 0"
    code, _, errors = jabc_command("run", *flags.split(), "--out", tmp_path)
    line = user_module.Misshapen.tell.__code__.co_firstlineno + 1
    assert code == 1
    assert errors.endswith(f"Misshapen' on F1 at D = 10, in {user_module.__file__}, line {line}.\n")


def test_bench_divides_the_true_count_by_the_time_without_compilation(jabc_command, monkeypatch):
    clock = iter([0, 7, 10, 12])
    monkeypatch.setattr(_bench, "perf_counter", lambda: next(clock))
    flags = "--algorithms de:members=10 --functions 1 --dims 2 --trials 3"
    code, output, _ = jabc_command("bench", *flags.split())
    row = dict(zip(*map(str.split, output.splitlines()), strict=True))
    assert (code, row["evals_per_second"], row["compile_seconds"]) == (0, "3,000", "5.0")
