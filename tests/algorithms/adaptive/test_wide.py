"""AdaptiveABC with wide steps: the steps that it takes, and how it meets the other features."""

import math
import re
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jabc
from jabc.algorithms._adaptive import swarm
from jabc.algorithms._adaptive.design import Design
from jabc.algorithms._adaptive.wide import quadratic
from jabc.algorithms._adaptive.wide.colony import WideColony
from jabc.algorithms._adaptive.wide.patch import Patch

DIM, WIDTH = 8, 512
WIDE = jabc.AdaptiveABC(sources=WIDTH)
BOX = [(-5.0, 5.0)] * DIM
ROTATION = stats.ortho_group.rvs(DIM, random_state=0)
OPTIMUM = np.random.default_rng(0).uniform(-4, 4, DIM)
EYE = np.eye(DIM)


def landscape(x, optimum=OPTIMUM, matrix=EYE, ripple=0.0):
    """One family for many tests, which then share a compiled program."""
    z = matrix @ (x - optimum)
    return jnp.sum(z**2 + ripple * jnp.sin(np.pi * z) ** 2)


def solve(steps, *, optimum=OPTIMUM, matrix=EYE, ripple=0.0, bounds=BOX, **options):
    options = {"args": (optimum, matrix, ripple), "max_evals": steps * WIDTH, "trials": 8} | options
    return jabc.minimize(landscape, bounds, WIDE, **options)


def fit(fun, dim, count):
    u = np.random.default_rng(0).uniform(size=count)
    z = np.asarray(jax.jit(quadratic.samples, static_argnums=1)(u, dim))
    ahead, behind = (np.array([fun(row) for row in rows]) for rows in (z, -z))
    return jax.jit(quadratic.fitted)(z, ahead, behind, fun(np.zeros(dim)))


@pytest.mark.parametrize("dim", [pytest.param(1, marks=pytest.mark.slow), 7])
def test_the_fit_is_exact_for_a_quadratic(dim):
    rng = np.random.default_rng(dim)
    slope, root = rng.normal(size=dim), rng.normal(size=(dim, dim))
    model = fit(lambda z: 3 + slope @ z + z @ (root + root.T) @ z / 2, dim, 50)
    np.testing.assert_allclose(model.slope, slope, atol=1e-12)
    np.testing.assert_allclose(model.curvature, root + root.T, atol=1e-12)
    assert model.misfit < 1e-12


@pytest.mark.slow
def test_the_misfit_shows_noise_and_the_planes_that_were_left_out():
    rng = np.random.default_rng(0)
    assert 0.5 < fit(lambda z: z @ z + rng.normal(), 7, 2000).misfit < 5
    assert fit(lambda z: z @ z, 12, 40).misfit < 1e-12
    assert fit(lambda z: z.sum() ** 2, 12, 40).misfit > 1


def test_many_values_get_scipy_s_ranks():
    values = np.random.default_rng(0).integers(0, 200, 600).astype(float)
    values[::50] = np.inf
    np.testing.assert_array_equal(
        jax.jit(swarm.ranks, static_argnums=1)(values, float), stats.rankdata(values)
    )


def test_every_width_leaves_the_foragers_some_bees_and_each_swarm_a_sample_for_each_axis():
    for dim in (1, 2, 3, 10, 16, 17, 40, 100):
        for bees in (100, 102, 6 * dim, 256, 1000, 4096, 65_536):
            if Design().is_wide(dim, bees):
                colony = WideColony(bees, dim, Design())
                assert bees / 8 <= colony.foragers <= bees / 5
                assert dim <= len(quadratic._stencil(dim, colony.pairs).z) < colony.pairs


def test_a_condition_number_of_a_million_takes_a_few_steps():
    # pycma needs about 50 at this width.
    assert solve(16, matrix=np.logspace(0, 3, DIM)[:, None] * ROTATION).fun.max() < 1e-8


@pytest.mark.slow
def test_foragers_solve_schwefel_s_function_whose_best_basin_no_swarm_can_see():
    def schwefel(x):
        return jnp.sum(418.9828872724338 - x * jnp.sin(jnp.sqrt(abs(x))))

    result = jabc.minimize(schwefel, [(-500, 500)] * 20, WIDE, max_evals=400 * WIDTH, trials=4)
    assert result.fun.max() < 1  # The next best minimum is 118 higher.


def test_foragers_keep_the_best_change_of_each_coordinate_unless_the_last_did_not_add_up():
    tried = np.array([[0, 0, 0], [1, 0, 0], [2, 0, 0], [0, 3, 0], [0, 0, 4], [0, 5, 0]], float)
    values, state = np.array([10, 9, 8, 7, 11, 9.5]), SimpleNamespace(best=np.full(3, 6.0))
    after = jax.jit(lambda to_beat: Patch(tried[0], to_beat).after(state, tried, values).source)
    assert after(12.0).tolist() == [2, 3, 0]
    assert after(9.0).tolist() == [6, 6, 6]


def test_patient_swarms_see_through_a_rotated_rastrigin():
    # One local optimum away from the best is an error of 1.
    assert solve(300, matrix=ROTATION, ripple=20.0).fun.mean() < 1


@pytest.mark.slow
def test_an_optimum_beyond_the_box_and_a_fixed_coordinate():
    result = solve(30, optimum=3 * OPTIMUM, bounds=[(1, 1), *BOX[1:]])
    expected = np.r_[1, np.clip(3 * OPTIMUM[1:], -5, 5)]
    np.testing.assert_allclose(result.x, np.tile(expected, (8, 1)), atol=1e-6)


