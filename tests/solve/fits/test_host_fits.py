"""Fits of plain Python functions take differences, and a journal keeps their residuals."""

import pickle
from multiprocessing.pool import ThreadPool

import jax
import numpy as np
import pytest
from scipy import optimize

import jabc
from jabc import Each, Real, Simulator, Status

T = np.linspace(0, 5, 30)
BOX = [(0, 10), (0, 5)]
NOISE = np.random.default_rng(0).normal(0, 0.05, (3, len(T)))
CURVES = 3 * np.exp(-np.array([[0.4], [0.8], [2]]) * T) + NOISE
slow = pytest.mark.slow


def decay(p, y):
    return p[..., :1] * np.exp(-p[..., 1:] * T) - y


def counted(calls):
    def residuals(p, y):
        calls.append(p.copy())
        return decay(p, y)

    return residuals


def assert_is_scipy_s(fit, y, **options):
    tight = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}
    present = ~np.isnan(y)
    theirs = optimize.least_squares(lambda p: decay(p, y)[present], [3, 1], **tight, **options)
    covariance = np.linalg.inv(theirs.jac.T @ theirs.jac) * 2 * theirs.cost / (present.sum() - 2)
    np.testing.assert_allclose(fit.x, theirs.x, rtol=1e-4)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-3)
    assert (fit.status, fit.dof) == (Status.SETTLED, present.sum() - 2)


def row(fits, i):
    return jax.tree.map(lambda array: np.asarray(array)[i], fits)


def test_a_host_fit_is_scipy_s_and_counts_every_call():
    calls = []
    fit = jabc.least_squares(counted(calls), BOX, args=(CURVES[0],), host=True, x0=[1.0, 1.0])
    assert_is_scipy_s(fit, CURVES[0])
    assert len(calls) == fit.nfev < 200
    assert calls[0].tolist() == [1, 1]


def test_a_robust_loss():
    y = CURVES[1] + 4 * (np.arange(len(T)) % 9 == 4)
    options = {"loss": "soft_l1", "f_scale": 0.1}
    assert_is_scipy_s(jabc.least_squares(decay, BOX, args=(y,), host=True, **options), y, **options)


@pytest.mark.parametrize("host", [True, "batch"])
def test_many_problems_with_gaps(host):
    curves = CURVES.copy()
    curves[1, 3:9] = curves[2] = np.nan
    fits = jabc.least_squares(decay, BOX, args=(Each(curves),), host=host, nan_policy="omit")
    for i in (0, 1):
        assert_is_scipy_s(row(fits, i), curves[i])
    assert (fits.status[2], fits.nfev[2]) == (Status.NO_FINITE_VALUE, 3)
    assert np.isnan(fits.stderr[2]).all()


def test_gaps_that_may_not_be_omitted():
    y = np.where(T > 4, np.nan, CURVES[0])
    assert jabc.least_squares(decay, BOX, args=(y,), host=True).nfev == 3
    with pytest.raises(ValueError, match="residual 24 is NaN"):
        jabc.least_squares(decay, BOX, args=(y,), host=True, nan_policy="raise")


@slow
def test_fixed_log_periodic_and_undetermined_parameters():
    def wave(t, height, phase, rate):
        return height * np.exp(-rate * t) * np.cos(2 * t + phase)

    y = wave(T, 2, 0.001, 0.3) + NOISE[0]
    space = {
        "a": Real(1, 5),
        "b": Real(0.1, 5),
        "fixed": Real(1, 1),
        "phase": Real(0, 2 * np.pi, periodic=True),
        "rate": Real(1e-4, 10, log=True),
    }

    def residuals(p):
        return wave(T, p["a"] * p["b"] * p["fixed"], p["phase"], p["rate"]) - y

    fit = jabc.least_squares(residuals, space, host=True, absolute_sigma=True)
    _, covariance = optimize.curve_fit(wave, T, y, (2, 0, 0.3), absolute_sigma=True)
    expected = [np.inf, np.inf, 0, *np.diag(covariance)[1:] ** 0.5]
    np.testing.assert_allclose(jax.tree.leaves(fit.stderr), expected, rtol=1e-3)


