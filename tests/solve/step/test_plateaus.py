"""`tol` does not confirm a plateau, and still confirms a minimum that is flat or discrete."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jabc

BOX = [(-10, 10)] * 2
SETTLED = jabc.Status.SETTLED
DE = jabc.DE(members=20)
PLATEAUS, FLOORS = jabc.Each(np.arange(5)), jabc.Each(np.arange(5, 10))


def landscape(x, kind):
    """Five plateaus around a small well, and five floors. Each minimum is 0, but the last is 2."""
    reach, bowl = abs(x - 1).max(), jnp.sum((x - 1) ** 2)
    plateaus = [
        1e10,
        jnp.where(reach < 6, 1e4, jnp.where(reach < 8, 1e6, 1e10)),
        jnp.where(reach < 5, 100, 200 + bowl),
        jnp.maximum(reach, 9),
        jnp.where(x[0] > 5, jnp.nan, 50),
    ]
    floors = [
        (x[0] - 1) ** 2,
        (x[0] + x[1] - 1) ** 2,
        jnp.maximum(0, 1 - x.sum()),
        jnp.sum(jnp.round(x) ** 2),
        jnp.maximum(bowl, 2),
    ]
    return jnp.stack([*(jnp.where(reach < 0.3, bowl, p) for p in plateaus), *floors])[kind]


class RandomSearch:
    def init(self, key, bounds, max_evals):
        return key

    def ask(self, key):
        key, draw = jax.random.split(key)
        return jax.random.uniform(draw, (10, 2), minval=-10, maxval=10), key

    def tell(self, key, values):
        return key


@pytest.mark.parametrize(
    "algorithm",
    [
        DE,
        *(pytest.param(a, marks=pytest.mark.slow) for a in ("adaptive", "memetic", RandomSearch())),
    ],
)
def test_trials_settle_on_floors_and_not_on_plateaus(algorithm):
    def solve(kinds):
        with jax.enable_x64(False):
            result = jabc.minimize(landscape, BOX, algorithm, args=(kinds,), tol=1e-4, trials=16)
        return np.asarray(result.fun), np.asarray(result.status) == SETTLED

    fun, settled = solve(PLATEAUS)
    assert np.mean(settled & (fun > 1)) <= 0.03
    assert np.mean(fun < 1) >= 0.8
    fun, settled = solve(FLOORS)
    assert np.mean(fun < np.array([0, 0, 0, 0, 2])[:, None] + 0.01) >= 0.95
    assert settled.mean() >= (0.95 if algorithm is DE else 0.4)


def test_infeasible_values_are_no_slope_down_to_a_plateau_when_maximizing_under_jit():
    def solve(tol):
        options = {"constraints": lambda x: x[0] + 8, "trials": 4, "max_evals": 2000}
        return jabc.maximize(
            lambda x: jnp.where(x[0] > -8, -(x[0] + 8), 0), BOX, DE, tol=tol, **options
        )

    assert (jax.jit(solve)(1e-6).status == jabc.Status.COMPLETED).all()


@pytest.mark.slow
def test_a_host_goes_on_across_a_plateau_and_a_saved_run_remembers_it(tmp_path):
    def run():
        return jabc.Run(lambda x: 5.0, BOX, DE, host=True, tol=1e-6, max_evals=300)

    first = run()
    first.finish()
    first.save(tmp_path / "run")
    result = run().load(tmp_path / "run").extend(700).finish()
    assert (result.status, result.nfev) == (jabc.Status.COMPLETED, 1000)


@pytest.mark.slow
def test_one_best_option_settles_however_few_values_there_are():
    space = {"size": jabc.Choice([3, 1, 2]), "on": jabc.Integer(0, 1)}
    result = jabc.minimize(lambda p: p["size"] + p["on"], space, DE, tol=0, trials=8)
    assert (result.status == SETTLED).all()
    assert (result.fun == 1).all()


@pytest.mark.slow
def test_a_tour_settles_though_its_rotations_tie():
    cities = np.exp(2j * np.pi * np.arange(8) / 8)

    def length(order):
        path = jnp.asarray(cities)[order]
        return abs(path - jnp.roll(path, 1)).sum()

    result = jabc.minimize(length, jabc.Permutation(8), tol=1e-6, trials=8)
    assert (result.status == SETTLED).all()
    np.testing.assert_allclose(result.fun, 16 * np.sin(np.pi / 8))
