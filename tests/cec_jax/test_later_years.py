"""CEC 2014, 2017 and 2022 against the organisers' code, as minionpy wraps it."""

import pickle

import jax
import numpy as np
import pytest

import cec_jax
from cec_jax._function import YEARS
from jabc._jax.unstable import compiler_options

LATER = (2014, 2017, 2022)
# Each program runs once, on a few points.
QUICK = compiler_options(jax.devices()[0], short=True) | {"xla_backend_optimization_level": 0}


def suite(year, dim, **options):
    return [getattr(cec_jax, f"cec{year}")(n, dim, **options) for n in YEARS[year].entries]


def points(f):
    """The optimum, points ever further from it, and points across the box."""
    rng = np.random.default_rng(f.number)
    near = np.logspace(-6, 1.3, 15)[:, None] * rng.uniform(-1, 1, (15, f.dim))
    far = rng.uniform(-100, 100, (16, f.dim))
    return np.vstack([f.optimum, np.asarray(f.optimum) + near, far]).astype(f.optimum.dtype)


def each(call, functions, xs):
    """One program for a whole suite compiles much faster than one for each function."""
    whole = jax.jit(lambda fs, xs: list(map(call, fs, xs)), compiler_options=QUICK)
    return np.array(whole(functions, xs))


@pytest.mark.parametrize(
    ("year", "dim"),
    [
        pytest.param(year, dim, marks=[pytest.mark.slow] * (dim != 10))
        for year in LATER
        for dim in YEARS[year].dims
    ],
)
def test_equal_to_the_organisers_code(year, dim):
    peer = getattr(pytest.importorskip("minionpy"), f"CEC{year}Functions")
    functions = suite(year, dim)
    xs = [np.vstack([points(f), np.full(dim, np.nan)]) for f in functions]
    for f, x, errors in zip(
        functions, xs, each(lambda f, x: f.error(x), functions, xs), strict=True
    ):
        theirs = peer(f.number, dim)(x[:-1].tolist())
        np.testing.assert_allclose(errors[:-1] + f.bias, theirs, rtol=1e-9, err_msg=repr(f))
        assert 0 <= errors[0] < 1e-10
        assert np.isnan(errors[-1])


@pytest.mark.slow
@pytest.mark.parametrize("year", [2017, 2022])  # between them, every base function and quirk
def test_float32_and_its_gradients(year):
    functions = suite(year, 10, dtype="float32")[-20:]
    xs = list(map(points, functions))

    def with_gradient(f, x):
        errors, pull = jax.vjp(f.error, x)
        return errors, abs(pull(np.ones(len(x), np.float32))[0]).sum(1)

    for f, x, (errors, slopes) in zip(
        functions, xs, each(with_gradient, functions, xs), strict=True
    ):
        peer = getattr(pytest.importorskip("minionpy"), f"CEC{year}Functions")(f.number, 10)
        assert errors.dtype == np.float32
        assert np.isfinite(slopes).all(), f
        assert np.median(abs((errors + f.bias) / peer(x.tolist()) - 1)) < 1e-4


@pytest.mark.parametrize("year", YEARS)
def test_lowers_in_float64(year):
    traced = jax.jit(lambda fs, x: [f(x) for f in fs]).trace(suite(year, 10), np.ones((4, 10)))
    for platform in ("cuda", "tpu"):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert "custom_call" not in text
        assert platform == "cuda" or "bitcast_convert" not in text
        assert text.count("dot_general %") == text.count("precision = [HIGHEST, HIGHEST]") > 0


def test_names_pickles_and_refusals():
    for f in (cec_jax.cec2013(12, 10), cec_jax.cec2022(7, 10)):
        assert pickle.loads(pickle.dumps(f))(np.ones(10)) == f(np.ones(10))
    assert repr(f) == "<CEC 2022 F7: Hybrid 2>"
    with pytest.raises(ValueError, match="withdrawn"):
        cec_jax.cec2017(2, 10)
    with pytest.raises(ValueError, match=r"\(10, 20\)"):
        cec_jax.cec2022(1, 30)