@slow
def test_under_jit_and_vmap():
    def fit(y, **options):
        return jabc.least_squares(decay, BOX, args=(y,), host=True, **options)

    fits = jax.jit(jax.vmap(fit))(CURVES)
    for i, y in enumerate(CURVES):
        assert_is_scipy_s(row(fits, i), y)
    with pytest.raises(ValueError, match="nan_policy needs Python"):
        jax.jit(lambda y: fit(y, nan_policy="omit"))(CURVES[0])


@slow
def test_in_32_bit_mode_with_trials_and_a_pool():
    with jax.enable_x64(False), ThreadPool(2) as pool:
        fits = jabc.least_squares(decay, BOX, args=(CURVES[0],), host=True, trials=3, workers=pool)
    assert_is_scipy_s(row(fits, 2), CURVES[0])


@slow
def test_another_algorithm_searches_the_sum():
    fit = jabc.least_squares(decay, BOX, "de", args=(CURVES[0],), host=True, max_evals=3000)
    np.testing.assert_allclose(fit.fun, np.sum(decay(np.asarray(fit.x), CURVES[0]) ** 2))
    np.testing.assert_allclose(fit.x, [3, 0.4], rtol=0.03)
    assert fit.stderr is None


def test_a_run_that_is_cut_within_a_stencil_goes_on_after_loading(tmp_path):
    def fragile(p, y):
        if len(calls) == crash_at:
            raise KeyboardInterrupt
        return counted(calls)(p, y)

    def make():
        return jabc.Run(jabc.Residuals(fragile), BOX, args=(CURVES[0],), host=True)

    calls, crash_at, run = [], 14, make()
    with pytest.raises(KeyboardInterrupt):
        run.finish()
    crash_at = None
    run.save(tmp_path / "run")
    for other in (make().load(tmp_path / "run"), run):
        jax.tree.map(np.testing.assert_array_equal, other.finish(), make().finish())


def journalled(path, calls, y=CURVES[0], **options):
    model = Simulator(counted(calls), journal=path)
    return jabc.least_squares(model, BOX, args=(y,), **options), model


@pytest.mark.parametrize("gaps", [False, True])
def test_a_journal_replays_a_fit(tmp_path, gaps):
    y, first, second = np.where(gaps & (T > 4), np.nan, CURVES[0]), [], []
    options = {"y": y, "nan_policy": "omit" if gaps else None}
    fit, model = journalled(tmp_path / "calls.csv", first, **options)
    assert_is_scipy_s(fit, y)
    squares = np.nansum(decay(model.evaluations.x, y) ** 2, 1)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(model.evaluations)).fun, squares)
    again, _ = journalled(tmp_path / "calls.csv", second, **options)
    jax.tree.map(np.testing.assert_array_equal, again, fit)
    assert len(second) == 1  # This call checks that the function is the same.


@pytest.mark.parametrize("kept", [0, 0.013, 0.5])
def test_calls_whose_residuals_are_lost_are_made_again(tmp_path, kept):
    path, first, second, third = tmp_path / "calls.csv", [], [], []
    fit, _ = journalled(path, first)
    beside = tmp_path / "calls.csv.residuals"
    data = beside.read_bytes()
    beside.write_bytes(data[: int(kept * len(data))])
    for calls in (second, third):
        jax.tree.map(np.testing.assert_array_equal, journalled(path, calls)[0], fit)
    assert len(second) == pytest.approx((1 - kept) * len(first), abs=3)
    assert len(third) == 1


def test_a_simulator_may_fail():
    def fragile(p, y):
        if p[1] > 2:
            raise RuntimeError("too stiff")
        return decay(p, y)

    model = Simulator(fragile, max_failures=100)
    assert_is_scipy_s(jabc.least_squares(model, BOX, args=(CURVES[0],)), CURVES[0])
    assert "RuntimeError: too stiff" in model.evaluations.error


@pytest.mark.parametrize(
    ("residuals", "host", "message"),
    [
        (lambda p: np.ones(3 + (p[0] > 5)) * p[0], True, "same number at every point"),
        (lambda p: np.ones(7), "batch", "an axis of the 3 rows"),
        (lambda p: "bad", True, "must be numbers"),
    ],
)
def test_bad_residuals_are_refused(residuals, host, message):
    with pytest.raises(ValueError, match=message):
        jabc.least_squares(residuals, BOX, host=host, x0=[[1.0, 1], [9, 1]])
