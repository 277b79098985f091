"""Derivatives through a solve, against closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import jabc

DE = jabc.DE(members=20)
BOX = [(-5, 5)] * 2


def coupled(theta, top, **options):
    """x₁ sits on its upper bound, and drags x₀ along. θ₀ is an argument and θ₁ is closed over."""

    def fun(x, a):
        return (x[0] - a * x[1]) ** 2 + theta[1] * (x[0] ** 2 + (x[1] - 9) ** 2)

    return jabc.minimize(fun, [(-5, 5), (-5, top)], DE, args=(theta[0],), **options)


def coupled_closed_form(theta, top):
    x = theta[0] * top / (1 + theta[1])
    return jnp.array([x, top]), (x - theta[0] * top) ** 2 + theta[1] * (x**2 + (top - 9) ** 2)


@pytest.mark.parametrize(
    "jacobian",
    [
        pytest.param(jax.jacfwd, marks=pytest.mark.slow),
        jax.jacrev,
        pytest.param(jax.hessian, marks=pytest.mark.slow),
    ],
)
def test_args_closures_and_bounds(jacobian):
    def solved(theta, top):
        result = coupled(theta, top, polish=True)
        return result.x, result.fun

    at = (jnp.array([0.7, 1.5]), 2.0)
    ours, exact = (jax.jit(jacobian(f, (0, 1)))(*at) for f in (solved, coupled_closed_form))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-6), ours, exact)


@pytest.mark.slow
def test_maximize_over_trials_and_pytrees_against_finite_differences():
    def solved(theta):
        def fun(x):
            return theta * x["a"] - jnp.exp(x["a"]) - x["a"] ** 2 - (x["n"] - theta) ** 2

        box, whole = jabc.Box({"a": -3, "n": 0}, {"a": 3, "n": 2 * theta}), {"a": False, "n": True}
        best = jabc.maximize(fun, box, DE, trials=3, integrality=whole, max_evals=4000).best
        return jnp.array([best.x["a"], best.x["n"], best.fun])

    def exact(theta):
        a = brentq(lambda a: theta - np.exp(a) - 2 * a, -3, 3, xtol=1e-15)
        return np.array([a, 2, theta * a - np.exp(a) - a**2 - (2 - theta) ** 2])

    differences = (exact(2.2 + 1e-5) - exact(2.2 - 1e-5)) / 2e-5
    np.testing.assert_allclose(jax.jacrev(solved)(2.2), differences, atol=1e-6)


@pytest.mark.slow
def test_a_large_problem_needs_no_hessian():
    dim = 3000
    weights = np.linspace(1, 4, dim)

    def total(theta):
        def fun(x):
            return jnp.sum(weights * x**2 / 2 - theta * x)

        box = jabc.Box(-2, np.full(dim, 2.0))
        return jabc.minimize(fun, box, jabc.DE(4), polish=True, max_evals=500).x.sum()

    compiled = jax.jit(jax.grad(total)).lower(1.0).compile()
    assert compiled(1.0) == pytest.approx(np.sum(1 / weights), rel=1e-9)
    assert compiled.memory_analysis().temp_size_in_bytes < 8 * dim**2 / 5


def test_data_that_is_not_differentiated_cannot_spoil_a_derivative():
    def value(theta):
        def fun(x, data):
            return jnp.sum((x - theta) ** 2) + theta * jnp.sqrt(data).sum()

        return jabc.minimize(fun, BOX, DE, args=(jnp.arange(2.0),), seed=jax.random.key(0)).fun

    assert jax.grad(value)(1.0) == pytest.approx(1, abs=1e-6)


@pytest.mark.slow
def test_a_flat_direction_gives_nan_for_x_but_not_for_fun():
    def solved(theta):
        result = jabc.minimize(lambda x: (x[0] - theta) ** 2 + theta**2, BOX, DE)
        return result.fun, result.x

    dfun, dx = jax.jacfwd(solved)(1.0)
    assert dfun == pytest.approx(2, abs=1e-6)
    assert np.isnan(dx).all()
    assert jax.grad(lambda theta: solved(theta)[0])(1.0) == pytest.approx(2, abs=1e-6)


def test_gradient_norm_tells_a_rough_answer_from_a_converged_one():
    def fun(x):
        return jnp.sum((x - np.array([1, 9])) ** 2)

    rough = jabc.minimize(fun, BOX, DE, max_evals=20, trials=2)
    np.testing.assert_allclose(rough.gradient_norm, 2 * np.sqrt(rough.fun))
    assert jabc.minimize(fun, BOX, DE).gradient_norm < 1e-6
    assert jax.jit(lambda: jabc.minimize(fun, BOX, DE, polish=True))().gradient_norm < 1e-6
    with pytest.raises(ValueError, match="inside the function"):
        _ = jax.tree.map(jnp.copy, rough).gradient_norm


def test_diagnostics_can_be_read_under_grad():
    def loss(theta):
        result = coupled(theta, 2.0, polish=True)
        return result.fun, (result, result.gradient_norm)

    _, (result, norm) = jax.jit(jax.grad(loss, has_aux=True))(jnp.array([0.7, 1.5]))
    assert max(norm, result.gradient_norm) < 1e-6
    assert result.history[-1] == result.fun


def shifted(x, theta):
    return ((x - theta) ** 2).sum()


@pytest.mark.parametrize(
    ("output", "message"),
    [
        (lambda t: jabc.minimize(lambda x, key: shifted(x, t), BOX, DE, noisy=True).fun, "noisy"),
        (lambda t: jabc.minimize(shifted, BOX, DE, args=(t,), host=True).x[0], "host=True"),
        (lambda t: jabc.minimize(shifted, BOX, jabc.DE(f=t), args=(1.0,)).fun, "settings"),
        (lambda t: jabc.minimize(shifted, BOX, DE, args=(t,)).history[0], "history"),
    ],
)
def test_what_is_not_supported_raises(output, message):
    with pytest.raises(NotImplementedError, match=message):
        jax.eval_shape(jax.grad(output), 0.5)
