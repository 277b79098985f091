"""The driver: budgets, trials, history, caching and users' own algorithms."""

import gc
import pickle
import weakref
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import Bounds

import jabc
from jabc._solve.engine import templates

BOX = [(-5, 5)] * 2
DE = jabc.DE(members=10)


def sphere(x, centre=0.0):
    return jnp.sum((x - centre) ** 2)


class RandomSearch:
    """A user's algorithm: a plain class, with a state of its own."""

    rows = 7

    class State(NamedTuple):
        key: jax.Array
        bounds: jabc.Box

    def init(self, key, bounds, max_evals):
        assert isinstance(max_evals, int)
        return self.State(key, bounds)

    def ask(self, state):
        key, draw = jax.random.split(state.key)
        lower, upper = state.bounds.lower[None], state.bounds.upper[None]
        u = jax.random.uniform(draw, (self.rows, lower.size))
        return lower + u * (upper - lower), state._replace(key=key)

    def tell(self, state, values):
        return state


@pytest.mark.parametrize(
    ("algorithm", "options", "nfev"),
    [
        (jabc.ABC(sources=10), {"trials": 5}, 100),
        (jabc.ABC(sources=10, update="sequential"), {}, 105),
        (DE, {"target": 1.0, "max_evals": 2**31 - 1}, None),
        (DE, {"polish": True}, None),
        (RandomSearch(), {"trials": 2}, 105),
    ],
)
def test_nfev_is_the_true_count(algorithm, options, nfev):
    calls = []

    def counted(x):
        jax.debug.callback(calls.append, x)
        return sphere(x)

    result = jabc.minimize(counted, BOX, algorithm, **{"max_evals": 105} | options)
    jax.effects_barrier()
    assert len(calls) == result.nfev.sum()
    assert (result.nfev <= 105).all()
    assert nfev is None or (result.nfev == nfev).all()
    assert result.best.fun == pytest.approx(min(np.sum(np.square(calls), 1)))


def test_a_trial_does_not_depend_on_the_others():
    one, few, many = (
        jabc.minimize(sphere, BOX, DE, trials=n, max_evals=900, target=1e-6)
        for n in (None, 3, 1201)
    )
    assert len(set(np.array(many.fun))) == 1201
    for alone, among_few, among_many in zip(*map(jax.tree.leaves, (one, few, many)), strict=True):
        assert among_many.shape == (1201, *alone.shape)
        np.testing.assert_allclose(among_few, among_many[:3], rtol=1e-9)
        np.testing.assert_allclose(alone, among_many[0], rtol=1e-9)


