"""Noisy objectives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jabc

BOX = [(-5, 5)] * 5


def noisy_sphere(x, key):
    return x @ x + jax.random.normal(key)


@pytest.mark.parametrize("algorithm", ["adaptive", "de"])
def test_the_search_is_not_captured_and_its_value_is_unbiased(algorithm):
    result = jabc.minimize(noisy_sphere, BOX, algorithm, noisy=True, trials=40)
    true = jnp.sum(result.x**2, 1)
    assert np.median(true) < 0.05
    # About 2,500 draws stand behind each estimate.
    assert abs(np.mean(result.fun - true)) < 4 / np.sqrt(2500 * 40)
    assert 0.01 < np.std(result.fun - true) < 0.03
    assert (result.nfev <= 50_000).all()


def test_each_evaluation_has_its_own_key_and_is_counted():
    keys = []

    def fun(x, key):
        jax.debug.callback(
            lambda words: keys.append(tuple(words.tolist())), jax.random.key_data(key)
        )
        return noisy_sphere(x, key)

    result = jabc.minimize(fun, BOX, jabc.DE(10), noisy=True, trials=2, max_evals=200)
    assert len(set(keys)) == len(keys) == result.nfev.sum()


def test_on_the_host_the_estimate_is_the_mean_of_the_last_calls():
    rng, calls = np.random.default_rng(0), []

    def fun(x):
        calls.append((x, x @ x + rng.normal()))
        return calls[-1][1]

    result = jabc.minimize(fun, BOX, jabc.DE(9), noisy=True, host=True, max_evals=2000)
    points, values = zip(*calls[-100:], strict=True)
    np.testing.assert_array_equal(points, np.tile(result.x, (100, 1)))
    assert result.fun == pytest.approx(np.mean(values))


@pytest.mark.parametrize("draw", [np.random.normal, np.random.default_rng(0).normal])
@pytest.mark.parametrize("size", [None, 5])
def test_a_draw_that_tracing_would_freeze_is_named(draw, size):
    with pytest.warns(UserWarning, match="noisy=True"):
        jabc.Run(lambda x: jnp.sum(x + draw(size=size)), BOX, "de")
