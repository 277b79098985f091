"""`minima` lists the true local minima, once each, and composes as the rest of a solve does."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import jabc
from jabc import Each, Minima, Real, Status

slow = pytest.mark.slow
BOX = [(-5, 5)] * 2
BOTH = pytest.mark.parametrize("algorithm", ["adaptive", pytest.param("memetic", marks=slow)])


def tilted(x, tilt=0.5):
    """Himmelblau's function, whose four minima the tilt sets apart."""
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2 + tilt * (x[0] + 0.4 * x[1])


def true_minima(tilt=0.5):
    starts = [(3, 2), (-2.8, 3.1), (-3.8, -3.3), (3.6, -1.8)]
    found = [optimize.minimize(tilted, x, (tilt,), jac="3-point", tol=1e-12) for x in starts]
    found.sort(key=lambda result: result.fun)
    return np.array([r.x for r in found]), np.array([r.fun for r in found])


def assert_lists_all_four(minima, tilt=0.5, atol=1e-5):
    x, fun = true_minima(tilt)
    np.testing.assert_allclose(minima.x[:4], x, atol=atol)
    np.testing.assert_allclose(minima.fun, [*fun, np.inf, np.inf], atol=atol)
    assert (np.asarray(minima.hits) > 0).tolist() == [True] * 4 + [False] * 2


def row(tree, i):
    return jax.tree.map(lambda array: array[i], tree)


@BOTH
def test_every_trial_lists_each_minimum_once_and_stops(algorithm):
    result = jabc.minimize(tilted, BOX, algorithm, minima=6, trials=8, tol=1e-8, max_evals=10**5)
    assert (result.status == Status.SETTLED).all()
    for trial in range(8):
        assert_lists_all_four(row(result.minima, trial))
    best = pickle.loads(pickle.dumps(result)).best
    assert_lists_all_four(best.minima)
    np.testing.assert_array_equal(best.minima.hits, result.minima.hits.sum(0))
    assert "minima" in repr(result)


@slow
@pytest.mark.parametrize("algorithm", [jabc.AdaptiveABC(254), jabc.MemeticABC(64)])
def test_a_wide_step(algorithm):
    assert_lists_all_four(jabc.minimize(tilted, BOX, algorithm, minima=6, max_evals=50_000).minima)


@slow
def test_only_the_best_are_kept_and_maxima_keep_their_sign():
    peaks = jabc.maximize(lambda x: -tilted(x), BOX, minima=2, trials=2)
    np.testing.assert_allclose(peaks.best.minima.fun, -true_minima()[1][:2])


@BOTH
def test_on_the_host_with_a_key(algorithm):
    calls = []

    def side(x, tilt):
        calls.append(x)
        return np.sign(x[0])

    options = {"host": True, "max_evals": 4000, "args": (Each(np.array([0.5, -0.5])),)}
    found = jabc.minimize(tilted, BOX, algorithm, minima=Minima(3, key=side), **options).minima
    for i, tilt in enumerate((0.5, -0.5)):
        np.testing.assert_allclose(found.fun[i], [*true_minima(tilt)[1][[0, 2]], np.inf], atol=1e-7)
    assert len(calls) < 1000


@slow
@pytest.mark.parametrize("host", [False, True])
@pytest.mark.parametrize(("key", "count"), [(None, 4), (np.sort, 3), ("value", 1)])
def test_a_key_joins_minima(key, count, host):
    def wells(x):
        return ((x**2 - 1) ** 2).sum() + 1

    key = wells if key == "value" else key and (np.sort if host else jnp.sort)
    options = {"minima": Minima(5, key=key), "host": host, "max_evals": 6000, "trials": 2}
    for result in (
        jabc.minimize(wells, BOX, **options),
        jax.jit(lambda: jabc.minimize(wells, BOX, **options))(),
    ):
        assert np.sum(result.best.minima.hits > 0) == count


@BOTH
def test_a_saddle_and_a_plateau_are_left_out_and_a_bound_counts(algorithm):
    def terrace(x):  # Two wells with a saddle between them, a flat top, and a slope to a corner.
        return jnp.minimum(jnp.minimum((x[0] ** 2 - 1) ** 2 + x[1] ** 2, 3), 12.5 - x.sum())

    found = jabc.minimize(
        terrace, BOX, algorithm, minima=6, x0=[[0.0, 0], [4.9, 4.9]], trials=4
    ).best.minima
    np.testing.assert_allclose(found.fun, [0, 0, 2.5, *[np.inf] * 3], atol=1e-9)
    np.testing.assert_allclose(abs(found.x[:3]), [[1, 0], [1, 0], [5, 5]], atol=1e-5)


