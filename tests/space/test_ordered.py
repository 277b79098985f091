"""`Real(ordered=True)` arrives sorted, wherever the solve goes on to use it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import curve_fit

import jabc
from jabc import Each, Real

T = np.geomspace(0.01, 20, 60)
SPACE = {"heights": Real(0, 5, shape=2), "rates": Real(0.01, 100, log=True, shape=2, ordered=True)}


def decays(t, a, b, slow, fast, xp=np):
    return a * xp.exp(-slow * t) + b * xp.exp(-fast * t)


CURVE = decays(T, 1, 3, 0.3, 8) + np.random.default_rng(0).normal(0, 0.01, len(T))


@pytest.mark.parametrize("host", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_every_trial_of_a_fit_has_its_terms_and_error_bars_in_order(host):
    def residuals(p):
        return decays(T, *p["heights"], *p["rates"], np if host else jnp) - CURVE

    fits = jabc.least_squares(residuals, SPACE, trials=8, host=host)
    x, covariance = curve_fit(decays, T, CURVE, (1, 3, 0.3, 8))
    np.testing.assert_allclose(np.hstack(list(fits.x.values())), [x] * 8, rtol=1e-5)
    np.testing.assert_allclose(fits.covariance, [covariance] * 8, rtol=1e-3)


def test_each_row_is_sorted_by_itself_on_the_host():
    seen = []

    def fun(p):
        seen.append(p)
        return p[0]

    jabc.minimize(
        fun, (Real(-1, 1), Real(0, 1, shape=(2, 3), ordered=True)), host=True, max_evals=100
    )
    firsts, rows = map(np.array, zip(*seen, strict=True))
    assert (np.diff(rows) >= 0).all()
    assert (rows[:, 0, -1] > rows[:, 1, 0]).any()
    assert (firsts > rows[:, 0, 0]).any()


@pytest.mark.slow
def test_derivatives_with_each_problem_s_own_bounds():
    def nearest(goals):
        space = Real(Each(np.array([-5.0, 0])), 5, shape=3, ordered=True)
        distance = lambda x, goal: jnp.sum((x - goal) ** 2)  # noqa: E731
        return jabc.minimize(distance, space, "memetic", args=(Each(goals),), max_evals=1000).x

    goals = np.array([[-1.0, 1, 2]] * 2)
    x, dx = jax.jit(lambda goals: jax.jvp(nearest, (goals,), (goals,)))(goals)
    np.testing.assert_allclose([x, dx], [[[-1, 1, 2], [0, 1, 2]]] * 2, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["adaptive", "memetic"])
def test_a_minimum_is_listed_in_one_order_only(algorithm):
    def wells(x):
        return jnp.sum((x**2 - 1) ** 2) + 1

    found = jabc.minimize(wells, Real(-2, 2, shape=2, ordered=True), algorithm, minima=5).minima
    assert sorted(np.round(found.x[found.hits > 0], 4).tolist()) == [[-1, -1], [-1, 1], [1, 1]]


@pytest.mark.parametrize(("low", "shape"), [(0, None), ([0, 0.5], 2), (None, 2)])
def test_entries_must_share_finite_bounds(low, shape):
    with pytest.raises(ValueError, match="same finite bounds"):
        jabc.minimize(jnp.sum, Real(low, 1, shape=shape, ordered=True))
