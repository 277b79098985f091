"""Trials that end once their answer is confirmed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jabc

BOX = [(-5, 5)] * 3
SETTLED = jabc.Status.SETTLED
DE = jabc.DE(members=20)


def bowl(x, centre=1.0):
    return jnp.sum((x - centre) ** 2) + 7


def rastrigin(x):
    return jnp.sum((x - 1) ** 2 + 10 * (1 - jnp.cos(2 * jnp.pi * (x - 1))))


class RandomSearch:
    def init(self, key, bounds, max_evals):
        return key

    def ask(self, key):
        key, draw = jax.random.split(key)
        return jax.random.uniform(draw, (10, 1)), key

    def tell(self, key, values):
        return key


def test_the_default_settles_on_a_bowl_in_a_few_times_the_evaluations_of_cma():
    import cma

    result = jabc.minimize(bowl, BOX, tol=1e-8, trials=8)
    assert (result.status == SETTLED).all()
    assert result.success.all()
    assert "tol" in result.best.message
    np.testing.assert_allclose(result.fun, 7, rtol=0, atol=1e-10)
    np.testing.assert_array_equal(result.history[:, -1], result.fun)
    np.testing.assert_array_equal(result.history_nfev[:, -1], result.nfev)
    options = {"bounds": [-5, 5], "seed": 1, "verbose": -9}
    peer = cma.fmin2(lambda x: np.sum((x - 1) ** 2) + 7, [-2, 3, 0], 3, options)[1]
    assert np.median(result.nfev) < 4 * peer.result.evaluations


@pytest.mark.slow
def test_a_first_landing_on_a_rugged_problem_is_not_trusted():
    result = jabc.minimize(rastrigin, BOX, tol=1e-8, trials=16)
    assert np.mean(result.fun < 1e-6) >= 0.9


@pytest.mark.slow
def test_copies_of_a_minimum_with_their_terms_swapped_confirm_each_other():
    def pair(x):  # Its least value is at (-3, 2, 1) and at (2, -3, 1).
        return (x[0] + x[1] + 1) ** 2 + (x[0] * x[1] + 6) ** 2 + (x[2] - 1) ** 2

    result = jabc.minimize(pair, BOX, tol=1e-8, trials=32)
    assert (result.fun < 1e-8).all()
    assert 0.2 < np.mean(result.x[:, 0] < 0) < 0.8
    assert np.mean(result.nfev < 30_000 / 4) >= 0.9


@pytest.mark.slow
def test_scouts_find_a_narrow_basin_that_every_swarm_overlooks():
    def slotted(x):
        return jnp.sum(x**2) + jnp.where(abs(x[1] - 4.5) < 0.12, -21, 0)

    result = jabc.minimize(slotted, BOX, tol=1e-8, trials=16)
    assert (result.fun < 0).all()


@pytest.mark.parametrize(
    "algorithm",
    [
        pytest.param("abc", marks=pytest.mark.slow),
        "hybrid",
        "de",
        pytest.param("pso", marks=pytest.mark.slow),
    ],
)
def test_a_population_settles_when_it_agrees(algorithm):
    result = jabc.minimize(bowl, BOX, algorithm, tol=1e-6, max_evals=200_000, trials=4)
    assert (result.status == SETTLED).all()
    assert (result.nfev < 100_000).all()
    np.testing.assert_allclose(result.fun, 7, rtol=0, atol=8e-6)


def test_an_algorithm_of_ones_own_settles_when_it_stops_gaining():
    result = jabc.minimize(bowl, [(0, 1)], RandomSearch(), tol=1e-3, args=(0.5,), trials=4)
    assert (result.status == SETTLED).all()
    assert ((result.nfev >= 1000) & (result.nfev < 5000)).all()
    np.testing.assert_allclose(result.fun, 7, rtol=1e-3)


def test_an_ordering_settles():
    result = jabc.minimize(lambda p: abs(p - jnp.arange(6)).sum(), jabc.Permutation(6), tol=0)
    assert (result.status, result.fun) == (SETTLED, 0)


def test_it_is_the_same_under_jit_in_a_run_and_on_the_host(tmp_path):
    options = {"algorithm": DE, "tol": 1e-6, "trials": 4}
    plain = jabc.minimize(bowl, BOX, **options)
    assert len(set(plain.nfev.tolist())) > 1
    jitted = jax.jit(lambda tol: jabc.minimize(bowl, BOX, **options | {"tol": tol}))(1e-6)
    run = jabc.Run(bowl, BOX, **options)
    run.finish()
    run.save(tmp_path / "run")
    loaded = jabc.Run(bowl, BOX, **options).load(tmp_path / "run").finish()
    calls = []
    host = jabc.minimize(
        lambda x: calls.append(x) or sum((x - 1) ** 2) + 7, BOX, host=True, **options
    )
    assert len(calls) == host.nfev.sum()
    for other in (jitted, loaded, host):
        assert (other.status == SETTLED).all()
        np.testing.assert_array_equal(other.nfev, plain.nfev)
    with pytest.raises(ValueError, match="tol"):
        jabc.Run(bowl, BOX, **options | {"tol": 1e-3}).load(tmp_path / "run")


@pytest.mark.slow
def test_it_has_a_derivative_for_each_problem():
    def place(centre):
        result = jabc.minimize(bowl, BOX, DE, args=(centre**2,), tol=1e-8)
        return result.x[0], result.status

    slopes, status = jax.vmap(jax.grad(place, has_aux=True))(jnp.array([0.5, 1.5]))
    np.testing.assert_allclose(slopes, [1, 3], rtol=1e-6)
    assert (status == SETTLED).all()


@pytest.mark.slow
def test_a_settled_trial_is_polished_onto_its_constraint():
    result = jabc.minimize(bowl, BOX, constraints=jnp.sum, tol=1e-4, polish=True)
    assert result.status == SETTLED
    assert result.nfev < 15_000
    np.testing.assert_allclose(result.x, 0, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"fun": lambda x: jnp.nan * x[0]}, jabc.Status.NO_FINITE_VALUE),
        ({"constraints": lambda x: 1 + 0 * x[0]}, jabc.Status.INFEASIBLE),
        ({"target": 6}, jabc.Status.TARGET_MISSED),
        ({"target": 8}, jabc.Status.TARGET_REACHED),
        ({"max_evals": 100}, jabc.Status.COMPLETED),
    ],
)
def test_other_endings_keep_their_status(options, status):
    result = jabc.minimize(**{"fun": bowl, "bounds": BOX, "algorithm": DE, "tol": 1e-6} | options)
    assert result.status == status


@pytest.mark.parametrize("algorithm", [pytest.param("adaptive", marks=pytest.mark.slow), DE])
def test_extending_wakes_a_settled_trial(algorithm):
    run = jabc.Run(bowl, BOX, algorithm, tol=1e-8, trials=8)
    first = run.finish()
    second = run.extend(10_000).finish()
    assert (second.status == SETTLED).all()
    assert (second.nfev >= first.nfev + 200).all()
    assert (second.fun <= first.fun).all()


def test_a_tol_under_the_rounding_of_float32_still_settles():
    with jax.enable_x64(False):
        result = jabc.minimize(bowl, BOX, tol=1e-12, trials=4)
    assert (result.status == SETTLED).all()


@pytest.mark.parametrize("tol", [-1, np.nan, np.inf, "small", [1e-3, 1e-4]])
def test_a_bad_tol_is_refused(tol):
    with pytest.raises((ValueError, TypeError), match="tol"):
        jabc.minimize(bowl, BOX, tol=tol)


def test_it_is_refused_under_noise():
    with pytest.raises(ValueError, match="drop tol"):
        jabc.minimize(lambda x, key: bowl(x), BOX, noisy=True, tol=1e-3)


@pytest.mark.parametrize("host", [True, "batch"])
def test_a_host_spends_a_small_budget_to_the_end(host):
    seen = []

    def fun(x):
        seen.extend(np.atleast_2d(x))
        return np.sum(x**2, -1)

    result = jabc.minimize(fun, [(-5, 5)] * 7, host=host, max_evals=59)
    assert result.nfev == len(seen) == 59
    assert result.fun == min(np.sum(x**2) for x in seen)
