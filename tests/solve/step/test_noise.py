"""Noisy objectives."""

from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jabc
from jabc import study

BOX = [(-5, 5)] * 5


def noisy_sphere(x, key):
    return x @ x + jax.random.normal(key)


@pytest.mark.parametrize("algorithm", ["adaptive", "de"])
def test_the_search_is_not_captured_and_its_value_is_unbiased(algorithm):
    result = jabc.minimize(noisy_sphere, BOX, algorithm, noisy=True, trials=40)
    true = jnp.sum(result.x**2, 1)
    assert 1e-6 < true.min() <= np.median(true) < 0.05  # Only a shared key gets nearer.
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


def recorded_keys(algorithm, rows, steps):
    """The key of each evaluation of a solve with shared noise, step by step."""
    calls = []

    def fun(x, key):
        jax.debug.callback(lambda words: calls.append(words.tobytes()), jax.random.key_data(key))
        return noisy_sphere(x, key)

    jabc.minimize(fun, BOX, algorithm, noisy="shared", max_evals=rows * steps)
    assert len(calls) == rows * steps
    return [calls[i : i + rows] for i in range(0, len(calls), rows)]


def test_a_key_is_shared_by_a_step_then_by_a_heat_and_at_last_by_nothing():
    steps = recorded_keys(jabc.DE(10), rows=11, steps=60)
    search = [set(step) for step in steps[:54]]
    race = Counter(key for step in steps[54:57] for key in step)
    estimate = [key for step in steps[57:] for key in step]
    assert all(len(keys) == 1 for keys in search)
    assert sorted(race.values()) == [1] + [4] * 8
    assert len(set().union(*search, race, estimate)) == 54 + 9 + 33


def test_trials_share_no_key():
    keys = set()

    def fun(x, key):
        jax.debug.callback(lambda words: keys.add(words.tobytes()), jax.random.key_data(key))
        return noisy_sphere(x, key)

    jabc.minimize(fun, BOX, jabc.DE(7), noisy="shared", trials=3, max_evals=8 * 20)
    assert len(keys) == 3 * (18 + 2 + 8)


@pytest.mark.slow
def test_an_estimate_after_shared_keys_is_unbiased_and_from_independent_draws():
    def fun(x, key):  # Each key has its own minimum, so a point that suits one looks too good.
        return jnp.sum((x - jax.random.normal(key, x.shape)) ** 2)

    result = jabc.minimize(fun, BOX, "de", noisy="shared", trials=200, max_evals=4000)
    error = result.fun - (jnp.sum(result.x**2, 1) + 5)
    spread = np.sqrt(10 / 200)  # of a mean of about 200 draws, each with a variance of about 10
    assert abs(np.mean(error)) < 4 * spread / np.sqrt(200)
    assert np.std(error) < 2 * spread


@pytest.mark.parametrize(
    "algorithm",
    [
        pytest.param("adaptive", marks=pytest.mark.slow),
        "de",
        pytest.param("hybrid", marks=pytest.mark.slow),
        pytest.param("pso", marks=pytest.mark.slow),
    ],
)
def test_a_shared_key_cancels_added_noise(algorithm):
    result = jabc.minimize(noisy_sphere, BOX, algorithm, noisy="shared", trials=8, max_evals=20_000)
    assert np.sum(np.square(result.x), 1).max() < 1e-6


def test_an_unfinished_heat_does_not_decide_the_race():
    def fun(x, key):
        return x @ x + 1e4 * jax.random.normal(key)

    # The race has 3 steps of 21 rows, so its last heat lacks a runner. One finalist is x0.
    options = {"x0": np.zeros(5), "trials": 16, "max_evals": 21 * 60}
    result = jabc.minimize(fun, BOX, jabc.DE(20), noisy="shared", **options)
    assert jnp.sum(result.x**2, 1).max() < 1e-9


@pytest.mark.slow
def test_a_shared_key_helps_with_minibatches_in_many_dimensions():
    rng = np.random.default_rng(0)
    data, truth = jnp.array(rng.normal(size=(1000, 120))), rng.uniform(-3, 3, 120)

    def fun(x, key):
        return jnp.mean((data[jax.random.randint(key, 16, 0, len(data))] @ (x - truth)) ** 2)

    def errors(noisy):
        result = jabc.minimize(fun, [(-5, 5)] * 120, noisy=noisy, trials=4, max_evals=10_000)
        return jnp.sum((result.x - truth[None]) ** 2, 1)

    assert errors("shared").max() < errors(True).min() / 2


@pytest.mark.slow
def test_shared_noise_when_maximizing_with_a_constraint_and_keys_that_fail():
    def fun(x, key):
        noise = jax.random.normal(key)
        return jnp.where(noise > 2.5, jnp.nan, noise - x @ x)

    options = {"constraints": lambda x: 1 - x[0], "trials": 6, "max_evals": 20_000}
    result = jabc.maximize(lambda x, key: -noisy_sphere(x, key), BOX, noisy="shared", **options)
    np.testing.assert_allclose(result.x, np.tile([1, 0, 0, 0, 0], (6, 1)), atol=1e-3)
    result = jabc.maximize(fun, BOX, "de", noisy="shared", trials=6, max_evals=20_000)
    np.testing.assert_allclose(result.x, 0, atol=1e-2)


def test_shared_noise_under_jit_and_vmap():
    def solve(centre):
        options = {"args": (centre,), "noisy": "shared", "trials": 2, "max_evals": 8000}
        return jabc.minimize(lambda x, key, c: noisy_sphere(x - c, key), BOX, "de", **options).x

    centres = jnp.array([-1.0, 2.0])
    assert abs(jax.jit(jax.vmap(solve))(centres) - centres[:, None, None]).max() < 1e-2


@pytest.mark.parametrize(("saved", "other"), [(True, "shared"), ("shared", True)])
def test_a_saved_run_knows_whether_its_noise_is_shared(saved, other, tmp_path):
    def run(noisy):
        return jabc.Run(noisy_sphere, BOX, jabc.DE(10), noisy=noisy, max_evals=600)

    first = run(saved)
    first.finish()
    first.save(tmp_path / "run")
    with pytest.raises(ValueError, match="noisy is"):
        run(other).load(tmp_path / "run")
    second = run(saved).load(tmp_path / "run")
    for each in (first, second):
        each.extend(600)
    np.testing.assert_array_equal(second.finish().x, first.finish().x)


@pytest.mark.slow
def test_a_study_shares_keys(tmp_path):
    keys = []

    def fun(x, key):
        jax.debug.callback(lambda words: keys.append(words.tobytes()), jax.random.key_data(key))
        return noisy_sphere(x, key)

    problems = {"sphere": study.Problem(fun, BOX, noisy="shared")}
    options = {"trials": 2, "max_evals": 11 * 20, "workers": 0, "progress": False}
    study.run(suite=problems, algorithms={"de": jabc.DE(10)}, out=tmp_path, **options)
    assert list(Counter(keys).values()).count(11) == 2 * 18


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noisy": "shared", "host": True}, "a host objective has none"),
        ({"noisy": "shared", "tol": 1e-6}, "drop tol"),
        ({"noisy": "common"}, "shared"),
    ],
)
def test_what_cannot_share_a_key_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jabc.minimize(noisy_sphere, BOX, **options)
