"""A run that was saved when problems and starts pooled their units goes on in those units."""

import json
import runpy
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pytest

import jabc

STORED = Path(__file__).parents[2] / "data" / "release_64fe566"
RUNS = runpy.run_path(str(STORED / "cases_of_scales.py"))["RUNS"]
ANSWERS = json.loads((STORED / "answers_of_scales.json").read_text())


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
