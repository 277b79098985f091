"""Gradient polish."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jabc
from cec_jax import cec2013

DE = jabc.DE(members=10)
POLISHERS = [True, optax.adam(0.05), optax.lbfgs()]
BOX = [(-2, 2), (-2, 0.5), (1, 1), (-3, 3)]


def valley(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2 + (x[3] - 1.4 * x[2]) ** 2


@pytest.mark.parametrize(
    "number", [2, pytest.param(4, marks=pytest.mark.slow), pytest.param(6, marks=pytest.mark.slow)]
)
def test_solves_ill_conditioned_functions(number):
    f = cec2013(number, 10)
    result = jabc.minimize(f.error, f.bounds, "hybrid", trials=5, polish=True)
    assert np.median(result.fun) < 1e-6
    assert result.nfev.max() <= 100_000


@pytest.mark.parametrize("polisher", POLISHERS)
def test_stays_in_the_box_and_the_budget(polisher):
    seen = []

    def watched(x):
        jax.debug.callback(seen.append, x)
        return valley(x)

    whole = [False, False, False, True]
    result = jabc.minimize(watched, BOX, "abc", polish=polisher, integrality=whole, max_evals=1000)
    jax.effects_barrier()
    seen, (lower, upper) = np.array(seen), np.transpose(BOX)
    assert 900 < len(seen) == result.nfev <= 1000
    assert ((lower <= seen) & (seen <= upper)).all()
    assert (seen[:, 3] % 1 == 0).all()
    assert result.history[-1] == result.fun < result.history[89]
    assert result.fun == pytest.approx(valley(result.x))


@pytest.mark.parametrize("polisher", [True, pytest.param(optax.sgd(1e3), marks=pytest.mark.slow)])
def test_never_worse_and_never_infeasible(polisher):
    result = jabc.minimize(
        valley, BOX, DE, constraints=lambda x: x[0] + x[1], polish=polisher, max_evals=500, trials=8
    )
    assert (result.x[:, 0] + result.x[:, 1] <= 0).all()
    assert (result.fun <= result.history[:, 89]).all()


@pytest.mark.parametrize("polisher", POLISHERS[:2])
def test_a_nan_in_the_gradient_does_not_hold_up_the_other_coordinates(polisher):
    def fun(x):
        return (x[1] - 0.3) ** 2 + (x[3] - 1.4) ** 2 + jnp.sqrt(0 * x[0])

    slow = jabc.ABC(sources=3000)  # Its search has time for only three phases.
    result = jabc.minimize(fun, BOX, slow, polish=polisher, max_evals=10_000, trials=4)
    assert (result.history[:, 89] > 1e-7).all()
    assert (result.fun < 1e-18).all()
    assert np.isfinite(result.x).all()
    assert np.isnan(result.gradient_norm).all()


@pytest.mark.parametrize("scale", [1e-100, 1.0, 1e100])
def test_finds_the_active_bounds_at_any_scale(scale):
    """A rotated quadratic, built so that its minimum over the box is known."""
    rng = np.random.default_rng(0)
    root = rng.normal(size=(12, 12))
    hessian, answer = root @ root.T + 0.1 * np.eye(12), rng.uniform(-2, 2, 12).clip(-1, 1)
    slope = np.where(abs(answer) == 1, -answer, 0)
    args = (scale * hessian, scale * slope, answer)
    result = jabc.minimize(quadratic, [(-1, 1)] * 12, "abc", args=args, polish=True, max_evals=3000)
    np.testing.assert_allclose(result.x, answer, atol=1e-7)


def quadratic(x, hessian, slope, answer):
    return (x - answer) @ (hessian @ (x - answer) / 2 + slope)
