"""AdaptiveABC as a whole: what it solves, and when each kind of bee works."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jabc

DIM = 10
BOX = [(-5.0, 5.0)] * DIM
ROTATION = stats.ortho_group.rvs(DIM, random_state=0)
OPTIMUM = np.random.default_rng(0).uniform(-4.9, 4.9, DIM)
ONES, EYE = np.ones(DIM), np.eye(DIM)


def landscape(x, optimum, matrix, ripple, slope):
    """One family for many tests, which then share a compiled program."""
    z = matrix @ (x - optimum)
    return jnp.sum(z**2 + ripple * jnp.sin(np.pi * z) ** 2) + slope @ (optimum - x)


def solve(max_evals, *, optimum=OPTIMUM, matrix=EYE, ripple=0.0, slope=0 * ONES, bounds=BOX):
    args = (optimum, matrix, ripple, slope)
    return jabc.minimize(
        landscape, bounds, algorithm="adaptive", args=args, max_evals=max_evals, trials=5
    )


def test_a_short_budget_solves_a_sphere():
    assert solve(2_000).fun.max() < 1e-9
    np.testing.assert_allclose(solve(4_000).x, np.tile(OPTIMUM, (5, 1)), rtol=0, atol=1e-12)


def test_it_learns_a_rotation_with_a_condition_number_of_a_million():
    assert solve(10_000, matrix=np.logspace(0, 3, DIM)[:, None] * ROTATION).fun.max() < 1e-12


def test_foragers_solve_a_separable_rastrigin():
    assert solve(40_000, ripple=20.0).fun.max() < 1e-12


def test_patient_swarms_see_through_a_rotated_rastrigin():
    # The mean is near 1.3, and near 1.9 without patience. Its standard error here is 0.07.
    args = (OPTIMUM, ROTATION, 20.0, 0 * ONES)
    assert jabc.minimize(landscape, BOX, "adaptive", args=args, trials=160).fun.mean() < 1.6


def test_an_optimum_pressed_against_bounds_is_reached():
    slope = np.resize([1.0, -1.0, 0.0], DIM)
    optimum = np.where(slope == 0, OPTIMUM, 5 * slope)
    result = solve(6_000, optimum=optimum, matrix=ROTATION, slope=slope)
    np.testing.assert_allclose(result.x, np.tile(optimum, (5, 1)), rtol=0, atol=1e-9)


def test_the_widths_and_place_of_the_box_do_not_matter():
    scale = np.logspace(-12, 12, DIM)
    bounds = (np.array(BOX) + 20) * scale[:, None]
    result = solve(2_000, optimum=(OPTIMUM + 20) * scale, matrix=np.diag(1 / scale), bounds=bounds)
    assert result.fun.max() < 1e-9


def test_a_vast_budget_does_not_put_off_the_later_swarms():
    args = (OPTIMUM, ROTATION, 20.0, 0 * ONES)
    result = jabc.minimize(
        landscape, BOX, algorithm="adaptive", args=args, max_evals=2e9, trials=5, target=2.5
    )
    assert result.nfev.max() < 200_000


def test_many_dimensions_need_no_matrix():
    weights = np.logspace(0, 6, 200)
    algorithm, bounds = jabc.AdaptiveABC(), [(-5.0, 5.0)] * 200
    state = jax.eval_shape(lambda: algorithm.init(0, bounds))
    assert max(leaf.size for leaf in jax.tree.leaves(state)) == 20 * 200
    result = jabc.minimize(
        lambda x: weights @ (x - 1) ** 2, bounds, algorithm=algorithm, max_evals=60_000
    )
    assert result.fun < 1e-6


def test_the_foragers_work_in_one_spell_after_the_first_flight():
    algorithm, budget = jabc.AdaptiveABC(), 20_000

    def step(state, _):
        x, state = algorithm.ask(state)
        moved = jnp.sum(x != state.population.foragers.sources, axis=1)
        values = jax.vmap(lambda x: landscape(x, OPTIMUM, ROTATION, 20.0, 0 * ONES))(x)
        return algorithm.tell(state, values), (state.population.flying, jnp.median(moved))

    start = algorithm.init(0, BOX, budget)
    end, (flying, moved) = jax.lax.scan(step, start, length=budget // 20)
    landing, launch = np.flatnonzero(np.diff(flying)) + 1
    assert flying[0]
    assert launch - landing == pytest.approx(0.75 * (len(flying) - launch), abs=2)
    assert np.all(moved[landing + 1 : launch] <= 1)
    assert np.all(moved[launch:] == DIM)
    assert end.population.flights > 3


@pytest.mark.parametrize(("sources", "dim", "rows"), [(None, 1, 8), (None, 50, 20), (64, 2, 64)])
def test_the_rows_in_a_step(sources, dim, rows):
    algorithm = jabc.AdaptiveABC(sources)
    asked = jax.eval_shape(lambda: algorithm.ask(algorithm.init(0, [(0, 1)] * dim))[0])
    assert asked.shape == (rows, dim)


@pytest.mark.parametrize(("sources", "cause"), [(2, "at least 4"), (7, "even"), (6.5, "whole")])
def test_a_bad_number_of_sources_is_refused(sources, cause):
    with pytest.raises(ValueError, match=cause):
        jabc.AdaptiveABC(sources)
