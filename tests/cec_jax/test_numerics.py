"""Digits near the optimum, gradients, float32 and bad input."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cec_jax import _fast as fast
from cec_jax import cec2013

FUNCTIONS = range(1, 29)
# A unimodal function, two multimodal ones and a composition stand for the rest in a quick run.
SAMPLED = [pytest.param(n, marks=[pytest.mark.slow] * (n not in (2, 9, 15, 22))) for n in FUNCTIONS]
# Schwefel's constant overshoots by 9.57e-14 in each of 10 coordinates, by 40-digit arithmetic.
FLOORS = dict.fromkeys((14, 15, 22, 23), 9.5748e-13) | dict.fromkeys((24, 25, 26), 9.5748e-13 / 4)


def around(f, radii, seed=0):
    steps = np.random.default_rng(seed).uniform(-1, 1, (25, f.dim))
    return np.clip(np.asarray(f.optimum) + np.reshape(radii, (-1, 1)) * steps, -100, 100)


@pytest.mark.parametrize("number", FUNCTIONS)
def test_error_at_the_optimum_and_nan_for_nan(number):
    f = cec2013(number, 10)
    points = around(f, np.logspace(-13, 2, 25))
    points[0], points[-1, 4], points[-2, 0] = f.optimum, np.nan, 1e300
    errors = np.asarray(f.error(points))
    assert errors[0] == pytest.approx(FLOORS.get(number, 0), rel=1e-4, abs=1e-60)
    assert errors[:-1].min() > -1e-9
    assert np.isnan(errors).tolist() == [False] * 24 + [True]


@pytest.mark.parametrize(
    ("number", "power"), [(1, 2), (6, 2), (8, 1), (10, 2), (17, 2), (18, 2), (19, 4)]
)
def test_error_keeps_its_digits(number, power):
    """Near the optimum these are homogeneous, which subtracting any constant would spoil."""
    f = cec2013(number, 10)
    step = np.where(np.arange(10) % 3, 2.0**-36, -(2.0**-36))
    step = -abs(step) if number == 8 else step
    near, far = f.error(f.optimum + step), f.error(f.optimum + 2 * step)
    assert far / near == pytest.approx(2**power, rel=1e-3)


@pytest.mark.parametrize("number", SAMPLED)
def test_gradients(number):
    f, rng = cec2013(number, 10), np.random.default_rng(number)
    points = np.vstack(
        [
            around(f, 0.3),
            [f.optimum],
            rng.uniform(-100, 100, (100, 10)),
            rng.choice([-100, 100], (20, 10)),
        ]
    )
    gradients = np.asarray(jax.jit(jax.vmap(jax.grad(f.error)))(points))
    assert np.isfinite(gradients).all()
    if number in (9, 16, 24, 25, 26, 27):  # Weierstrass and Katsuura ripple at every scale
        return
    x, step = points[:25], 1e-7 * rng.normal(size=(25, 10))
    differences = (f.error(x + step) - f.error(x - step)) / 2
    np.testing.assert_allclose((gradients[:25] * step).sum(1), differences, rtol=1e-4)


@pytest.mark.parametrize("number", SAMPLED)
def test_float32(number):
    exact, single = cec2013(number, 10), cec2013(number, 10, dtype="float32")
    points = around(exact, 3).astype(np.float32)
    assert single(points).dtype == single.bounds.dtype == np.float32
    assert np.median(abs(single.error(points) / exact.error(points) - 1)) < 1e-3
    at_optimum = single.error(np.tile(single.optimum, (25, 1)))
    np.testing.assert_allclose(at_optimum, FLOORS.get(number, 0), rtol=1e-4)


@pytest.mark.parametrize(
    "number", [3, *(pytest.param(n, marks=pytest.mark.slow) for n in (7, 8, 20, 21, 28))]
)
def test_float32_overflows_to_infinity(number):
    corners = np.random.default_rng(0).choice([-100, 100], (200, 100))
    errors = cec2013(number, 100, dtype="float32").error(corners)
    assert (errors > 0).all()
    assert number != 3 or np.isinf(errors).any()


def test_fast_arithmetic_against_numpy():
    t = np.random.default_rng(0).uniform(-20, 20, 1000)
    np.testing.assert_allclose(fast.sin(t), np.sin(t), atol=1e-14, rtol=0)
    np.testing.assert_allclose(fast.sin_squared(t), np.sin(np.pi * t) ** 2, atol=2e-14, rtol=0)
    base = np.exp(t)
    np.testing.assert_allclose(fast.power(base, t[::-1]), base ** t[::-1], rtol=2e-13)
    assert fast.power(jnp.full(3, 1e200), jnp.array([2.0, 0, -2])).tolist() == [np.inf, 1, 0]
    twos = 2.0 ** np.arange(1, 33)[:, None]
    series = (abs(twos * t - np.floor(twos * t + 0.5)) / twos).sum(0)
    np.testing.assert_allclose(fast.katsuura_series(t), series, rtol=1e-14)
    assert fast.one_minus_product(jnp.full(3, 1e-30)) == pytest.approx(3e-30, rel=1e-14, abs=0)


@pytest.mark.parametrize("size", [1e-14, 1e-9, 1e-4, 1])
def test_weierstrass_series_near_and_far(size):
    z, k = size * np.random.default_rng(0).uniform(-1, 1, 500), np.arange(21)[:, None]
    series = (0.5**k * np.sin(np.pi * 3.0**k * z) ** 2).sum(0)
    np.testing.assert_allclose(fast.weierstrass_series(z), series, rtol=1e-9)


def test_a_function_is_a_pytree():
    f, x = cec2013(12, 10), np.ones((2, 3, 10))
    assert (f.bias, f.name, f.bounds.shape) == (-300, "Rotated Rastrigin", (10, 2))
    np.testing.assert_allclose(jax.jit(lambda f: f(x))(f), np.full((2, 3), f(x[0, 0])))
    np.testing.assert_allclose(jax.jit(lambda error: error(x))(f.error), f(x) + 300)


def test_vmap_over_points_and_functions_equals_plain_calls():
    pair, x = [cec2013(n, 10).error for n in (12, 12)], np.linspace(-9, 9, 60).reshape(2, 3, 10)
    pair[1] = jax.tree.map(lambda constant: constant / 2, pair[1])
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *pair)
    call = lambda error, x: error(x)  # noqa: E731
    np.testing.assert_allclose(jax.vmap(jax.vmap(pair[0]), 1, 1)(x), pair[0](x))
    np.testing.assert_allclose(jax.vmap(call)(stacked, x), [pair[0](x[0]), pair[1](x[1])])
    np.testing.assert_allclose(jax.vmap(call, (0, None))(stacked, x), [f(x) for f in pair])
    total = jax.grad(lambda x: jax.vmap(pair[0])(x).sum())(x[0])
    np.testing.assert_allclose(total, jax.vmap(jax.grad(pair[0]))(x[0]))


@pytest.mark.parametrize("number", SAMPLED)
def test_lowers_for_cuda(number):
    f = cec2013(number, 10, dtype="float32")
    text = jax.export.export(jax.jit(f.error), platforms=["cuda"])(
        np.ones((4, 10), "f")
    ).mlir_module()
    assert "custom_call" not in text
    assert "xf64>" not in text
    assert text.count("dot_general %") == text.count("precision = [HIGHEST, HIGHEST]") > 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cec2013(29, 10), "1 to 28"),
        (lambda: cec2013(1.5, 10), "1 to 28"),
        (lambda: cec2013(1, 7), "2, 5, 10"),
        (lambda: cec2013(1, 10, dtype="int32"), "float32"),
        (lambda: cec2013(1, 10)(np.ones(1)), "dim=10"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_float64_needs_the_mode():
    with jax.enable_x64(False):
        with pytest.raises(ValueError, match=r"jax_enable_x64.*float32"):
            cec2013(1, 10)
        assert cec2013(1, 10, dtype="float32")(np.zeros(10)).dtype == np.float32


def test_imports_are_light_and_change_no_setting():
    script = """
import sys, jax
before = dict(jax.config.values)
import jabc
assert not {"pandas", "matplotlib", "cec_jax", "optax"} & set(sys.modules)
import cec_jax
assert all(jax.config.values[name] == value for name, value in before.items())
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_logarithms_keep_their_digits():
    x = np.geomspace(1e-300, 1e300, 4001)
    np.testing.assert_allclose(jax.jit(fast.log1p)(x), np.log1p(x), rtol=2e-15)
    x = np.r_[x, 1 + np.geomspace(1e-15, 1, 100)]
    np.testing.assert_allclose(jax.jit(fast.log)(x), np.log(x), rtol=2e-15)
