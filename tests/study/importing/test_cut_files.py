"""A file that was cut at any byte is refused, or says only what the whole one says."""

from dataclasses import replace

import numpy as np
import pytest

from jabc import study
from jabc.study._planning.cell import Cell

ERRORS, USED = np.array([[1.2345e-07], [234.5]]), np.array([12345, 100000])
OWN = Cell("é, b", "F1", 10, -ERRORS, nfev=USED, suite="own", measure="max")
CURVES = np.array([np.geomspace(900, 0.3, 16), np.linspace(70, 0, 16)])


def cuts(path, source, needs_newline=False):
    """Yield the cells of every cut that is not refused. The last two lack at most a newline."""
    whole = path.read_bytes()
    for size in range(len(whole) + 1):
        path.write_bytes(whole[:size])
        try:
            yield from study.load(source).cells
        except ValueError:
            assert size < len(whole) - (not needs_newline)


@pytest.mark.parametrize(
    "cells",
    [
        [Cell(label, 12, 30, ERRORS, nfev=USED) for label in ("de", "abc")],
        [Cell("de", function, 10, ERRORS, suite="cec2017") for function in (1, 12)],
        [OWN, replace(OWN, function="ramp", violations=np.array([0.125, 2.5e-05]))],
    ],
)
def test_every_cut_of_a_csv_export(tmp_path, cells):
    (path,) = study.export(study.Results(cells), tmp_path)
    truths = {(cell.algorithm, cell.function, cell.dim): cell for cell in cells}
    for cell in cuts(path, path, needs_newline=cells[-1].violations is not None):
        truth = truths[cell.algorithm, cell.function, cell.dim]
        assert (cell.suite, cell.measure) == (truth.suite, truth.measure)
        for name in ("errors", "nfev", "violations"):
            expected = getattr(truth, name)
            expected = None if expected is None else expected[: len(cell.errors)]
            np.testing.assert_array_equal(getattr(cell, name), expected)


@pytest.mark.parametrize("trials", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_every_cut_of_a_competition_s_export(tmp_path, trials):
    used = np.array([200_000, 187_654])[:trials]
    truth = Cell("de", 1, 10, CURVES[:trials], 200_000, used, suite="cec2022")
    *_, path = study.export(study.Results([truth]), tmp_path, format="cec")
    for cell in cuts(path, tmp_path):
        np.testing.assert_array_equal(cell.errors, truth.errors)
        # The last count is a whole number of any length, so a cut inside it cannot be told.
        assert cell.nfev is None or cell.nfev.tolist()[:-1] == used.tolist()[:-1]


def test_a_cut_count_is_told_by_the_other_trials(tmp_path):
    table = "".join(f"{error:g} 0 {error:g}\n" for error in CURVES[0]) + "200000 150 200000"
    (path := tmp_path / "Bee_1_10.txt").write_text(table)
    assert study.load(path).cells[0].nfev.tolist() == [200_000, 150, 200_000]
    path.write_text(table[:-1])
    with pytest.raises(ValueError, match="line 17: the file stops"):
        study.load(path)


@pytest.mark.parametrize("spec", [".4e", ".3f"])
def test_a_cut_in_the_last_column_is_told_by_its_format(tmp_path, spec):
    rows = [f"1,10,{trial},{error:{spec}}" for trial, error in enumerate(CURVES[0])]
    whole = "\n".join(["function,dim,trial,error", *rows])
    (path := tmp_path / "Bee.csv").write_text(whole)
    assert study.load(path).cells[0].errors[-1] == 0.3
    for lost in range(1, len(format(0.3, spec)) + 1):
        path.write_text(whole[:-lost])
        with pytest.raises(ValueError, match="line 17"):
            study.load(path)


@pytest.mark.parametrize(
    "rows",
    [
        "1,0,1.25,9,x\n1,1,2.25,9,x\n3,0,3.5,9,x",
        "1,0,1.25,9,x\n1,1,2.25,9,x\n3,0,3.5,,",
        "1,0,1.25,9,x\n1,1,2.25,9,x\n3,0,3.5\n",
        "1,0,1.25,,\n1,1,2.25,,\n3,0,3.5,,",
        "1,0,1.25\n1,1,2.25\n3,0,3.5",
        "1,0,1.25,9,x\n1,1,2.25\n3,0,3.5",
        "1,0,1.25,9,x\n1,1,2.25,9,x\n3,0,3.5,9,x\n# the end",
    ],
)
def test_a_whole_file_needs_no_last_newline_and_no_trailing_cells(tmp_path, rows):
    (tmp_path / "Bee_D10.csv").write_text("function,trial,error,nfev,notes\n" + rows)
    assert study.load(tmp_path).errors()["error"].tolist() == [1.25, 2.25, 3.5]
