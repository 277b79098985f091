"""Derivatives through constraints and through other libraries, and when to trust them."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jabc

DE = jabc.DE(members=20)
TIMES = np.linspace(0, 2, 9)
POINT = np.array([3.0, 4.0])


def solve(fun, bounds, **options):
    return jabc.minimize(fun, bounds, DE, **{"polish": True, "max_evals": 4000} | options)


@pytest.mark.slow
@pytest.mark.parametrize("adjoint", [diffrax.RecursiveCheckpointAdjoint(), diffrax.ForwardMode()])
def test_an_ode_s_fitted_rate_follows_the_true_one(adjoint):
    term, save = diffrax.ODETerm(lambda t, y, k: -k * y), diffrax.SaveAt(ts=TIMES)

    def fitted(true):
        def loss(x):
            options = {"saveat": save, "adjoint": adjoint, "throw": False, "max_steps": 64}
            ys = diffrax.diffeqsolve(term, diffrax.Euler(), 0, 2, 0.05, 1.0, x[0], **options).ys
            return jnp.sum((ys - jnp.exp(-true * TIMES)) ** 2)

        return solve(loss, [(0.1, 3)], max_evals=400).x[0]

    # Euler's steps decay by (1 - 0.05·k) where the truth does by exp(-0.05·true).
    assert jax.jit(jax.grad(fitted))(1.3) == pytest.approx(np.exp(-0.05 * 1.3), abs=1e-6)


@pytest.mark.slow
def test_an_inner_solver():
    def cube(target):
        def root(a):
            newton = optimistix.Newton(1e-12, 1e-12)
            return optimistix.root_find(lambda r, a: r**3 - a, newton, 2.0, a, throw=False).value

        return solve(lambda x: (root(x[0]) - target) ** 2, [(1, 27)], max_evals=600).x[0]

    assert jax.jit(jax.jacfwd(cube))(2.0) == pytest.approx(12, rel=1e-6)


def test_an_objective_with_no_derivative_gets_our_own_error():
    def opaque(x):
        return jax.pure_callback(np.sum, x[0], x, vmap_method="sequential")

    with pytest.raises(TypeError, match=r"neither mode.*custom_jvp"):
        solve(opaque, [(0, 1)])


@pytest.mark.parametrize("jacobian", [pytest.param(jax.jacfwd, marks=pytest.mark.slow), jax.jacrev])
def test_an_active_limit_and_its_shadow_price(jacobian):
    def nearest(radius, scale):
        rules = [lambda x: x @ x - radius**2, lambda x: x[0] - 4.9]
        result = solve(
            lambda x: jnp.sum((x - scale * POINT) ** 2), [(-5, 5)] * 2, constraints=rules
        )
        return jnp.append(result.x, result.fun), result.converged

    radii = jnp.array([1.0, 2.0, 6.0])  # The last is slack.
    slopes, converged = jax.jit(jax.vmap(jacobian(nearest, (0, 1), has_aux=True), (0, None)))(
        radii, 1.0
    )
    np.testing.assert_allclose(slopes[0], [[0.6, 0.8, -8], [0.6, 0.8, -6], [0, 0, 0]], atol=1e-6)
    np.testing.assert_allclose(slopes[1], [[0, 0, 40], [0, 0, 30], [3, 4, 0]], atol=1e-6)
    assert converged.all()


@pytest.mark.slow
def test_an_equality_and_a_bound_to_second_order():
    def best(total):
        rule = NonlinearConstraint(jnp.sum, total, total)
        box = [(-5, 5), (-5, 5), (-5, 0)]
        return jabc.maximize(
            lambda x: -(x[0] ** 2) - 3 * x[1] ** 2 - (x[2] - 2) ** 2,
            box,
            DE,
            constraints=rule,
            polish=True,
            max_evals=6000,
        ).fun

    # With x₂ on its bound, the value is -¾·total² - 4.
    assert jax.jit(jax.value_and_grad(jax.grad(best)))(2.0) == pytest.approx((-3, -1.5), abs=1e-5)


@pytest.mark.slow
def test_degenerate_active_sets_give_nan():
    def moved(limit, pull, copies):
        def rules(x):
            return jnp.array([x[0] + x[1] - limit, copies * (x[0] + x[1] - limit) - (copies == 0)])

        return solve(lambda x: jnp.sum((x - pull) ** 2), [(-5, 5)] * 2, constraints=rules).x

    slope = jax.jit(jax.jacfwd(moved))
    np.testing.assert_allclose(slope(2.0, 3.0, 0.0), 0.5, atol=1e-7)
    assert np.isnan(slope(2.0, 3.0, 2.0)).all()  # the same limit twice
    assert np.isnan(slope(2.0, 1.0, 0.0)).all()  # a limit that is touched but not pressed


@pytest.mark.slow
def test_the_polish_slides_to_a_kkt_point():
    rules = [lambda x: x @ x - 1, LinearConstraint(np.eye(10)[0], 0, 0)]
    result = jabc.minimize(jnp.sum, [(-2, 2)] * 10, "abc", constraints=rules, polish=True, trials=4)
    np.testing.assert_allclose(result.fun, -3, atol=2e-6)
    assert (result.violation == 0).all()
    assert result.converged.all()


@pytest.mark.slow
def test_converged_ignores_the_scales_of_fun_and_x():
    def valley(x, height, width):
        x = x / width
        return height * jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    for height, width in ((1e-9, 1e6), (1.0, 1.0), (1e9, 1e-6)):
        box, args = [(-2 * width, 2 * width)] * 3, (height, width)
        assert not jabc.minimize(valley, box, "de", args=args, max_evals=400).converged
        assert jabc.minimize(valley, box, "de", args=args, max_evals=40_000).converged
    with pytest.warns(UserWarning, match="not converged"):
        jax.grad(lambda width: solve(valley, box, args=(1.0, width), max_evals=40).fun)(width)


@pytest.mark.slow
def test_a_redundant_parameter_gives_nan_and_an_ill_conditioned_one_does_not():
    data = np.exp(-1.1 * TIMES) + 0.05 * np.sin(40 * TIMES)

    def fitted(gain, prior, seed):
        def loss(x):
            misfit = jnp.sum((x[0] * x[1] * jnp.exp(-x[2] * TIMES) - gain * data) ** 2)
            return misfit + prior * (x[0] - 2) ** 2

        result = solve(loss, [(0.1, 4)] * 3, max_evals=20_000, seed=seed)
        return result.x, (result.x, result.converged)

    slope = jax.jit(jax.jacrev(fitted, has_aux=True))

    def errors(prior):
        solves = [slope(1.7, prior, seed) for seed in range(16)]
        wrong = [dx - np.array([0, x[1] / 1.7, 0]) for dx, (x, _) in solves]
        return np.abs(wrong), np.array([converged for _, (_, converged) in solves])

    redundant, converged = errors(0.0)
    assert np.isnan(redundant).all()
    assert not converged.any()
    # Values place x within about 2e-9 of the valley's floor. The error is that over the curvature.
    assert errors(1e-4)[0].max() < 1e-4
    assert np.sum(errors(1e-7)[0].max(1) < 2e-2) >= 11
