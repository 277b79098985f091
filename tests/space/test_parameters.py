"""Real, Integer and Choice, open bounds, and whole models as starts."""

import pickle
from dataclasses import dataclass
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import jabc
from jabc import Choice, Integer, Real, study

DE = jabc.DE(12)
MIXED = {
    "rate": Real(1e-6, 1, log=True),
    "phase": Real(0, 2 * np.pi, periodic=True),
    "weights": Real(-3, 3, shape=(2, 1)),
    "layers": Integer(1, 9),
    "width": Integer(1, 1000, log=True),
    "gauge": Choice([2.0, 0.5, 1.2]),
    "note": 7,
}
ANSWER = {"rate": 1e-4, "phase": 6.2, "weights": [[1], [1]], "layers": 4, "width": 12, "gauge": 0.5}


def mixed(p, rate=1e-4):
    reals = jnp.log(p["rate"] / rate) ** 2 - jnp.cos(p["phase"] - 6.2) + 1
    wholes = abs(p["layers"] - 4) + abs(jnp.log(p["width"] / 12)) + abs(p["gauge"] - 0.5)
    return reals + jnp.sum((p["weights"] - 1) ** 2) + wholes


def assert_answer(x, rtol=1e-4):
    for name, value in ANSWER.items():
        np.testing.assert_allclose(x[name], value, rtol)
    assert x["layers"].dtype.kind == x["width"].dtype.kind == "i"
    assert x["note"] == 7


@pytest.mark.parametrize(
    "algorithm",
    [
        "adaptive",
        pytest.param("memetic", marks=pytest.mark.slow),
        pytest.param(jabc.ABC(20), marks=pytest.mark.slow),
    ],
)
def test_every_kind_at_once(algorithm):
    result = jabc.minimize(mixed, MIXED, algorithm, trials=4, max_evals=8000, polish=True)
    assert result.x["weights"].shape == (4, 2, 1)
    assert_answer(result.best.x)
    assert "'layers': 4" in repr(result)


def test_the_start_comes_first_and_bounds_hold_in_float32():
    with jax.enable_x64(False):
        start = jabc.minimize(mixed, MIXED, DE, x0=ANSWER | {"note": 7}, max_evals=12)
        assert_answer(start.x, 1e-5)
        ends = {"low": Real(1e-12, 3e-3, log=True), "high": Real(1e-12, 3e-3, log=True)}
        options = {"max_evals": 3000, "trials": 8}
        x = jabc.minimize(lambda p: jnp.log(p["low"] / p["high"]), ends, DE, **options).x
    assert 1e-12 <= min(x["low"].tolist()) < 1.0001e-12
    assert 2.9997e-3 < max(x["high"].tolist()) <= 3e-3


def test_ask_and_tell_speak_in_the_user_s_terms():
    x, _ = (algorithm := jabc.DE(200)).ask(algorithm.init(0, MIXED))
    assert 0.35 < np.mean(x["rate"] < 1e-3) < 0.65
    assert ((x["phase"] >= 0) & (x["phase"] <= 2 * np.pi)).all()
    assert set(x["layers"].tolist()) == set(range(1, 10))
    assert set(x["gauge"].tolist()) == {0.5, 1.2, 2.0}


@pytest.mark.slow
def test_unordered_choices_and_the_reals_that_depend_on_them():
    random = np.random.default_rng(0)
    costs = jnp.array([random.permutation(10) for _ in range(8)]) / 10

    def cost(p):
        return costs[jnp.arange(8), jnp.array(p["parts"])].sum() + jnp.sum((p["x"] - 1) ** 2)

    space = {"parts": [Choice(range(10))] * 8, "x": Real(-5, 5, shape=4)}
    assert np.mean(jabc.minimize(cost, space, trials=16, max_evals=3000).fun < 0.01) >= 0.75

    def apart(p):  # Each option has its own minimum, where the others are poor.
        return jnp.sum((p["x"] - p["option"][:2]) ** 2) + p["option"][2]

    options = np.column_stack([random.uniform(-4, 4, (6, 2)), random.permutation(6) / 10])
    space = {"option": Choice(options), "x": Real(-5, 5, shape=2)}
    assert np.mean(jabc.minimize(apart, space, trials=16, max_evals=10_000).fun < 0.01) >= 0.75


def test_angles_near_the_seam():
    best = np.random.default_rng(0).uniform(-0.25, 0.25, 10)

    def energy(x):
        return jnp.sum(1 - jnp.cos(x - best)) + 2 * jnp.sum(1 - jnp.cos(jnp.diff(x - best)))

    result = jabc.minimize(
        energy, Real(0, 2 * np.pi, periodic=True, shape=10), trials=16, max_evals=10_000
    )
    assert np.mean(result.fun < 1e-6) >= 0.75
    np.testing.assert_allclose(result.best.x, best % (2 * np.pi), atol=1e-3)