@slow
def test_a_minimum_that_a_swarm_only_nears_on_a_bound_is_listed():
    def zigzag(x):
        return jnp.interp(x[0], np.array([0, 3, 15, 27, 30.0]), np.array([-2, 0, -1, 0, -2.0]))

    found = jabc.minimize(zigzag, [(0, 30)], minima=3, max_evals=20_000, trials=16).minima
    np.testing.assert_allclose(np.sort(found.x[..., 0]), [[0, 15, 30]] * 16, atol=1e-6)
    assert (found.hits.sum(1) > 30).all()  # A try that a test ends has come to a minimum too.


@slow
def test_a_fit_lists_the_narrow_daily_alias_of_a_period_and_nothing_at_an_angles_seam():
    rng = np.random.default_rng(0)
    days = rng.choice(1500, 50, replace=False) - 750 + rng.normal(0, 0.02, 50)
    periods = rng.uniform(5, 10.8, 8)  # Some of their aliases lie just inside the box.
    speeds = 5 * np.cos(2 * np.pi * days / periods[:, None]) + rng.normal(size=(8, 50))
    bounds = Real(1.1, 500, log=True), Real(0, 20), Real(0, 2 * np.pi, periodic=True)

    def residuals(p, speeds, xp=jnp):
        period, swing, phase = p
        return swing * xp.cos(2 * np.pi * days / period + phase) - speeds

    found = jabc.least_squares(residuals, bounds, args=(Each(speeds),), minima=4).minima
    x, alias = np.stack(found.x, -1), 1 / (1 - 1 / periods)
    np.testing.assert_allclose(np.sort(x[:, :2, 0]), np.c_[alias, periods], rtol=1e-3)
    for rows, values, data in zip(x, found.fun, speeds, strict=True):
        theirs = [optimize.least_squares(residuals, p, args=(data, np)).cost for p in rows]
        np.testing.assert_allclose(values, 2 * np.array(theirs), rtol=1e-4)


T = np.linspace(0, 5, 60)


def two_decays(p):
    """Its terms can merge, and their heights then trade against each other."""
    measured = 2 * np.exp(-0.5 * T) + np.exp(-4 * T) + 0.01 * np.cos(99 * T**2)
    return p[0] * jnp.exp(-p[1] * T) + p[2] * jnp.exp(-p[3] * T) - measured


def damped_wave(p):
    """At a frequency of zero, which is a bound, the height trades against the phase."""
    t = np.linspace(0, 10, 200)
    measured = 2 * np.exp(-0.2 * t) * np.cos(7 * t + 1) + 0.1 * np.cos(99 * t**2)
    return p[0] * jnp.exp(-p[1] * t) * jnp.cos(p[2] * t + p[3]) - measured


WAVES = [Real(0, 10), Real(1e-4, 10, log=True), Real(0, 20), Real(-np.pi, np.pi, periodic=True)]


def freudenstein_roth(x):
    a, b = x
    return jnp.array([a + ((5 - b) * b - 2) * b - 13, a + ((b + 1) * b - 14) * b - 29])


@pytest.mark.parametrize(
    ("residuals", "bounds"),
    [
        (two_decays, [(-5, 5), (0, 10)] * 2),
        pytest.param(damped_wave, WAVES, marks=slow),
    ],
)
def test_a_fit_lists_no_point_of_a_valley(residuals, bounds):
    found = jabc.least_squares(residuals, bounds, minima=4, trials=4).minima
    x = np.stack(found.x, -1) if isinstance(found.x, list) else found.x
    assert (found.hits[:, 0] > 0).all()
    for row in x[found.hits > 0]:
        hessian = jax.hessian(lambda p: jnp.sum(residuals(p) ** 2))(row)
        assert np.linalg.eigvalsh(hessian)[0] > 1e-6