@pytest.mark.slow
def test_tol_settles_each_problem_on_its_answer():
    optima = np.stack([OPTIMUM, -OPTIMUM])
    result = solve(200, optimum=jabc.Each(optima), trials=None, tol=1e-8)
    assert np.all(result.status == jabc.Status.SETTLED)
    np.testing.assert_allclose(result.x, optima, atol=1e-6)


@pytest.mark.slow
def test_tol_does_not_settle_on_a_local_minimum():
    result = solve(300, matrix=ROTATION, ripple=20.0, tol=1e-8)
    assert not np.any((result.status == jabc.Status.SETTLED) & (result.fun > 1e-6))


@pytest.mark.slow
@pytest.mark.parametrize("others", [0, 700])
def test_it_homes_on_a_start_in_a_tiny_basin(others):
    def needle(x):
        return jnp.minimum(1 + landscape(x, -OPTIMUM), 1e8 * landscape(x))

    x0 = np.vstack([np.random.default_rng(0).uniform(-5, 5, (others, DIM)), OPTIMUM + 1e-5])
    result = jabc.minimize(needle, BOX, WIDE, x0=x0, max_evals=30 * WIDTH, trials=4)
    assert result.fun.max() < 1e-12


@pytest.mark.slow
def test_it_follows_a_slanted_constraint():
    normal = ROTATION[0]
    result = solve(200, constraints=lambda x, *_: 2 - normal @ (x - OPTIMUM))
    np.testing.assert_allclose(result.fun, 4, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("noisy", [True, "shared"])
def test_it_averages_noise_away(noisy):
    def fun(x, key):
        return landscape(x) + jax.random.normal(key)

    result = jabc.minimize(fun, BOX, WIDE, noisy=noisy, max_evals=200 * WIDTH, trials=4)
    assert jax.vmap(landscape)(result.x).max() < 0.05


@pytest.mark.slow
def test_parameters_of_every_kind():
    bounds = {
        "rate": jabc.Real(1e-6, 1, log=True),
        "layers": jabc.Integer(1, 40),
        "cost": jabc.Choice([4.0, 0.0, 7.0, 2.0]),
    }

    def fun(p):
        return jnp.log(p["rate"] / 1e-3) ** 2 + (p["layers"] - 7) ** 2 + p["cost"]

    assert jabc.minimize(fun, bounds, WIDE, max_evals=60 * WIDTH, trials=4).fun.max() < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-25, 1e35])
def test_32_bit_mode_with_extreme_values_and_nans(scale):
    def fun(x):
        return scale * landscape(x) + 0 * jnp.sqrt(x[0] - OPTIMUM[0] + 0.5)

    with jax.enable_x64(False):
        result = jabc.minimize(fun, BOX, WIDE, max_evals=40 * WIDTH, trials=4)
    np.testing.assert_allclose(result.x, np.tile(OPTIMUM, (4, 1)), atol=1e-4)


@pytest.mark.slow
def test_a_host_gets_only_points_in_the_box_whatever_it_returns():
    rng = np.random.default_rng(0)

    def fun(rows):
        assert np.all(abs(rows) <= 5)
        return rng.choice([np.nan, np.inf, -1e308, 1e308, 0], len(rows))

    result = jabc.minimize(fun, BOX, WIDE, host="batch", max_evals=100 * WIDTH)
    assert result.fun == -1e308


@pytest.mark.slow
def test_the_answer_has_a_derivative_under_jit():
    def answer(optimum):
        return jabc.minimize(landscape, BOX, WIDE, args=(optimum,), max_evals=20 * WIDTH).x

    np.testing.assert_allclose(jax.jit(jax.jacobian(answer))(OPTIMUM), EYE, atol=1e-9)


@pytest.mark.slow
def test_a_short_run_that_is_saved_and_extended_is_the_start_of_a_long_one(tmp_path):
    def run(steps):
        args = OPTIMUM, ROTATION, 20.0
        return jabc.Run(landscape, BOX, WIDE, args=args, max_evals=steps * WIDTH)

    short = run(10)
    short.finish()
    short.save(tmp_path / "run")
    extended = run(10).load(tmp_path / "run").extend(20 * WIDTH)
    np.testing.assert_array_equal(extended.finish().x, run(30).finish().x)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sources", "dim", "steps"),
    [(4, 2, 300), (98, 30, 150), (100, 1, 10), (4096, 30, 12), (65_536, 10, 10), (512, 120, 250)],
)
def test_any_width_solves_a_sphere_within_a_budget_of_few_steps(sources, dim, steps):
    options = {"max_evals": sources * steps, "target": 1e-8, "trials": 2}
    algorithm, bounds = jabc.AdaptiveABC(sources), [(-100, 100)] * dim
    result = jabc.minimize(lambda x: jnp.sum((x - 7) ** 2), bounds, algorithm, **options)
    assert result.success.all()


@pytest.mark.parametrize("dim", [30, pytest.param(2000, marks=pytest.mark.slow)])
def test_no_array_of_a_step_is_quadratic_in_the_width_or_in_many_dimensions(dim):
    algorithm = jabc.AdaptiveABC(sources=1024)

    def step(values):
        return algorithm.tell(algorithm.ask(algorithm.init(0, [(0, 1)] * dim))[1], values)

    text = jax.jit(step).trace(np.zeros(1024)).lower(lowering_platforms=("cuda",)).as_text()
    shapes = re.findall(r"tensor<([\dx]+)x\w+>", text)
    assert max(math.prod(map(int, shape.split("x"))) for shape in shapes) <= 2 * 1024 * dim
    assert "callback" not in text
