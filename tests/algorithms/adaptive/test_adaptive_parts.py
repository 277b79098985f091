"""AdaptiveABC's parts, against plain NumPy, SciPy and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jabc
from jabc._space.space import as_space
from jabc.algorithms._adaptive import foragers
from jabc.algorithms._adaptive import swarm as swarming
from jabc.algorithms._adaptive.box_transform import BoxTransform
from jabc.algorithms._adaptive.design import Design
from jabc.algorithms._adaptive.field import Field, ForageMode


def transform_of(bounds, dtype=np.float64):
    return BoxTransform(jax.tree.map(jnp.asarray, as_space(np.array(bounds, dtype))), dtype)


def test_the_box_transform_is_linear_inside_and_a_parabola_at_each_bound():
    transform = transform_of([(-10, 30)])  # a unit of 20, with edges at -0.52 and 1.52
    y = np.array([-9, -1, -0.54, -0.52, -0.5, -0.48, 0, 1, 1.48, 1.5, 1.52, 1.54, 2, 9])
    x = [30, -0.8, -9.9, -10, -9.9, -9.6, 0, 20, 29.6, 29.9, 30, 29.9, 20.8, -10]
    np.testing.assert_allclose(transform.to_box(y[:, None])[:, 0], x, atol=1e-13)
    overshoot = [8.48, 0.48, 0.02, 0, 0, 0, 0, 0, 0, 0, 0, 0.02, 0.48, 7.48]
    np.testing.assert_allclose(transform.overshoot(y[:, None]), overshoot, atol=1e-13)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_box_transform_returns_to_the_same_point_in_any_box(dtype):
    huge = np.finfo(dtype).max / 8
    bounds = np.array([(-1, 1), (1e6, 1e6 + 1), (-1e-20, 0), (3, 3), (-huge, huge)], dtype)
    transform, u = transform_of(bounds, dtype), np.linspace(0, 1, 101, dtype=dtype)[:, None]
    x = (bounds[:, 0] + u * np.ptp(bounds, axis=1)).clip(*bounds.T)
    back = transform.to_box(jax.vmap(transform.from_box)(x))
    assert np.all(np.abs(back - x) <= 4 * np.finfo(dtype).eps * np.abs(bounds).max(axis=1))


def test_the_box_transform_keeps_the_digits_of_a_small_x_in_a_wide_box():
    transform = transform_of([(-1e9, 3e9)])
    back = transform.to_box(transform.from_box(jnp.array([1e-9]))[None])
    np.testing.assert_allclose(back, 1e-9, rtol=1e-15)


def test_a_fixed_coordinate_never_overshoots():
    assert transform_of([(-1, 1), (2, 2)]).overshoot(jnp.array([[0.0, 1e30]])) == 0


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
    swarm = swarming.Swarm.around(jnp.zeros(10), 1.0, Design())
    rate = swarming.rates(swarm, 10, jnp.array(4.0), Design())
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

    parts = map(jnp.asarray, (centre, shape if full else np.diag(shape), path))
    swarm = swarming.Swarm(*parts, None if full else jnp.zeros((2, dim)))
    bees = swarming.Bees(jnp.asarray(z), swarm.steps(jnp.asarray(z)))
    np.testing.assert_allclose(swarm.points(bees), centre + np.vstack([z, -z]) @ shape)
    learned = jax.jit(swarming.learn, static_argnums=4)(swarm, bees, rank, rate, Design())
    np.testing.assert_allclose(learned.centre, centre + 0.5 * mean @ shape)
    np.testing.assert_allclose(learned.path, new_path)
    # The mean length of a normal vector is a series in 1/D, cut after three terms.
    np.testing.assert_allclose(learned.shape, new_shape if full else np.diag(new_shape), 2e-4)


def field_and_tries(alone, count, depth, crossover=1.0):
    rng, state = np.random.default_rng(1), jabc.AdaptiveABC().init(0, [(-9, 9)] * 3)
    field = Field.of(jnp.zeros((count, 3)), depth, state.best_fun.dtype, Design())
    points = rng.uniform(-1, 1, field.points.shape)
    field = field._replace(
        points=jnp.asarray(points), values=jnp.asarray(points[:, 0]), crossover=crossover
    )
    mode = ForageMode(jnp.bool(alone), jnp.int32(depth), jnp.bool(False))
    u = jnp.asarray(rng.uniform(size=(len(foragers.Draws._fields), count)))
    return (
        field,
        mode,
        np.array(u),
        jax.jit(foragers.tries, static_argnums=3)(field, state, mode, Design(), foragers.Draws(*u)),
    )


def test_alone_a_try_changes_one_coordinate_by_the_gap_between_two_sources():
    field, _, u, (candidates, _) = field_and_tries(True, 40, 1)
    x = np.array(field.points[:40])
    expected = x.copy()
    for i, (partner, base, step, _, coordinate, *_) in enumerate(u.T):
        j = int(coordinate * 3)
        k = (i + 1 + int(partner * 39)) % 40
        a = (k + 1 + int(base * 39)) % 40
        expected[i, j] = x[a, j] + min(1, 4 * step - 1) * (x[i, j] - x[k, j])
    np.testing.assert_allclose(candidates, expected)


def test_together_tries_lean_toward_good_sources():
    *_, (candidates, tried) = field_and_tries(False, 4000, 2, crossover=2.0)
    # Values are the first coordinate, uniform in [-1, 1], so the best of k has mean -(k-1)/(k+1).
    weight, guide, plus = 0.48 + 0.25 * np.tanh(2.5), -7 / 9, -2 / 4
    np.testing.assert_allclose(candidates.mean(0), [weight * (guide + plus), 0, 0], atol=0.05)
    np.testing.assert_allclose(tried.crossed, 1, rtol=1e-6)


def test_a_find_replaces_the_oldest_one_and_a_worse_rival():
    field, mode, _, (candidates, _) = field_and_tries(False, 3, 2)
    # A win that beats its rival, a tie that does not, and a loss.
    tried = foragers.Tries(jnp.full(3, 5.0), jnp.ones(3), jnp.array([9, 7, 8]), jnp.full(3, 4.5))
    new = foragers.select(field, mode, Design(), tried, candidates, jnp.array([4.0, 5, 6]))
    expected = np.array(field.values)
    expected[[0, 9, 1]] = 4, 4, 5
    np.testing.assert_array_equal(new.values, expected)
    np.testing.assert_array_equal(new.points[np.array([0, 9, 1])], candidates[np.array([0, 0, 1])])
    assert new.turn.tolist() == [1, 1, 0]
    assert new.success == pytest.approx((0.5 + 1 / 3) / 2)