@slow
@pytest.mark.parametrize("redundant", [False, True])
def test_a_singular_jacobian_alone_is_no_plateau(redundant):
    """Moré, Garbow and Hillstrom (1981) give the two minima."""

    def residuals(x):
        return freudenstein_roth([x[0] + x[2] * redundant, x[1]])

    bounds = [(-50, 50), (-20, 20), (0, redundant * 1.0)]
    found = jabc.least_squares(residuals, bounds, minima=3, trials=4).minima
    np.testing.assert_allclose(found.fun, [[0, 48.9842, np.inf]] * 4, atol=1e-3)


def test_a_weak_parameter_beside_a_sharp_one_is_no_plateau():
    def residuals(x):
        return jnp.array([1e5 * (x[0] - 0.3), 3 * (x[1] ** 2 - 1), 0.3 * (x[1] - 1), 0.2 * x[2]])

    found = jabc.least_squares(residuals, [(-1, 1), (-2, 2), (-1, 1)], minima=2, trials=4).minima
    rival = (-1 - np.sqrt(0.98)) / 2  # a root of the derivative, (x - 1)(36x² + 36x + 0.18)
    np.testing.assert_allclose(found.x[..., 1], [[1, rival]] * 4, atol=1e-4)


def test_a_plateau_that_was_the_best_fit_for_a_while_is_dropped_alone():
    def residuals(x):
        """The needle is too narrow to be found again."""
        needle, plateau = abs(x[0] - 0.123) < 1e-7, x[0] < -0.5
        misfit = jnp.select([needle, plateau], [1e6 * (x[0] - 0.123), 0], 9 * (x[0] - 0.8))
        return jnp.array([misfit, jnp.select([needle, plateau], [3.0, 2.0], 1.0), 9 * x[1]])

    starts = np.array([[0.123, 0.5], [-0.7, 0.5], [0.7, 0.5]])
    found = jabc.least_squares(residuals, [(-1, 1)] * 2, x0=starts, minima=3, trials=4).minima
    np.testing.assert_allclose(found.fun, [[1, 9, np.inf]] * 4, rtol=1e-5)


@slow
def test_a_softmax_over_the_minima_teaches_a_layer_which_well_should_win():
    centres, rng = np.array([-2.0, 0.0, 2.0]), np.random.default_rng(0)
    inputs = rng.normal(size=(256, 2))  # So many take several blocks.
    wanted = centres[(inputs @ np.array([[1, -1, 0], [-1, -1, 1]])).argmax(1)]

    def wells(x, depths):
        return -(1.5 + jnp.tanh(depths)) @ jnp.exp(-4 * (x - centres) ** 2)

    def loss(weights):
        options = {"args": (Each(inputs @ weights),), "minima": 3, "max_evals": 500}
        result = jabc.minimize(wells, [(-3, 3)], "memetic", **options)
        misses = (result.minima.x[..., 0] - wanted[:, None]) ** 2
        right = jnp.mean(abs(result.x[:, 0] - wanted) < 0.5)
        return jnp.mean(jax.nn.softmax(-5 * result.minima.fun) * misses), right

    weights, adam = 0.1 * rng.normal(size=(2, 3)), optax.adam(0.05)
    state, slope, shares = adam.init(weights), jax.jit(jax.grad(loss, has_aux=True)), []
    for _ in range(40):
        gradient, right = slope(weights)
        change, state = adam.update(gradient, state)
        weights, shares = weights + change, [*shares, right]
    assert shares[0] < 0.6
    assert shares[-1] > 0.9


@slow
def test_minima_on_a_constraint():
    def outside_an_ellipse(x):
        return 1 - x[0] ** 2 - (x[1] / 2) ** 2

    bowl = lambda x: (x[0] - 0.1) ** 2 + x[1] ** 2  # noqa: E731
    found = jabc.minimize(bowl, BOX, constraints=outside_an_ellipse, minima=4, trials=4).minima
    np.testing.assert_allclose(found.fun, [[0.81, 1.21, np.inf, np.inf]] * 4, atol=1e-6)


