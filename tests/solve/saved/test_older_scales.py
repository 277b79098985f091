"""A run that was saved when problems and starts pooled their units goes on in those units."""

import json
import runpy
import warnings
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest

import jabc
from jabc._fingerprint.evidence import COARSELY, differences

STORED = Path(__file__).parents[2] / "data" / "release_64fe566"
RUNS = runpy.run_path(str(STORED / "cases_of_scales.py"))["RUNS"]
ANSWERS = json.loads((STORED / "answers_of_scales.json").read_text())
# Whether these files' digests match depends on the processor that runs the test.
pytestmark = pytest.mark.filterwarnings("ignore:.*another processor rounded")


@pytest.mark.parametrize("name", RUNS)
def test_it_loads_with_its_points_and_can_be_saved_again(name, tmp_path):
    unknown = name == "each_paths"
    with pytest.warns(UserWarning, match="objects in Each") if unknown else nullcontext():
        jabc.Run(**RUNS[name]).load(STORED / f"{name}.npz").save(tmp_path / "again")
    run = jabc.Run(**RUNS[name]).load(tmp_path / "again")
    np.testing.assert_allclose(run.result.x, ANSWERS[name][0], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["each_open", "each_starts", "zero_starts"])
def test_it_goes_on_as_it_would_have(name):
    run = jabc.Run(**RUNS[name]).load(STORED / f"{name}.npz")
    np.testing.assert_allclose(run.extend(100).finish().x, ANSWERS[name][1], rtol=1e-6)


OPEN = {"fun": lambda x: x @ x, "algorithm": jabc.DE(members=10), "max_evals": 10}


def arguments(kind, start=0.7):
    x0 = {"few": [start] * 2, "many": [start] * 9, "Each": jabc.Each([[start], [2.0]])}[kind]
    return OPEN | {"bounds": [(0.3, None)] * (1 if kind == "Each" else len(x0)), "x0": x0}


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=pytest.mark.slow) for kind in ("few", "many", "Each")]
)
def test_a_run_loads_on_a_processor_that_rounds_differently(kind, tmp_path, monkeypatch):
    jabc.Run(**arguments(kind)).save(tmp_path / "run")
    arcsinh = np.arcsinh
    monkeypatch.setattr(np, "arcsinh", lambda x: arcsinh(x) * (1 + 2**-51))
    with warnings.catch_warnings(action="error"):
        jabc.Run(**arguments(kind)).load(tmp_path / "run")
    with pytest.raises(ValueError, match="different problem"):
        jabc.Run(**arguments(kind, 0.7001)).load(tmp_path / "run")


@pytest.mark.parametrize(
    ("old", "new", "change", "doubt"),
    [
        ("[0.6931471805599453, 2.0]", "[0.6931471805599454, 2.0]", False, False),
        ("[0.6931471805599453, 2.0]", "[0.6931471805599454, -2.0]", True, False),
        ("[0.6931471805599453]", "[0.6931472]", True, False),
        ("3 problems (digest a3)", "3 problems (digest 4f)", False, True),
        ("3 problems (digest a3)", "4 problems (digest 4f)", True, False),
    ],
)
def test_an_older_file_is_refused_only_for_more_than_rounding(old, new, change, doubt):
    verdict = differences({"x0": old}, {"x0": new, "x0" + COARSELY: ""})
    assert (bool(verdict.change), bool(verdict.doubt)) == (change, doubt)
    assert differences({"x0": old}, {"x0": new}).change
