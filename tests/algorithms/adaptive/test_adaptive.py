"""AdaptiveABC as a whole: what it solves, and when each kind of bee works."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jabc
from jabc.algorithms._adaptive.design import Design

DIM = 10
BOX = [(-5.0, 5.0)] * DIM
ROTATION = stats.ortho_group.rvs(DIM, random_state=0)
OPTIMUM = np.random.default_rng(0).uniform(-4.9, 4.9, DIM)
ONES, EYE = np.ones(DIM), np.eye(DIM)


def landscape(x, optimum, matrix, ripple, slope):
    """One family for many tests, which then share a compiled program."""
    z = matrix @ (x - optimum)
    return jnp.sum(z**2 + ripple * jnp.sin(np.pi * z) ** 2) + slope @ (optimum - x)


def solve(
    max_evals, *, optimum=OPTIMUM, matrix=EYE, ripple=0.0, slope=0 * ONES, bounds=BOX, trials=5
):
    args = (optimum, matrix, ripple, slope)
    return jabc.minimize(
        landscape, bounds, algorithm="adaptive", args=args, max_evals=max_evals, trials=trials
    )


@pytest.mark.slow
def test_a_short_budget_solves_a_sphere():
    assert solve(2_000).fun.max() < 1e-9
    np.testing.assert_allclose(solve(4_000).x, np.tile(OPTIMUM, (5, 1)), rtol=0, atol=1e-12)


def test_it_learns_a_rotation_with_a_condition_number_of_a_million():
    # About 98% of trials succeed, here and in the next test.
    result = solve(10_000, matrix=np.logspace(0, 3, DIM)[:, None] * ROTATION, trials=28)
    assert (result.fun < 1e-12).sum() >= 25


def test_foragers_solve_a_separable_rastrigin():
    assert (solve(40_000, ripple=20.0, trials=28).fun < 1e-12).sum() >= 25


def test_it_sees_through_a_rotated_rastrigin():
    # One local optimum away from the best is an error of 1, and a lone swarm ends near 10.
    assert solve(100_000, matrix=ROTATION, ripple=20.0).fun.mean() < 2.5


class WithoutHops(jabc.AdaptiveABC):
    _design = Design(least_hop=np.inf)


@pytest.mark.slow
def test_hops_carry_swarms_along_a_thin_curved_valley():
    def valley(x):
        return 1e12 * (x[1] - jnp.sin(x[0])) ** 2 + (x[0] - 2) ** 2

    def arrivals(algorithm):
        result = jabc.minimize(valley, [(-5, 5)] * 2, algorithm, trials=64)
        return np.sum(abs(result.x[:, 0] - 2) < 0.01)

    # About 49 trials arrive with hops and 6 without. Each bound is over four standard deviations
    # away from that.
    assert arrivals(jabc.AdaptiveABC()) >= 32
    assert arrivals(WithoutHops()) <= 20


def test_shifting_the_problem_changes_nothing():
    here = solve(600, matrix=ROTATION, ripple=1.0)
    there = solve(600, matrix=ROTATION, ripple=1.0, optimum=OPTIMUM + 64, bounds=np.add(BOX, 64))
    np.testing.assert_allclose(there.x - 64, here.x, atol=1e-9)


@pytest.mark.parametrize(("width", "ripple", "off"), [(1e9, 0.0, 1.0), (50, 1e4, 0.02)])
def test_a_start_is_used_at_whatever_scale_suits(width, ripple, off):
    args, bounds = (OPTIMUM, ROTATION, ripple, 0 * ONES), [(-width, width)] * DIM
    result = jabc.minimize(landscape, bounds, args=args, x0=OPTIMUM + off, max_evals=3000, trials=5)
    assert result.fun.max() < 1e-6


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


@pytest.mark.slow
def test_many_dimensions_need_no_matrix():
    for dim in (200, 2000, 20_000):
        state = jax.eval_shape(
            lambda dim=dim: jabc.AdaptiveABC().init(0, jabc.Box(0, np.ones(dim)))
        )
        assert max(leaf.size for leaf in jax.tree.leaves(state)) <= max(2**18, 40 * dim)

    def fun(x, weights, axis):
        across = x - 1 - axis * (axis @ (x - 1))
        return weights @ across**2 + (axis @ (x - 1)) ** 2

    axis = np.random.default_rng(0).normal(size=200)
    scaled, rotated = (
        (np.logspace(0, 6, 200), 0 * axis),
        (np.full(200, 1e6), axis / np.linalg.norm(axis)),
    )
    for args in (scaled, rotated):
        result = jabc.minimize(fun, [(-5.0, 5.0)] * 200, args=args, max_evals=200_000, trials=8)
        assert np.sum(result.fun < 1e-6) >= 7


@pytest.mark.slow
def test_several_slow_directions_are_learned_without_a_matrix():
    def fun(x, axes):
        along = axes @ (x - 1)
        return 1e6 * jnp.sum((x - 1 - along @ axes) ** 2) + along @ along

    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(200, 3)))[0].T
    options = {"max_evals": 120_000, "trials": 4, "target": 1e-6}
    assert jabc.minimize(fun, [(-5.0, 5.0)] * 200, args=(axes,), **options).fun.max() <= 1e-6


@jax.jit
def stages_and_moves(matrix, ripple):
    algorithm = jabc.AdaptiveABC()

    def step(state, _):
        x, state = algorithm.ask(state)
        moved = jnp.sum(x != state.population.field.points[:20], axis=1)
        values = jax.vmap(lambda x: landscape(x, OPTIMUM, matrix, ripple, 0 * ONES))(x)
        return algorithm.tell(state, values), (state.population.schedule.stage, jnp.median(moved))

    return jax.lax.scan(step, algorithm.init(0, BOX, 60_000), length=3000)[1]


@pytest.mark.parametrize(
    ("matrix", "ripple", "share"),
    [(ROTATION, 20.0, 0.12), (np.logspace(0, 6, DIM)[:, None] * ROTATION, 0.0, 0.9)],
    ids=["a quick first swarm", "a slow one"],
)
def test_the_stages_take_their_turns(matrix, ripple, share):
    stages, moved = stages_and_moves(matrix, ripple)
    first, alone, together = np.bincount(stages)[:3]
    assert (np.diff(stages) >= 0).all()
    assert together == pytest.approx(share * (3000 - first - alone), abs=2)
    assert np.all(moved[first + 1 : first + alone] <= 1)
    assert np.all(moved[1:first] == DIM)
    if ripple:  # Without one, a last swarm can sit on the very point that the foragers found.
        assert np.all(moved[first + alone + together :] == DIM)
    assert stages[-1] > 3


@pytest.mark.parametrize(("sources", "dim", "rows"), [(None, 1, 8), (None, 50, 20), (64, 2, 64)])
def test_the_rows_in_a_step(sources, dim, rows):
    algorithm = jabc.AdaptiveABC(sources)
    asked = jax.eval_shape(lambda: algorithm.ask(algorithm.init(0, [(0, 1)] * dim))[0])
    assert asked.shape == (rows, dim)


@pytest.mark.parametrize(("sources", "cause"), [(2, "at least 4"), (7, "even"), (6.5, "whole")])
def test_a_bad_number_of_sources_is_refused(sources, cause):
    with pytest.raises(ValueError, match=cause):
        jabc.AdaptiveABC(sources)
