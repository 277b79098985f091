"""How a wide MemeticABC shares out its bees, and that its options still work."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jabc
from jabc.algorithms._memetic import hives

CENTRE = np.array([1.0, -2.0, 0.5, 3.0, -1.5, 2.5])
BOX = [(-5, 5)] * 6


def bowl(x):
    return ((x - CENTRE) ** 2).sum()


@pytest.mark.parametrize("count", [4, 200])
def test_each_group_yields_its_first_least_value_despite_ties_and_infinities(count):
    rng = np.random.default_rng(0)
    values, groups = rng.choice([-1.0, 0.0, 2.0, np.inf], count), rng.integers(0, count // 2, count)
    least, first = map(np.asarray, jax.jit(hives.least_in_each)(values, groups))
    for group in range(count):
        members = np.flatnonzero(groups == group)
        assert least[group] == values[members].min(initial=np.inf)
        assert least[group] == np.inf or first[group] == members[values[members].argmin()]


@pytest.mark.parametrize("sizes", [[1], [4], [4, 1], [4, 5, 6, 7, 8, 3]])
def test_bees_go_to_the_best_source_or_their_hives_best_or_their_own(sizes):
    count = sum(sizes)
    values = np.random.default_rng(0).normal(size=count)
    roles = np.tile((np.arange(840) + 0.5)[:, None] / 840, count)
    chosen = np.asarray(jax.jit(jax.vmap(hives.chosen_sources, (None, 0)))(values, roles))
    for full_size, hive in enumerate(np.split(np.arange(count), np.cumsum(sizes)[:-1]), 4):
        for bee in hive:
            shares = np.zeros(count)
            shares[values.argmin()] += 1 / 2
            shares[hive[values[hive].argmin()]] += 1 / 2 - 2 / full_size
            shares[bee] += 2 / full_size
            seen = np.bincount(chosen[:, bee], minlength=count) / len(roles)
            np.testing.assert_allclose(seen, shares, atol=2e-3)


def test_many_quick_descents_do_not_confirm_a_value_before_a_slow_one_beats_it():
    def fun(x):
        """A round bowl with a floor of 1, beside a long curved valley that leads down to 0."""
        valley = 1e3 * jnp.log1p(1e4 * (x[1] - (x[0] - 2) ** 2) ** 2 + (x[0] - 3) ** 2)
        return jnp.where(x[0] < 0, 1 + jnp.sum((x + 2) ** 2), valley)

    options = {"tol": 1e-8, "trials": 8, "max_evals": 128 * 400}
    result = jabc.minimize(fun, [(-5, 5)] * 2, jabc.MemeticABC(128), **options)
    np.testing.assert_allclose(result.fun, 0, atol=1e-6)


@pytest.mark.slow
def test_more_bees_take_fewer_steps():
    def rastrigin(x):
        return bowl(x) + 10 * jnp.sum(1 - jnp.cos(2 * np.pi * (x - CENTRE)))

    def steps(bees):
        options = {"target": 1e-6, "trials": 16, "max_evals": bees * 3000}
        return (
            np.median(jabc.minimize(rastrigin, BOX, jabc.MemeticABC(bees), **options).nfev) / bees
        )

    assert steps(4) > 2 * steps(32) > 3 * steps(256)


@pytest.mark.slow
@pytest.mark.parametrize(("bees", "host"), [(1, False), (40, True), (65_536, False)])
def test_settles_at_any_width(bees, host):
    options = {"tol": 1e-8, "host": host, "max_evals": bees * 2000}
    result = jabc.minimize(bowl, BOX, jabc.MemeticABC(bees), **options)
    assert result.status == jabc.Status.SETTLED
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("host", [False, True])
def test_a_wide_colony_descends_from_x0_and_moves_an_integer(host):
    @jax.jit
    def well(x):
        """Flat, but for a well around x0 that is narrow in all but the whole coordinate."""
        return jnp.where(abs(x - CENTRE)[1:].max() < 0.02, bowl(x), 100)

    x0 = np.array([4, *CENTRE[1:] + 0.01])
    options = {"x0": x0, "integrality": np.arange(6) == 0, "host": host, "max_evals": 40 * 700}
    result = jabc.minimize(well, BOX, jabc.MemeticABC(40), **options)
    np.testing.assert_allclose(result.x, CENTRE, atol=1e-5)
