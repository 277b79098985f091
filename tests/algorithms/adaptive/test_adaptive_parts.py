"""AdaptiveABC's parts, against plain NumPy, SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jabc
from jabc._core.space import as_space
from jabc.algorithms._adaptive import foragers as foraging
from jabc.algorithms._adaptive import swarm as swarming
from jabc.algorithms._adaptive.chart import Chart


def chart_of(bounds, dtype=np.float64):
    return Chart(jax.tree.map(jnp.asarray, as_space(np.array(bounds, dtype))), dtype)


def test_the_chart_is_linear_inside_and_a_parabola_at_each_bound():
    chart = chart_of([(-10, 30)])  # a unit of 20, with edges at -0.52 and 1.52
    y = np.array([-9, -1, -0.54, -0.52, -0.5, -0.48, 0, 1, 1.48, 1.5, 1.52, 1.54, 2, 9])
    x = [30, -0.8, -9.9, -10, -9.9, -9.6, 0, 20, 29.6, 29.9, 30, 29.9, 20.8, -10]
    np.testing.assert_allclose(jax.vmap(chart.to_box)(y[:, None])[:, 0], x, atol=1e-13)
    overshoot = [8.48, 0.48, 0.02, 0, 0, 0, 0, 0, 0, 0, 0, 0.02, 0.48, 7.48]
    np.testing.assert_allclose(jax.vmap(chart.overshoot)(y[:, None]), overshoot, atol=1e-13)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_chart_returns_to_the_same_point_in_any_box(dtype):
    huge = np.finfo(dtype).max / 8
    bounds = np.array([(-1, 1), (1e6, 1e6 + 1), (-1e-20, 0), (3, 3), (-huge, huge)], dtype)
    chart, u = chart_of(bounds, dtype), np.linspace(0, 1, 101, dtype=dtype)[:, None]
    x = (bounds[:, 0] + u * np.ptp(bounds, axis=1)).clip(*bounds.T)
    back = jax.vmap(lambda x: chart.to_box(chart.from_box(x)))(x)
    assert np.all(np.abs(back - x) <= 4 * np.finfo(dtype).eps * np.abs(bounds).max(axis=1))


def test_the_chart_keeps_the_digits_of_a_small_x_in_a_wide_box():
    chart = chart_of([(-1e9, 3e9)])
    np.testing.assert_allclose(chart.to_box(chart.from_box(jnp.array([1e-9]))), 1e-9, rtol=1e-15)


def test_a_fixed_coordinate_never_overshoots():
    assert chart_of([(-1, 1), (2, 2)]).overshoot(jnp.array([0.0, np.inf])) == 0


def test_normal_numbers_are_close_to_the_true_ones():
    u = (np.arange(100_000) + 0.5) / 100_000
    z = np.asarray(swarming.normal(jnp.asarray(u)))
    assert z.var() == pytest.approx(1, abs=1e-3)
    assert stats.kurtosis(z) == pytest.approx(0, abs=0.1)
    assert np.abs(stats.norm.cdf(z) - u).max() < 0.005


def test_ranks_equal_scipys():
    values = np.array([3, -1e308, np.inf, 3, 1e-300, 0, np.inf, 3, 1e308])
    ranks = swarming.ranks(jnp.asarray(values), np.float64)
    np.testing.assert_array_equal(ranks, stats.rankdata(values))


def test_a_patient_swarm_has_the_rates_of_a_large_population():
    swarm = swarming.Swarm.around(jnp.zeros(10), 1.0, full=True)
    rate = swarming.rates(swarm, 10, jnp.array(4.0))
    mu = 4 * 3.1673  # four times the effective mass of CMA-ES with ten samples
    path = (mu + 2) / (mu + 15)
    damping = 1 + path + 2 * (np.sqrt((mu - 1) / 11) - 1)
    generation = 4 * np.array([rate.centre, rate.path, rate.size, rate.rank_one])
    np.testing.assert_allclose(generation, [1, path, path / damping, 2 / (11.3**2 + mu)], 1e-4)


@pytest.mark.parametrize("full", [True, False])
def test_learning_equals_a_loop_over_the_bees(full):
    rng = np.random.default_rng(0)
    count, dim = 8, 5
    shape = rng.normal(size=(dim, dim)) if full else np.diag(rng.uniform(1, 2, dim))
    centre, path, z = rng.normal(size=dim), rng.normal(size=dim), rng.normal(size=(4, dim))
    rank = rng.permutation(count) + 1.0
    rate = swarming.Rates(centre=0.5, path=0.3, size=0.2, rank_one=0.05, rank_mu=0.1, diagonal=0.07)

    merits = np.log(4.5 / rank)
    weights = merits / np.where(merits > 0, merits[merits > 0].sum(), -merits[merits < 0].sum())
    mean, scatter = np.zeros(dim), np.zeros((dim, dim))
    for weight, bee in zip(weights, [*z, *-z], strict=True):
        mean += max(weight, 0) * bee
        scale = 1 if weight > 0 else dim / (bee @ bee)
        scatter += weight * (scale * np.outer(bee, bee) - np.eye(dim))
    new_path = 0.7 * path + np.sqrt(0.3 * 1.7 / np.sum(weights[weights > 0] ** 2)) * mean
    size = np.exp(0.2 * (np.linalg.norm(new_path) / stats.chi(dim).mean() - 1))
    turn = 0.05 * (np.outer(new_path, new_path) - np.eye(dim)) + 0.1 * scatter
    stretch = np.diag(np.exp(0.07 / 2 * np.diag(scatter)))
    new_shape = size * stretch @ (np.eye(dim) + full * turn / 2) @ shape

    swarm = swarming.Swarm(*map(jnp.asarray, (centre, shape if full else np.diag(shape), path)))
    bees = swarming.Bees(jnp.asarray(z), swarm.steps(jnp.asarray(z)), jnp.array([1.0, -1.0]))
    np.testing.assert_allclose(swarm.points(bees), centre + np.vstack([z, -z]) @ shape)
    learned = jax.jit(swarming.learn)(swarm, bees, rank, rate)
    np.testing.assert_allclose(learned.centre, centre + 0.5 * mean @ shape)
    np.testing.assert_allclose(learned.path, new_path)
    # The mean length of a normal vector is a series in 1/D, cut after three terms.
    np.testing.assert_allclose(learned.shape, new_shape if full else np.diag(new_shape), 2e-4)


def test_each_try_changes_one_coordinate_by_the_gap_between_two_sources():
    rng = np.random.default_rng(1)
    count, dim = 40, 3
    x, scouted = rng.uniform(-1, 1, (2, count, dim))
    u, values = rng.uniform(size=(4, count)), np.where(np.arange(count) % 8 == 7, np.inf, 1.0)
    expected = x.copy()
    for i, (coordinate, partner, base, step) in enumerate(u.T):
        j = int(coordinate * dim)
        k = (i + 1 + int(partner * (count - 1))) % count
        a = (k + 1 + int(base * (count - 1))) % count
        phi = 1 if step > 0.5 else 4 * step - 1
        expected[i, j] = np.clip(x[a, j] + phi * (x[i, j] - x[k, j]), -1, 1)
    expected[np.isinf(values)] = scouted[np.isinf(values)]

    state = jabc.AdaptiveABC().init(0, [(-1, 1)] * dim)
    foragers = foraging.Foragers(x, values, np.zeros(count, np.int32))
    np.testing.assert_allclose(jax.jit(foraging.tries)(foragers, state, u, scouted), expected)


def test_selection_keeps_wins_and_ties_and_abandons_at_the_limit():
    # A win at the limit's door, a tie, a loss, a loss at the limit, and a scout's find.
    old = np.array([2.0, 2, 2, 2, np.inf])
    foragers = foraging.Foragers(np.zeros((5, 1)), old, np.array([9, 3, 3, 9, 10]))
    new = foraging.select(foragers, np.ones((5, 1)), np.array([1.0, 2, 3, 3, 7]), limit=10)
    np.testing.assert_array_equal(new.sources[:, 0], [1, 1, 0, 0, 1])
    np.testing.assert_array_equal(new.values, [1, 2, 2, np.inf, 7])
    np.testing.assert_array_equal(new.failures, [0, 4, 4, 10, 0])
