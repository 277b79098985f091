"""A fit's error bars, against scipy's, closed forms and simulated data."""

import pickle

import jax
import jax.numpy as jnp
import lmfit
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy.optimize import curve_fit

import jabc
from jabc import Real

T = np.linspace(0, 5, 40)
NOISE = np.random.default_rng(0).normal(0, 0.05, (2000, len(T)))


def wave(t, height, phase, rate, xp=np):
    return height * xp.exp(-rate * t) * xp.cos(2 * t + phase)


@pytest.mark.parametrize("absolute_sigma", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_log_periodic_and_fixed_parameters_match_curve_fit(absolute_sigma):
    y = wave(T, 2, 0.01, 0.3) + NOISE[0]
    space = {
        "fixed": Real(1, 1),
        "height": Real(0, 10),
        "held": np.zeros(2),
        "phase": Real(0, 2 * np.pi, periodic=True),
        "rate": Real(1e-4, 10, log=True),
    }

    def residuals(p):
        return (p["fixed"] * wave(T, p["height"], p["phase"], p["rate"], jnp) - y) / 0.1

    fit = jabc.least_squares(residuals, space, absolute_sigma=absolute_sigma, trials=2).best
    _, theirs = curve_fit(wave, T, y, (2, 0, 0.3), 0.1 + 0 * T, absolute_sigma)
    expected, free = np.zeros((6, 6)), [1, 4, 5]
    expected[np.ix_(free, free)] = theirs
    np.testing.assert_allclose(fit.covariance, expected, rtol=1e-3)
    np.testing.assert_allclose(ravel_pytree(fit.stderr)[0], np.diag(expected) ** 0.5, rtol=1e-4)
    assert jax.tree.structure(fit.stderr) == jax.tree.structure(fit.x)
    assert fit.dof == len(T) - 3
    assert ravel_pytree(fit.identified)[0].all()
    assert not ravel_pytree(fit.at_bound)[0].any()
    assert f"± {fit.stderr['rate']:.3g}" in repr(pickle.loads(pickle.dumps(fit)))


@pytest.mark.slow
def test_values_and_correlations_match_lmfit():
    y, guess = wave(T, 2, 1, 0.3) + NOISE[1], lmfit.create_params(height=2, phase=1, rate=0.3)
    guess["phase"].vary = False
    theirs = lmfit.minimize(lambda p: wave(T, **p.valuesdict()) - y, guess)
    space = {"height": Real(0, 10), "phase": Real(1, 1), "rate": Real(1e-4, 10, log=True)}
    fit = jabc.least_squares(lambda p: wave(T, **p, xp=jnp) - y, space)
    for name, parameter in theirs.params.items():
        expected = parameter.value, parameter.stderr
        np.testing.assert_allclose((fit.x[name], fit.stderr[name]), expected, rtol=1e-4)
    np.testing.assert_allclose(fit.covariance[::2, ::2], theirs.covar, rtol=1e-4)
    assert fit.dof == theirs.nfree


@pytest.mark.slow
def test_one_error_bar_covers_the_truth_68_times_in_100():
    def residuals(p, y):
        return p[0] * jnp.exp(-p[1] * T) - y

    curves = jabc.Each(3 * np.exp(-0.8 * T) + NOISE)
    fits = jabc.least_squares(residuals, [(0, 10), (0, 5)], args=(curves,))
    covered = np.mean(abs(np.asarray(fits.x) - [3, 0.8]) < fits.stderr, 0)
    np.testing.assert_allclose(covered, 0.68, atol=0.035)


def test_what_the_data_do_not_determine_is_marked_and_the_rest_keep_their_error_bars():
    y = 3 * T - 1 + NOISE[0]

    def residuals(p):  # Only the product of the first two matters, and the third not at all.
        return p[0] * p[1] * T + 0 * p[2] + p[3] - y

    fit = jabc.least_squares(residuals, [(1, 5), (1, 5), (0, 1), (-5, 5)], absolute_sigma=True)
    design = np.vander(T, 2)
    assert fit.identified.tolist() == [False, False, False, True]
    assert np.isinf(fit.stderr[:3]).all()
    np.testing.assert_allclose(fit.stderr[3] ** 2, np.linalg.inv(design.T @ design)[1, 1])
    assert repr(fit).count("not identified") == 3


@pytest.mark.slow
def test_bounds_whole_numbers_and_complex_residuals():
    y = (2 + 1j) * T**2 - 1 + NOISE[0] + 1j * NOISE[1]
    space = {"gain": Real(-5, 5, shape=2), "offset": Real(0, 1), "power": jabc.Integer(1, 4)}

    def residuals(p):
        return {"misfit": (p["gain"][0] + 1j * p["gain"][1]) * T ** p["power"] + p["offset"] - y}

    fit = jabc.least_squares(residuals, space, absolute_sigma=True)
    assert (fit.x["power"], fit.x["offset"], fit.dof) == (2, 0, 2 * len(T) - 3)
    assert ravel_pytree(fit.at_bound)[0].tolist() == [False, False, True, False]
    np.testing.assert_allclose(fit.stderr["gain"][1], np.sum(T**4) ** -0.5)
    assert np.isnan(fit.stderr["power"])
    assert "at a bound" in repr(fit)


@pytest.mark.slow
def test_a_complex_parameter_has_an_error_bar_for_each_part():
    y = (2 + 1j) * T + NOISE[0] + 1j * NOISE[1]
    box = jabc.Box(np.array([-5 - 5j]), np.array([5 + 5j]))
    fit = jabc.least_squares(lambda gain: gain * T - y, box, absolute_sigma=True)
    np.testing.assert_allclose(fit.x, [T @ y / (T @ T)])
    np.testing.assert_allclose(fit.stderr, [(1 + 1j) / (T @ T) ** 0.5])
    assert fit.covariance.shape == (2, 2)
    assert "±" in repr(fit)
