"""Deb's rules, and two engineering designs against their best known costs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jabc
from jabc._problem.problem import deb_merit


def beam_cost(x):
    weld, length, height, width = x
    return 1.10471 * weld**2 * length + 0.04811 * height * width * (14 + length)


def beam_limits(x):
    weld, length, height, width = x
    load, span, young, shear = 6000, 14, 30e6, 12e6
    radius = jnp.hypot(length / 2, (weld + height) / 2)
    inertia = 2 * 2**0.5 * weld * length * (length**2 / 12 + (weld + height) ** 2 / 4)
    direct, twist = load / (2**0.5 * weld * length), load * (span + length / 2) * radius / inertia
    stress = jnp.sqrt(direct**2 + direct * twist * length / radius + twist**2)
    buckling = 4.013 * young * height * width**3 / 6 / span**2
    buckling *= 1 - height / (2 * span) * (young / (4 * shear)) ** 0.5
    return [
        stress / 13_600 - 1,
        6 * load * span / (width * height**2) / 30_000 - 1,
        4 * load * span**3 / (young * height**3 * width) / 0.25 - 1,
        1 - buckling / load,
        weld - width,
    ]


def vessel_cost(x):
    shell, head, radius, length = x[0] / 16, x[1] / 16, x[2], x[3]
    walls = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
    return walls + 3.1661 * shell**2 * length + 19.84 * shell**2 * radius


def vessel_limits(x):
    shell, head, radius, length = x[0] / 16, x[1] / 16, x[2], x[3]
    volume = np.pi * radius**2 * (length + 4 / 3 * radius)
    return [0.0193 * radius - shell, 0.00954 * radius - head, 1 - volume / 1_296_000]


@pytest.mark.slow
def test_welded_beam():
    bounds = [(0.125, 2), (0.1, 10), (0.1, 10), (0.1, 2)]
    result = jabc.minimize(beam_cost, bounds, constraints=beam_limits, trials=5)
    assert result.success.all()
    assert max(beam_limits(result.best.x)) <= 1e-15
    assert 1.72485 <= result.best.fun <= np.median(result.fun) <= 1.01 * 1.724852


@pytest.mark.slow
def test_pressure_vessel():
    bounds, whole = [(1, 99), (1, 99), (10, 200), (10, 200)], [True, True, False, False]
    result = jabc.minimize(
        vessel_cost, bounds, constraints=vessel_limits, integrality=whole, trials=5
    )
    assert result.success.all()
    assert (result.x[:, :2] % 1 == 0).all()
    assert 6059.71 <= result.best.fun <= np.median(result.fun) <= 1.01 * 6059.714


def test_an_infeasible_result_says_how_far_it_is():
    result = jabc.minimize(jnp.sum, [(0, 1)] * 2, "abc", constraints=lambda x: 3 - x, target=9)
    assert (result.success, result.status) == (False, jabc.Status.INFEASIBLE)
    assert (result.violation, result.fun) == (4, 2)
    assert np.isinf(result.history).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_merit_keeps_deb_s_order(dtype):
    limits = np.finfo(dtype)
    sizes = np.array([limits.tiny, 1e-9, 1, 1.001, 1e9, limits.max / 2, limits.max], dtype)
    feasible = deb_merit(jnp, jnp.concatenate([-sizes[::-1], sizes]), jnp.zeros((), dtype))
    infeasible = deb_merit(jnp, jnp.asarray(-sizes), jnp.asarray(sizes))
    merits = np.concatenate([feasible, infeasible])
    assert np.isfinite(merits).all()
    assert (merits[1:] > merits[:-1]).all()


@pytest.mark.parametrize("host", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_scipy_s_objects_with_an_equality(host):
    rules = [
        LinearConstraint(np.ones(4), 1, 1),
        NonlinearConstraint(lambda x: [x[0] * x[1], x[2]], [0, -np.inf], [np.inf, 0.9]),
    ]
    weights = np.arange(1.0, 5)
    options = {"constraints": rules, "host": host, "max_evals": 12_000}
    result = jabc.minimize(lambda x: (weights * x**2).sum(), [(0, 1)] * 4, **options)
    assert result.success
    assert abs(result.x.sum() - 1) <= 1e-6
    assert result.fun == pytest.approx(1 / np.sum(1 / weights), rel=1e-4)


@pytest.mark.slow
def test_the_search_travels_along_a_thin_curved_set():
    def shell(x):
        return abs(x @ x - 1) - 1e-6

    result = jabc.minimize(jnp.sum, [(-2, 2)] * 10, constraints=shell, trials=4, max_evals=20_000)
    assert result.success.all()
    np.testing.assert_allclose(result.fun, -np.sqrt(10), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("area", [12.345, 1234.5, 123_450.0])
def test_an_equality_in_any_units_is_followed_to_the_optimum(area):
    rule = NonlinearConstraint(lambda x: x[0] * x[1], area, area)
    result = jabc.minimize(jnp.sum, [(1, 1000)] * 2, constraints=rule, trials=16)
    assert result.success.all()
    assert np.isclose(result.fun, 2 * np.sqrt(area), rtol=1e-4).sum() >= 15


def test_an_equality_that_float32_cannot_resolve_gets_a_warning():
    rule = NonlinearConstraint(lambda x: x[0] * x[1], 123_450, 123_450)
    with jax.enable_x64(False), pytest.warns(UserWarning, match="divide both of its sides"):
        jabc.minimize(jnp.sum, [(1, 1000)] * 2, "de", constraints=rule, max_evals=200)


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (NonlinearConstraint(lambda x: x, [0, 0, 0], 1), "do not fit"),
        (NonlinearConstraint(lambda x: x, 1, 0), "above its ub"),
        (LinearConstraint(np.ones(3), 0, 1), "3 columns"),
        ("x < 1", "LinearConstraint"),
    ],
)
def test_bad_constraints_are_named(rule, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jabc.minimize(jnp.sum, [(0, 1)] * 2, constraints=rule)