@slow
@pytest.mark.parametrize("algorithm", ["adaptive", "memetic"])
def test_angles_logarithms_and_fixed_and_ignored_parameters(algorithm):
    space = {
        "angle": Real(0, 2 * np.pi, periodic=True),
        "fixed": Real(2, 2),
        "ignored": Real(0, 1),
        "rate": Real(1e-3, 1e3, log=True),
    }

    def ripples(p):
        return (
            jnp.log(p["rate"] / p["fixed"]) ** 2 - jnp.cos(2 * p["angle"]) - jnp.cos(p["angle"]) / 2
        )

    found = jabc.minimize(ripples, space, algorithm, minima=4).minima
    np.testing.assert_allclose(found.fun, [-1.5, -0.5, np.inf, np.inf])
    np.testing.assert_allclose(np.cos(found.x["angle"][:2]), [1, -1])
    np.testing.assert_allclose([found.x["rate"], found.x["fixed"]], 2, rtol=1e-5)


@slow
@pytest.mark.parametrize("algorithm", ["adaptive", "memetic"])
def test_in_32_bit_mode(algorithm):
    with jax.enable_x64(False):
        assert_lists_all_four(jabc.minimize(tilted, BOX, algorithm, minima=6).minima, atol=3e-3)


@slow
def test_a_run_of_many_problems_is_saved_and_extended(tmp_path):
    def make():
        tilts = Each(np.array([0.5, -1]))
        return jabc.Run(tilted, BOX, args=(tilts,), minima=6, trials=2, max_evals=500, tol=1e-8)

    run = make()
    assert (run.result.minima.hits == 0).all()
    first = run.finish()
    run.save(tmp_path / "run")
    loaded = make().load(tmp_path / "run")
    jax.tree.map(np.testing.assert_array_equal, loaded.result, first)
    assert_lists_all_four(row(loaded.extend(10_000).finish().best.minima, 1), -1)
    with pytest.raises(ValueError, match="minima"):
        jabc.Run(
            tilted, BOX, args=(Each(np.array([0.5, -1])),), trials=2, max_evals=500, tol=1e-8
        ).load(tmp_path / "run")


def test_each_minimum_has_its_own_derivative_and_an_unused_row_has_none():
    def listed(tilt):
        result = jabc.minimize(tilted, BOX, "memetic", args=(tilt,), minima=6, max_evals=2000)
        return result.minima.x, result.minima.fun

    dx, dfun = jax.jit(jax.jacrev(listed))(0.5)
    below, above = true_minima(0.49), true_minima(0.51)
    np.testing.assert_allclose(dx[:4], (above[0] - below[0]) / 0.02, rtol=1e-3, atol=1e-5)
    np.testing.assert_allclose(dfun[:4], (above[1] - below[1]) / 0.02, rtol=1e-4)
    assert not dx[4:].any()
    assert not dfun[4:].any()


@slow
@pytest.mark.parametrize("options", [{}, {"host": True}, {"algorithm": "memetic"}])
def test_each_minimum_of_a_fit_has_its_error_bars_and_swapped_terms_are_one(options):
    t, rng = np.linspace(0, 10, 80), np.random.default_rng(0)

    def lines(t, a, b, xp=np):
        return xp.exp(-((t - a) ** 2)) + xp.exp(-((t - b) ** 2))

    y = lines(t, 2, 5) + 0.8 * np.exp(-((t - 8) ** 2)) + rng.normal(0, 0.02, len(t))
    xp = np if "host" in options else jnp
    fit = jabc.least_squares(lambda p: lines(t, *p, xp) - y, [(0, 10)] * 2, minima=3, **options)
    theirs = [optimize.curve_fit(lines, t, y, x) for x in ((2, 5), (2, 8), (5, 8))]
    theirs.sort(key=lambda found: np.sum((lines(t, *found[0]) - y) ** 2))
    order = np.argsort(fit.minima.x)
    x, stderr = (
        np.take_along_axis(np.asarray(a), order, 1) for a in (fit.minima.x, fit.minima.stderr)
    )
    np.testing.assert_allclose(x, [x for x, _ in theirs], rtol=1e-4)
    np.testing.assert_allclose(stderr, [np.diag(c) ** 0.5 for _, c in theirs], rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"algorithm": "de"}, "DE cannot list minima"),
        ({"minima": 0}, "minima must be"),
        ({"noisy": True, "host": True}, "noise"),
        ({"integrality": True}, "Integer"),
    ],
)
def test_what_cannot_list_minima_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        jabc.minimize(tilted, BOX, **{"minima": 3} | options)