def test_a_host_gets_python_s_own_values_and_any_objects():
    options, seen = [None, np.sin, (64, 64), {"a": 1}, "relu"], []

    def cost(p):
        seen.append(p)
        return (p["kind"] is not options[2]) + abs(p["n"] - 3) + p["rate"] + p["size"]

    space = {
        "kind": Choice(options),
        "n": Integer(1, 5),
        "rate": Real(0, 1),
        "size": Choice([1, 2.5]),
    }
    result = jabc.minimize(cost, space, host=True, trials=2, max_evals=400)
    assert {(type(p["n"]), type(p["rate"])) for p in seen} == {(int, float)}
    assert {repr(p["size"]) for p in seen} == {"1", "2.5"}
    assert result.x["kind"].tolist() == [(64, 64)] * 2
    assert result.best.x["kind"] == (64, 64)
    assert "(64, 64)" in repr(result)
    again = jabc.minimize(cost, space, DE, host=True, x0=result.best.x, max_evals=14)
    assert again.fun <= result.best.fun
    with pytest.raises(TypeError, match=r"kind is a Choice that JAX cannot trace.*host=True"):
        jabc.minimize(cost, space)


def test_constraints_see_the_user_s_values():
    space = [Real(1e-3, 1e3, log=True), Choice([8.0, 2.0, 4.0])]
    rules = [LinearConstraint([1, 1], lb=5), lambda x: x[1] - 4]
    for host in (False, True):
        result = jabc.minimize(
            lambda x: x[0], space, DE, constraints=rules, host=host, max_evals=1500
        )
        np.testing.assert_allclose(result.x, [1, 4], 1e-3)


@pytest.mark.slow
def test_derivatives_pass_through_the_real_ones():
    def answer(rate, low):
        space = MIXED | {"weights": Real(low, 3, log=True, shape=(2, 1))}
        result = jabc.minimize(mixed, space, args=(rate,), max_evals=6000, trials=2, polish=True)
        return jnp.array([result.best.x["rate"], result.best.x["weights"][0, 0], result.best.fun])

    by_rate, by_low = jax.jit(jax.jacfwd(answer, (0, 1)))(1e-4, 1.5)
    np.testing.assert_allclose(by_rate, [1, 0, 0], atol=1e-3)
    np.testing.assert_allclose(by_low, [0, 1, 2], atol=1e-5)  # fun is 2·(low - 1)²


@pytest.mark.slow
def test_many_problems_with_their_own_scales():
    truth = np.array([2e-3, 5.0, 4e4])
    data, options = jabc.Each(truth), {"algorithm": DE, "max_evals": 1500}

    def misfit(x, wanted):
        return jnp.sum(jnp.log(abs(x) / wanted) ** 2)

    bounded = jabc.minimize(
        misfit, Real(jabc.Each([1e-4, 10, -1]), 1e6, log=True), args=(data,), **options
    )
    np.testing.assert_allclose(bounded.x[:2], [2e-3, 10], 1e-6)
    assert bounded.status[2] == jabc.Status.INVALID_BOUNDS
    starts = jabc.Each(np.array([[1.0], [1], [30]]))
    open_sided = jabc.minimize(misfit, [(0, None)], x0=starts, args=(data,), **options)
    np.testing.assert_allclose(open_sided.x[:, 0], truth, 1e-6)
    assert open_sided.converged.all()


@pytest.mark.parametrize(
    "bounds",
    [
        [(0, None), (None, None), (-np.inf, 5)],
        jabc.Box([0, None, -np.inf], [None, np.inf, 5]),
        [Real(1e-9, None, log=True), Real(None, None), Integer(None, 5)],
    ],
)
def test_an_answer_far_beyond_the_start(bounds):
    far = np.array([1e5, -3e5, -2e5])

    def distance(x):
        return jnp.sum((jnp.array(x) - far) ** 2)

    result = jabc.minimize(distance, bounds, x0=[1, 1, 2], max_evals=5000)
    assert result.success
    np.testing.assert_allclose(result.x, far, 1e-7)


@pytest.mark.parametrize("which", range(3))
def test_no_minimum_is_no_success(which):
    def fun(x, which):
        return jnp.array([-x, 1 / x, -jnp.exp(x)])[which]

    result = jabc.minimize(fun, Real(0, None), args=(np.array(which),), x0=1, max_evals=2000)
    assert (result.status, result.success) == (jabc.Status.UNBOUNDED, False)
    assert "no optimum" in result.message


def test_a_closed_side_is_reached_exactly():
    result = jabc.minimize(lambda x: x[0], [(0, None)], jabc.ABC(10), x0=[3], max_evals=600)
    assert (result.x, result.success) == (0, True)