def test_history_at_given_counts():
    def run(history):
        return jabc.minimize(sphere, BOX, DE, max_evals=100, history=history)

    every_step, chosen = run(10), run([3, 10, 10, 25, 29, 70, 100])
    assert chosen.history_nfev.tolist() == [10, 10, 10, 20, 20, 70, 100]
    np.testing.assert_array_equal(chosen.history, every_step.history[chosen.history_nfev // 10 - 1])
    assert run(False).history.shape == (0,)


def test_maximize_keeps_the_sign():
    result = jabc.maximize(lambda x: 3 - sphere(x), BOX, DE, trials=4, target=2.99)
    assert result.success.all()
    assert (result.fun >= 2.99).all()
    assert (result.history[:, 1:] >= result.history[:, :-1]).all()
    assert result.best.fun == result.fun.max() == result.history.max()
    assert pickle.loads(pickle.dumps(result)).best.fun == result.best.fun


def test_every_form_of_bounds_is_the_same_box():
    forms = [
        tuple(BOX),
        np.array(BOX),
        jnp.array(BOX, float),
        Bounds([-5, -5], 5),
        jabc.Box(-5, [5, 5]),
    ]
    expected = jabc.minimize(sphere, BOX, DE, max_evals=100).x
    for bounds in forms:
        np.testing.assert_array_equal(jabc.minimize(sphere, bounds, DE, max_evals=100).x, expected)


def test_pytree_space():
    box = jabc.Box({"w": -np.ones((2, 2)), "n": (0, {"b": 0.0})}, {"w": 1, "n": (9, {"b": 1.0})})
    whole = {"w": False, "n": (True, {"b": False})}
    x0 = {"w": np.zeros((2, 2)), "n": (1, {"b": 0.5})}

    def fun(x):
        return sphere(x["w"], 0.5) + sphere(x["n"][0], 6.7) + x["n"][1]["b"]

    result = jabc.minimize(fun, box, "pso", trials=2, x0=x0, integrality=whole, max_evals=10_000)
    np.testing.assert_allclose(result.x["w"], np.full((2, 2, 2), 0.5), atol=1e-2)
    assert result.best.x["n"][0] == 7
    x, state = DE.ask(DE.init(0, box))
    assert (x["w"].shape, state.best_x["w"].shape) == ((10, 2, 2), (2, 2))


@pytest.mark.parametrize("narrow", [np.float32, pytest.param(jnp.bfloat16, marks=pytest.mark.slow)])
def test_narrow_bounds_set_the_dtype(narrow):
    result = jabc.minimize(sphere, np.array(BOX, narrow), DE, max_evals=1000)
    assert (result.x.dtype, result.fun.dtype) == (narrow, np.float32)
    assert result.fun < 1e-2


def test_float64_bounds_round_inward_in_32_bit_mode():
    with jax.enable_x64(False):
        result = jabc.maximize(jnp.sum, [(0, 0.1)], jabc.ABC(sources=10), x0=[0.1], max_evals=200)
    assert 0.1 - 1e-8 < float(result.x[0]) <= 0.1


def test_vmap_over_settings_seeds_and_bounds():
    def run(cr, seed, width):
        box = [(-width, width)] * 2
        return jabc.minimize(sphere, box, jabc.DE(10, cr=cr), seed=seed, target=1e-3)

    cases = ([0.1, 0.9, 0.9], [1, 2, 3], [5.0, 2.0, -1.0])
    together = jax.vmap(run)(*map(jnp.array, cases))
    for i in range(2):
        assert together.nfev[i] == run(*(case[i] for case in cases)).nfev
    assert (together.status[2], together.nfev[2]) == (jabc.Status.INVALID_BOUNDS, 0)


def test_any_number_of_starts_come_first():
    seen, starts = [], np.random.default_rng(0).uniform(-5, 5, (25, 2))
    jabc.minimize(lambda x: seen.append(x) or 0.0, BOX, DE, x0=starts, host=True, max_evals=30)
    np.testing.assert_array_equal(seen[:25], starts)


def test_a_scalar_box_takes_the_shape_of_the_start():
    start = {"w": np.zeros((2, 2)), "b": 0.0}
    result = jabc.minimize(lambda p: sphere(p["w"], 9) + p["b"], jabc.Box(-2, 2), "pso", x0=start)
    np.testing.assert_allclose(result.x["w"], np.full((2, 2), 2), atol=1e-6)


def test_fixed_coordinates_leave_the_search():
    padded = jabc.minimize(lambda x: sphere(x[1::2]), [(7, 7), (-5, 5)] * 2, DE, max_evals=100)
    assert padded.x[::2].tolist() == [7, 7]
    np.testing.assert_allclose(padded.x[1::2], jabc.minimize(sphere, BOX, DE, max_evals=100).x)


def test_whole_numbers_that_float32_cannot_hold_are_named():
    with jax.enable_x64(False), pytest.warns(UserWarning, match="jax_enable_x64"):
        jabc.Run(sphere, [(0, 10**8)], DE, integrality=True)


def test_a_result_prints_its_status_in_words():
    text = repr(jabc.minimize(sphere, BOX, DE, trials=3, max_evals=900, target=100))
    assert "3 TARGET_REACHED" in text
    assert "Array" not in text


def test_another_number_of_trials_compiles_nothing(compiles_nothing):
    jabc.minimize(sphere, BOX, DE, trials=40, max_evals=100)
    with compiles_nothing():
        jabc.minimize(sphere, BOX, DE, trials=48, max_evals=100)


def test_a_subclass_of_ours_is_an_algorithm():
    class Mine(jabc.DE):
        def tell(self, state, values):
            return super().tell(state, -values)

    solves = (jabc.minimize(sphere, BOX, a, max_evals=500, trials=9) for a in (DE, Mine(10)))
    ours, mine = (np.median(result.fun) for result in solves)
    assert ours < 1e-6 < mine


@pytest.fixture
def quick_collections():
    """The collector passes over all that earlier tests left, which takes it seconds to walk."""
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.mark.slow
def test_a_stream_of_different_objectives_is_let_go(monkeypatch, quick_collections):
    def solved(n):
        data = np.ones(n + 1)
        jabc.minimize(lambda x: jnp.sum(x[0] * data), BOX, search, max_evals=7, history=0)
        gc.collect()
        return weakref.ref(data), len(jax.extend.backend.get_backend().live_executables())

    search = RandomSearch()
    monkeypatch.setattr(templates, "_template", lru_cache(3)(templates._template.__wrapped__))
    held, executables = zip(*map(solved, range(8)), strict=True)
    assert [ref() for ref in held] == [None] * 8
    assert executables[-1] <= executables[3]


def test_a_host_function_is_let_go(quick_collections):
    def function_data():
        data = np.ones(2)
        jabc.minimize(lambda x: np.sum(x * data), BOX, DE, max_evals=20, host=True)
        return weakref.ref(data)

    held = function_data()
    gc.collect()
    assert held() is None


def test_progress_reaches_the_end_and_changes_nothing(capsys):
    options = {"trials": 2, "max_evals": 1234}
    shown = jabc.minimize(sphere, BOX, DE, progress=True, **options)
    printed = capsys.readouterr().err
    assert "100%" in printed
    assert f"best {shown.best.fun:.6g}" in printed
    np.testing.assert_array_equal(shown.history, jabc.minimize(sphere, BOX, DE, **options).history)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": [(0, np.inf)]}, "finite"),
        ({"bounds": [(0, None)]}, "finite"),
        ({"bounds": [(np.nan, 1)]}, "NaN"),
        ({"bounds": [(0, 1), (2, 1)]}, "reversed: coordinate 1"),
        ({"bounds": [(0, 1), (2,)]}, "equal length"),
        ({"bounds": []}, r"not \(D, 2\)"),
        ({"bounds": (np.zeros(2), np.ones(2))}, "Box"),
        ({"bounds": ([0, 0], [1, 1])}, "Box"),
        ({"bounds": jabc.Box([0, 0], [1, 1, 1])}, "shape"),
        ({"bounds": jabc.Box({"a": 0}, {"b": 1})}, "structure"),
        ({"x0": [0, 6]}, "x0 is outside the bounds: coordinate 1"),
        ({"x0": [0, np.nan]}, "x0 is outside"),
        ({"x0": [0]}, "x0 has shape"),
        ({"x0": [0, 0], "algorithm": RandomSearch()}, "takes no x0"),
        ({"fun": lambda x: x}, "one real scalar"),
        ({"fun": lambda x: None}, "one real scalar"),
        ({"fun": lambda x: x[0] * 1j}, "one real scalar"),
        ({"fun": lambda x: float(x[0])}, "host=True"),
        ({"fun": lambda x: np.sin(x[0])}, "host=True"),
        ({"fun": lambda x: x[0] if x[1] > 0 else 0.0}, "host=True"),
        ({"fun": lambda x: x[x > 0].sum()}, "host=True"),
        ({"fun": lambda x: x.__setitem__(0, 1)}, "host=True"),
        ({"constraints": lambda x: x > 0}, "numbers"),
        ({"integrality": [True]}, "integrality has shape"),
        ({"integrality": True, "bounds": [(0.2, 0.8)]}, "no whole number"),
        ({"max_evals": 2**31}, "at most"),
        ({"max_evals": 100.5}, "whole"),
        ({"max_evals": 3, "algorithm": RandomSearch()}, "raise the budget"),
        ({"trials": 0}, "at least 1"),
        ({"trials": 2**31 - 1}, "GiB"),
        ({"algorithm": jabc.ABC(sources=10**9), "max_evals": 2e9, "bounds": BOX * 500}, "GiB"),
        ({"fun": lambda x: (x[0] * jnp.ones(10**12)).sum()}, "GiB"),
        ({"algorithm": "bees"}, "'hybrid'"),
        ({"algorithm": jabc.ABC}, "instance"),
        ({"seed": 0.5}, "seed"),
        ({"target": np.nan}, "target"),
        ({"history": [5, 2]}, "rising"),
        ({"polish": "yes"}, "optax"),
        ({"polish": True, "host": True}, "gradients"),
    ],
)
def test_bad_requests_name_their_cause(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jabc.minimize(**{"fun": sphere, "bounds": BOX} | options)
