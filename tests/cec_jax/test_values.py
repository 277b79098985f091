"""The 28 functions against the organisers' C code, and against pygmo."""

import hashlib
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

from cec_jax import DIMENSIONS, cec2013
from cec_jax._table import constants
from jabc._jax.unstable import compiler_options

DATA = Path(__file__).parents[1] / "data"
FUNCTIONS = range(1, 29)
OPTIONS = compiler_options(jax.devices()[0], short=True)


@pytest.fixture(scope="module")
def reference():
    with np.load(DATA / "cec2013_values.npz") as file:
        return dict(file)


def pygmo_values(number, points):
    pygmo = pytest.importorskip("pygmo")
    problem = pygmo.problem(pygmo.cec2013(number, points.shape[1]))
    return np.array([problem.fitness(x)[0] for x in points])


def test_constants_are_the_organisers():
    for line in (DATA / "cec2013_constants.sha256").read_text().splitlines():
        digest, name = line.split()
        assert hashlib.sha256(constants(2013, name).astype("<f8").tobytes()).hexdigest() == digest


@pytest.mark.parametrize(
    "dim",
    [pytest.param(d, marks=[pytest.mark.slow] * (d != 30)) for d in DIMENSIONS],
)
def test_reference_values(reference, dim):
    # One program for the whole suite compiles much faster than 28.
    options = OPTIONS | ({} if dim == 30 else {"xla_backend_optimization_level": 0})
    suite = jax.jit(lambda fs, x: [f(x) for f in fs], compiler_options=options)
    values = np.array(suite([cec2013(number, dim) for number in FUNCTIONS], reference[f"x_{dim}"]))
    wrong = ~(abs(values - reference[f"f_{dim}"]) <= reference[f"tol_{dim}"])
    assert np.flatnonzero(wrong.any(1)).tolist() == []


# pygmo's F5 and F21 use a fractional exponent, where the C code has whole ones.
@pytest.mark.slow
@pytest.mark.parametrize("number", [n for n in FUNCTIONS if n not in (5, 21)])
def test_pygmo_agrees(number):
    f, rng = cec2013(number, 10), np.random.default_rng(number)
    # Far out, a last-digit change of x changes these three by whole ripples.
    widest = 1 if number in (7, 8, 28) else 2
    radii = np.logspace(-3, widest, 25)[:, None]
    points = np.clip(np.asarray(f.optimum) + radii * rng.uniform(-1, 1, (25, 10)), -100, 100)
    np.testing.assert_allclose(f(points), pygmo_values(number, points), rtol=1e-9, atol=1e-8)


@pytest.mark.parametrize(
    ("dim", "dtype"),
    [
        (10, "float64"),
        pytest.param(30, "float64", marks=pytest.mark.slow),
        pytest.param(10, "float32", marks=pytest.mark.slow),
    ],
)
def test_ackley_has_no_false_basin(dim, dtype):
    points = np.random.default_rng(0).uniform(-100, 100, (5000, dim))
    ours = np.asarray(cec2013(8, dim, dtype=dtype).error(points))
    theirs = pygmo_values(8, points) + 700
    assert stats.ks_2samp(ours, theirs).pvalue > 1e-3
    assert ours.min() > 20.1


def test_outside_every_component_weights_are_equal():
    points = np.random.default_rng(0).uniform(5e3, 6e3, (25, 10))
    np.testing.assert_allclose(cec2013(22, 10)(points), pygmo_values(22, points), rtol=1e-9)