def test_a_whole_model():
    class Model(eqx.Module):
        net: eqx.nn.MLP
        repeats: int
        order: jax.Array
        key: jax.Array

    x, key = jnp.linspace(-1, 1, 16)[:, None], jax.random.key(0)
    model = Model(eqx.nn.MLP(1, 1, 3, 1, jnp.tanh, key=key), 2, jnp.arange(3), key)

    def loss(model):
        assert len(range(model.repeats)) == 2
        return jnp.mean((jax.vmap(model.net)(x) - jnp.sin(2 * x)) ** 2)

    result = jabc.minimize(loss, jabc.Box(-np.inf, np.inf), x0=model, trials=2, max_evals=3000)
    best = result.best.x
    assert loss(best) == pytest.approx(result.best.fun)
    assert loss(best) < 1e-3
    assert eqx.tree_equal((best.repeats, best.order, best.key), (2, model.order, key))
    assert "Model(" in repr(result)

    def fitted(model):
        return jabc.minimize(loss, jabc.Box(-4, 4), DE, x0=model, max_evals=120).x

    assert loss(eqx.filter_jit(fitted)(model)) < loss(model)


def test_only_a_class_holds_its_integers():
    @jax.tree_util.register_dataclass
    @dataclass
    class Filter:
        gain: float
        taps: int

    class Pair(NamedTuple):
        a: int
        b: dict

    def cost(p):
        return sum(jnp.sum((leaf - 0.5) ** 2) for leaf in jax.tree.leaves(p))

    x = jabc.minimize(
        cost, jabc.Box(-5, 5), DE, x0=Pair(1, {"n": 2, "f": Filter(1.0, 3)}), max_evals=1500
    ).x
    np.testing.assert_allclose([x.a, x.b["n"], x.b["f"].gain], 0.5, atol=1e-3)
    assert x.b["f"].taps == 3


@pytest.mark.parametrize(
    ("bounds", "x0", "text"),
    [
        ({"a": {"rate": Real(0, 1, log=True)}}, None, r"positive, for log=True: a\.rate has"),
        ({"w": Real([0, 2], 1)}, None, r"reversed: w\[1\] has"),
        ([Real(0, 1), Real(0, None)], None, r"x0 says where to start: x\[1\]"),
        ({"t": Real(0, None, periodic=True)}, {"t": 1}, "period: t has"),
        ({"n": Integer(0.2, 0.8)}, None, "whole number: n has"),
        ({"n": Integer(0, 8)}, {"n": 1.5}, "n in x0 must be whole"),
        ({"r": Real(1e-3, 1, log=True)}, {"r": 2}, r"r is 2, and must be in \[0.001, 1\]"),
        ({"c": Choice([1, 2])}, {"c": 3}, "c in x0: 3 is not one of its options"),
        ({"a": Real(0, 1), "b": (0, 1)}, None, r"b is \(0, 1\).*jabc\.Real"),
        ({"w": Real([0, 0], 1, shape=3)}, None, "bounds of w do not fit"),
        (jabc.Box({"w": [0, 0]}, {"w": 1}), {"w": [0, 3]}, r"w\[1\] is 3"),
    ],
)
def test_an_error_names_the_parameter(bounds, x0, text):
    with pytest.raises(ValueError, match=text):
        jabc.minimize(lambda x: 0.0, bounds, x0=x0)


def test_options_must_have_an_order_and_parameters_pickle():
    for options in ({"a", "b"}, "ab", 3):
        with pytest.raises(TypeError, match="list of options"):
            Choice(options)
    assert repr(pickle.loads(pickle.dumps(MIXED))) == repr(MIXED)


def test_a_saved_run_knows_its_parameters(tmp_path):
    def make(**changes):
        return jabc.Run(mixed, MIXED | changes, DE, max_evals=120)

    (run := make()).finish()
    run.save(tmp_path / "run")
    assert make().load(tmp_path / "run").result.x["width"] == run.result.x["width"]
    with pytest.raises(ValueError, match="the parameters is"):
        make(gauge=Choice([2.0, 0.5, 1.3])).load(tmp_path / "run")


@pytest.mark.slow
def test_a_study_stores_the_user_s_numbers(tmp_path):
    space = {"n": Integer(1, 100, log=True), "rate": Real(1e-6, 1, log=True)}
    problem = study.Problem(lambda p: jnp.log(p["rate"] / 1e-4) ** 2 + p["n"], space, optimum=1)
    options = {"suite": {"fit": problem}, "trials": 2, "max_evals": 1200, "out": tmp_path}
    for _ in range(2):  # The second time, it checks the stored points.
        study.run(algorithms={"de": DE}, **options)
    with np.load(next(tmp_path.glob("cells/*/*.npz"))) as cell:
        np.testing.assert_allclose(cell["best_x"], [[1, 1e-4]] * 2, 1e-3)
