"""`least_squares` finds the global fit, stops by itself, and composes as `minimize` does."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jabc
import jabc.study
from jabc import Each, Status

T = np.linspace(0, 5, 30)
BOX = [(0, 10), (0, 5)]
NOISE = np.random.default_rng(0).normal(0, 0.05, (8, len(T)))
CURVES = 3 * np.exp(-np.linspace(0.3, 2, 8)[:, None] * T) + NOISE
slow = pytest.mark.slow


def decay(p, y):
    return p[0] * jnp.exp(-p[1] * T) - y


def reference(y, **options):
    tight = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}
    residuals = lambda p: (p[0] * np.exp(-p[1] * T) - y)[~np.isnan(y)]  # noqa: E731
    return optimize.least_squares(residuals, [3, 1], "3-point", **tight, **options)


def fit_each(curves, bounds=BOX, **options):
    return jabc.least_squares(decay, bounds, args=(Each(curves),), **options)


def test_each_fit_is_scipy_s_and_stops_by_itself():
    fits = fit_each(CURVES)
    np.testing.assert_allclose(fits.x, [reference(y).x for y in CURVES], rtol=1e-5)
    np.testing.assert_allclose(fits.fun, [2 * reference(y).cost for y in CURVES], rtol=1e-9)
    assert (fits.status == Status.SETTLED).all()
    assert fits.nfev.max() < 200


@pytest.mark.parametrize("unit", [2.0**-40, 2.0**40])
def test_the_data_s_units_change_nothing(unit):
    def fit(unit):
        bounds = np.array([(0, 10 * unit), (0, 5)])
        return fit_each(CURVES * unit, bounds)

    scaled, plain = fit(unit), fit(1)
    np.testing.assert_array_equal(scaled.nfev, plain.nfev)
    np.testing.assert_allclose(scaled.stderr / np.array([[unit, 1]]), plain.stderr)


def test_an_exact_fit_gets_all_its_digits():
    fits = fit_each(CURVES - NOISE)
    np.testing.assert_allclose(fits.x[:, 1], np.linspace(0.3, 2, 8), rtol=1e-13)
    assert fits.nfev.max() < 200


def test_a_spent_budget_is_no_success():
    fits = fit_each(CURVES, max_evals=4)
    assert (fits.status == Status.NOT_CONVERGED).all()
    assert not fits.success.any()


def test_terms_that_swap_confirm_each_other():
    def two(p, y):
        return p[0] * jnp.exp(-p[1] * T) + p[2] * jnp.exp(-p[3] * T) - y

    y = 3 * np.exp(-0.3 * T) + 4 * np.exp(-3 * T) + NOISE[0] / 10
    fits = jabc.least_squares(two, BOX * 2, args=(y,), trials=16)
    assert set(np.round(fits.x[:, 1], 0).tolist()) == {0, 3}
    np.testing.assert_allclose(fits.fun, fits.fun.min(), rtol=1e-8)
    assert np.median(fits.nfev) < 300


@slow
def test_foraging_finds_a_narrow_period():
    rng = np.random.default_rng(0)
    days = np.sort(rng.uniform(-400, 400, 50))
    y = 5 * np.sin(2 * np.pi * days / 3.71 + 1) + rng.normal(size=50)
    space = jabc.Real(1.1, 1000, log=True), jabc.Real(0, 20), jabc.Real(0, 2 * np.pi, periodic=True)
    wave = lambda p: p[1] * jnp.sin(2 * np.pi * days / p[0] + p[2]) - y  # noqa: E731
    fits = jabc.least_squares(wave, space, trials=32)
    assert np.mean(abs(fits.x[0] - 3.71) < 0.01) > 0.9


def test_every_start_gets_a_descent():
    def needle(p):  # Its least value lies in a valley that no random start would find.
        return jnp.array([p[0] / 100, 1 - jnp.exp(-((1e5 * (p[0] - 3)) ** 2))])

    fit = jabc.least_squares(needle, [(-9, 9)], x0=[[-1.0], [0], [1], [2], [5], [3.00002]])
    np.testing.assert_allclose(fit.x, [3], rtol=1e-6)


@slow
def test_a_descent_that_crawls_is_taken_to_its_end():
    def valley(p):
        return jnp.array([1e4 * (p[1] - p[0] ** 2), 1 - p[0], 0.1])

    fits = jabc.least_squares(valley, [(-9, 9), (-9, 90)], trials=8)
    np.testing.assert_allclose(fits.x, 1, rtol=1e-4)


def test_many_fits_have_a_history_only_if_asked():
    assert fit_each(CURVES).history.shape == (8, 0)
    assert jabc.least_squares(decay, BOX, args=(CURVES[0],)).history.shape == (100,)


@pytest.mark.parametrize(
    "loss", ["huber", *(pytest.param(n, marks=slow) for n in ("soft_l1", "cauchy", "arctan"))]
)
def test_a_robust_loss_is_scipy_s(loss):
    y = CURVES[3] + 4 * (np.arange(len(T)) % 9 == 4)
    fit = jabc.least_squares(decay, BOX, args=(y,), loss=loss, f_scale=0.1)
    theirs = reference(y, loss=loss, f_scale=0.1)
    np.testing.assert_allclose(fit.x, theirs.x, rtol=1e-4)
    np.testing.assert_allclose(fit.fun, 2 * theirs.cost, rtol=1e-8)
    covariance = np.linalg.inv(theirs.jac.T @ theirs.jac) * 2 * theirs.cost / (len(T) - 2)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-3)


def gappy():
    curves = CURVES.copy()
    curves[1, 3:9] = curves[2] = np.nan
    return curves


@pytest.mark.parametrize("transform", [lambda f: f, pytest.param(jax.jit, marks=slow)])
def test_gaps_are_left_out_and_a_problem_with_no_data_ends_at_once(transform):
    fits = transform(partial(fit_each, nan_policy="omit"))(gappy())
    np.testing.assert_allclose(fits.x[1], reference(gappy()[1]).x, rtol=1e-5)
    assert fits.dof[:2].tolist() == [28, 22]
    assert (fits.status[2], fits.nfev[2]) == (Status.NO_FINITE_VALUE, 1)
    assert np.isnan(fits.stderr[2]).all()
    assert fits.success.sum() == 7


def test_gaps_that_may_not_be_omitted_end_their_problem_or_are_refused():
    fits = fit_each(gappy())
    assert fits.success.tolist() == [True, False, False, *[True] * 5]
    assert fits.nfev[1:3].tolist() == [1, 1]
    with pytest.raises(ValueError, match=r"residual 3 of problem 1 is NaN.*omit"):
        fit_each(gappy(), nan_policy="raise")


@slow
def test_a_model_cannot_win_by_giving_nan():
    y = 2 * np.sqrt(T + 0.02) + NOISE[0] / 10
    y[20] = np.nan
    root = lambda p: p[0] * jnp.sqrt(T - p[1]) - y  # noqa: E731
    fits = jabc.least_squares(root, [(0, 5), (-0.04, 5)], nan_policy="omit", trials=4)
    assert (fits.dof == len(T) - 3).all()
    np.testing.assert_allclose(fits.x, [[2, -0.02]] * 4, atol=0.01)


@slow
def test_a_run_of_fits_is_saved_and_extended(tmp_path):
    def make():
        return jabc.Run(jabc.Residuals(decay, nan_policy="omit"), BOX, args=(Each(gappy()),))

    run = make()
    first = run.finish()
    run.save(tmp_path / "run")
    loaded = make().load(tmp_path / "run")
    jax.tree.map(np.testing.assert_array_equal, loaded.result, first)
    longer = loaded.extend(1000).finish()
    assert (longer.nfev > first.nfev).sum() == 7


def test_a_fit_has_the_derivative_of_the_closed_form_under_jit_and_vmap():
    design = np.vander(T, 2)

    def slope(y):
        return jabc.least_squares(lambda p: design @ p - y, [(-9, 9)] * 2).x[0]

    slopes = jax.jit(jax.vmap(jax.grad(slope)))(CURVES[:2])
    np.testing.assert_allclose(slopes, [np.linalg.pinv(design)[0]] * 2, atol=1e-9)


@slow
def test_error_bars_have_no_derivative():
    with pytest.raises(NotImplementedError, match="error bars"):
        jax.grad(lambda y: jabc.least_squares(decay, BOX, args=(y,)).stderr[0])(CURVES[0])


@pytest.mark.parametrize(
    "options",
    [
        {"algorithm": jabc.DE(10), "max_evals": 200, "polish": True},
        pytest.param({"polish": True, "x0": [3.0, 1.0]}, marks=slow),
        pytest.param({"algorithm": "memetic", "tol": 1e-10}, marks=slow),
        pytest.param({"constraints": lambda p, y: p[0] - 9}, marks=slow),
    ],
)
def test_other_ways_of_searching_give_the_same_fit_and_error_bars(options):
    fit, theirs = jabc.least_squares(decay, BOX, args=(CURVES[0],), **options), reference(CURVES[0])
    covariance = np.linalg.inv(theirs.jac.T @ theirs.jac) * 2 * theirs.cost / fit.dof
    assert fit.success
    np.testing.assert_allclose(fit.x, theirs.x, rtol=1e-5)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-4)


@slow
def test_residuals_with_only_a_reverse_rule():
    grown = jax.custom_vjp(jnp.exp)
    grown.defvjp(lambda x: (jnp.exp(x), jnp.exp(x)), lambda y, cotangent: (y * cotangent,))
    fit = jabc.least_squares(lambda p: p[0] * grown(-p[1] * T) - CURVES[0], BOX)
    np.testing.assert_allclose(fit.x, reference(CURVES[0]).x, rtol=1e-5)


@slow
def test_in_32_bit_mode():
    with jax.enable_x64(False):
        fits = fit_each(CURVES)
    assert fits.stderr.dtype == np.float32
    np.testing.assert_allclose(fits.x, [reference(y).x for y in CURVES], rtol=1e-3)
    assert fits.nfev.max() < 300


@slow
def test_it_lowers_for_a_gpu_with_no_callback():
    traced = jax.jit(lambda curves: fit_each(curves, nan_policy="omit").stderr).trace(CURVES)
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()


@slow
def test_a_study_searches_the_sum():
    problem = jabc.study.Problem(jabc.Residuals(decay), BOX, args=(CURVES[0],))
    options = {"trials": 2, "max_evals": 5000, "workers": 0, "progress": False}
    (cell,) = jabc.study.run(suite={"decay": problem}, algorithms="de", **options).cells
    np.testing.assert_allclose(cell.errors[:, -1], 2 * reference(CURVES[0]).cost)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "l1"}, "loss must be"),
        ({"f_scale": 0}, "above 0"),
        ({"nan_policy": "drop"}, "nan_policy must be"),
        ({"noisy": True}, "noisy"),
        ({"fun": lambda p: []}, "at least one residual"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jabc.least_squares(**{"fun": jnp.sin, "bounds": BOX} | options)
