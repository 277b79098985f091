"""A problem with no derivative spoils a batch's gradient only if the loss uses it."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jabc

BOX, DE = [(-3, 3)] * 2, jabc.DE(members=20)
THETA = np.array([0.5, 1.0])
# Each row has the weights of a bowl along the two axes, a kink's weight, and an offset.
ROWS = np.array(
    [
        [1, 1, 0, 0],
        [2, 5, 0, 1],
        [0, 0, 0, 0],  # flat
        [1, 0, 0, 0],  # a valley
        [0, 0, 1, 0],  # a kink
        [1, 1, 0, np.nan],  # no value anywhere
    ]
)
GOOD = np.arange(len(ROWS)) < 2


def energy(x, theta, row):
    gap = x - theta**2
    return (row[:2] @ gap**2 + row[2] * abs(gap).sum()) * (1 + row[3] ** 2) + row[3] * theta[0] ** 3


def solve(theta, row, **options):
    return jabc.minimize(energy, BOX, DE, args=(theta, row), max_evals=4000, **options)


def with_each(theta):
    result = solve(theta, jabc.Each(ROWS))
    return result.x, result.fun, result.converged


def with_vmap(theta):
    def one(row):
        result = solve(theta, row)
        return result.x, result.fun, result.converged

    return jax.vmap(one)(ROWS)


def loss(batch, theta, x_mask, fun_mask):
    x, fun, converged = batch(theta)
    total = jnp.where(x_mask[:, None], x, 0).sum() + jnp.where(fun_mask, fun, 0).sum()
    return total, converged


@pytest.mark.parametrize("batch", [with_each, pytest.param(with_vmap, marks=pytest.mark.slow)])
def test_only_a_problem_that_is_used_can_give_nan(batch):
    gradient = partial(jax.jit(jax.grad(partial(loss, batch), has_aux=True)), THETA)
    of_x, of_fun, none = 2 * 2 * THETA, np.array([3 * THETA[0] ** 2, 0]), GOOD & False
    slope, converged = gradient(GOOD, GOOD)
    np.testing.assert_allclose(slope, of_x + of_fun, rtol=1e-6)
    np.testing.assert_array_equal(converged, GOOD)
    np.testing.assert_array_equal(gradient(none, none)[0], 0)
    for bad in np.eye(len(ROWS), dtype=bool)[2:]:
        assert np.isnan(gradient(GOOD | bad, GOOD)[0]).all()
    # The value of a flat problem or a valley has a derivative, although its x has none.
    level = np.arange(len(ROWS)) < 4
    np.testing.assert_allclose(gradient(GOOD, level)[0], of_x + of_fun, rtol=1e-6)
    assert np.isnan(gradient(GOOD, GOOD | True)[0]).any()


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_forward_mode_and_second_derivatives_can_be_masked_by_converged(x64):
    def masked(theta):
        x, _, converged = with_each(theta)
        # The cotangents of x are zero here, and their derivatives are not.
        return jnp.where(converged[:, None], x - jax.lax.stop_gradient(x), 0)

    with jax.enable_x64(x64):
        theta = jnp.asarray(THETA)
        slopes = jax.jit(jax.jacfwd(masked))(theta).sum(0)
        hessian = jax.jit(jax.hessian(lambda theta: (masked(theta) ** 2).sum()))(theta)
    np.testing.assert_allclose(slopes, 2 * np.diag(2 * THETA), atol=1e-3)
    np.testing.assert_allclose(hessian, 2 * 2 * np.diag(2 * THETA) ** 2, atol=1e-2)


@pytest.mark.slow
def test_a_trial_that_is_not_the_best_cannot_spoil_the_gradient():
    def best(theta):
        def ledge(x):
            return jnp.minimum((x[0] - theta) ** 2, 0.01)

        result = jabc.minimize(ledge, [(-3, 3)], jabc.DE(4), trials=64, max_evals=40, polish=True)
        return result.best.x[0], result.converged

    slope, converged = jax.jit(jax.grad(best, has_aux=True))(1.0)
    assert not converged.all()
    assert slope == pytest.approx(1)


@pytest.mark.slow
def test_masking_holds_with_bounds_limits_and_a_rule_that_is_only_reverse():
    @jax.custom_vjp
    def square(a):
        return a**2

    square.defvjp(lambda a: (a**2, a), lambda a, cotangent: (2 * a * cotangent,))

    def total(top, limit):
        result = jabc.minimize(
            lambda x, weight: weight * square(x - 5).sum(),
            [(-3, top), (-3, 3)],
            DE,
            args=(jabc.Each([1, 0, np.nan, 2]),),
            constraints=lambda x, _: x[1] - limit,
            polish=True,
            max_evals=4000,
        )
        return jnp.where(result.converged[:, None], result.x, 0).sum()

    np.testing.assert_allclose(jax.jit(jax.grad(total, (0, 1)))(1.0, 2.0), [2, 2], rtol=1e-6)


@pytest.mark.slow
def test_an_ordering_with_no_value_can_be_masked_outside_jit():
    def total(scale):
        def cost(order, weights):
            return scale * (weights[order] * jnp.arange(3)).sum()

        weights = jabc.Each([[1, 2, 3], [1, np.nan, 3]])
        result = jabc.minimize(cost, jabc.Permutation(3), args=(weights,), max_evals=400)
        return jnp.where(result.success, result.fun, 0).sum()

    assert jax.grad(total)(2.0) == pytest.approx(4)


@pytest.mark.slow
def test_reverse_mode_twice_with_an_input_that_plays_no_part():
    def total(theta, idle):
        args = (theta, jabc.Each(ROWS[GOOD]), idle)
        result = jabc.minimize(lambda *a: energy(*a[:-1]), BOX, DE, args=args, max_evals=4000)
        return result.x.sum() + result.fun.sum()

    hessian = jax.jit(jax.jacrev(lambda *a: jax.grad(total, (0, 1))(*a)[0]))(THETA, 1.0)
    np.testing.assert_allclose(hessian, np.diag([4 + 6 * THETA[0], 4]), atol=1e-5)
