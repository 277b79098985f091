"""What JAX's 32-bit mode does to a user's numbers. A `Run` checks them, and compiles nothing."""

from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jabc
from jabc._jax import narrowing
from jabc.algorithms import ALGORITHMS

CLOCK = 1.6e9 + 7.0 * np.arange(40)
COUNTS = np.array([1, 6 * 10**9])
RANDOM = np.random.default_rng(0)


@pytest.fixture(autouse=True)
def _narrow():
    with jax.enable_x64(False):
        yield


def total(x, *data):
    return sum(jnp.sum(jax.tree.leaves(x)[0].sum() * a) for a in jax.tree.leaves(data)) + 0.0


def prepare(fun=total, bounds=((0, 1),), algorithm="de", **options):
    return jabc.Run(fun, bounds, algorithm, **options)


@pytest.mark.parametrize(
    "data",
    [
        CLOCK,
        CLOCK.tolist(),
        1.6e9 + np.arange(0, 6e5, 20),
        1.6e9 + np.linspace(0, 0.01, 20),
        2_460_000.5 + np.linspace(0, 30, 500),
        1 + 1e-8 * np.arange(5),
        np.append(CLOCK, [np.nan, np.inf, 0, 0]),
        np.column_stack([CLOCK, np.arange(40)]),
        CLOCK + 1e7 * np.arange(5)[:, None],
        1e-50 * np.arange(4),
    ],
)
def test_lost_differences_get_a_warning(data):
    with pytest.warns(UserWarning, match="differences between the values of data.*enable_x64"):
        narrowing.check_data("data", data)


@pytest.mark.parametrize(
    "make",
    [
        lambda: np.linspace(1000, 1001, 10**6),
        lambda: np.diff(np.linspace(0, 1, 10**5)),
        lambda: 1e6 * RANDOM.random((10**5, 2)),
        lambda: RANDOM.normal(300, 0.1, 10**5),
        lambda: RANDOM.normal(1e5, 10, 10**5),
        lambda: 1.6e9 + 3600.0 * np.arange(1000),
        lambda: np.linspace(2.4e9, 2.5e9, 10**6),
        lambda: np.full(50, 1.6e9 + 0.1),
        lambda: 1e7 + np.arange(20.0),
        lambda: 1 - np.exp(-np.outer(np.linspace(1, 2, 30), np.arange(20))),
        lambda: np.exp(-np.arange(500.0)),
        lambda: np.exp(1j * np.arange(9)),
        lambda: (0.9999, 0.99999),
        lambda: [np.full(3, np.nan), np.zeros((0, 2)), np.inf, True, "text", jax.random.key(0)],
        lambda: [np.array([-(2**31), 2**31 - 1]), np.uint64(2**32 - 1)],
    ],
)
def test_ordinary_data_is_quiet(make):
    prepare(lambda x, data: x[0], args=(make(),))


def reading(data):
    return lambda x: total(x, data)


PLACES = {
    r"args\[0\]\['t'\]": lambda a: prepare(args=({"t": a},)),
    r"Each in args\[1\]": lambda a: prepare(args=(1.0, jabc.Each(np.stack([a, a])))),
    "function's data": lambda a: prepare(jax.tree_util.Partial(lambda a, x: total(x, a), a)),
    "an array": lambda a: prepare(reading(a)),
    "reads": lambda a: prepare(lambda x: jax.jit(reading(a[1:]))(x)),
    "constraint's args": lambda a: prepare(constraints={"type": "ineq", "fun": total, "args": [a]}),
    "the constant t": lambda a: prepare(lambda p: total(p, p["t"]), {"a": jabc.Real(0, 1), "t": a}),
    "the Choice n": lambda a: prepare(bounds={"n": jabc.Choice([a, a])}),
    r"args\[0\]": lambda a: jax.eval_shape(
        lambda: jabc.minimize(total, [(0, 1)], "de", args=(a,)).fun
    ),
}


@pytest.mark.parametrize("name", PLACES)
def test_every_way_in_is_checked_and_named(name):
    with pytest.warns(UserWarning, match=f"{name}.*enable_x64"):
        PLACES[name](CLOCK)
    with pytest.raises(ValueError, match=f"{name}.* holds 6,000,000,000.*enable_x64"):
        PLACES[name](COUNTS)


def test_nothing_is_said_where_nothing_is_narrowed():
    prepare(lambda x: total(x, 1000 * (CLOCK - CLOCK[0]), COUNTS / 2))
    prepare(lambda x, *_: 0.0, [(1.6e9, 1.6e9 + 1)], args=(CLOCK, jabc.Each(COUNTS)), host=True)
    with jax.enable_x64(True):
        prepare(bounds=jabc.Integer(1, 10**11), args=(CLOCK, COUNTS))


@pytest.mark.parametrize(
    "options",
    [
        {"args": (2**31,)},
        {"args": ([1, -(10**30)],)},
        {"fun": lambda x: x[0] * 2**40},
        {"bounds": jabc.Integer(1, 10**11, log=True)},
        {"bounds": jabc.Integer(0, jabc.Each([5, 2**31]))},
        {"bounds": jabc.Integer(0, None), "x0": 10**10},
    ],
)
def test_integers_that_would_wrap_are_refused(options):
    with pytest.raises((ValueError, OverflowError), match=r"int32.*enable_x64"):
        prepare(**options)


@pytest.mark.parametrize("value", [np.int64(5 * 10**9), np.int64(2**32), np.array([2**32 + 5, 7])])
def test_a_constant_is_refused_whatever_it_wraps_to(value):
    with pytest.raises(ValueError, match="the constant n holds"):
        prepare(lambda p: total(p, p["n"]), {"a": jabc.Real(0, 1), "n": value})


def limited(lb, ub):
    return {"constraints": SimpleNamespace(fun=jnp.sum, lb=lb, ub=ub)}


@pytest.mark.filterwarnings("ignore:overflow encountered")
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"args": (1e39, 1)}, r"args\[0\] holds 1e\+39"),
        ({"target": 1e39}, "target holds"),
        ({"target": jabc.Each([0, 1e39])}, "target holds"),
        (limited(1e39, np.inf), "lb or ub holds"),
        (limited(1.6e9, 1.6e9 + 9), "lb and ub"),
        ({"bounds": {"t": jabc.Real(1.6e9, 1.6e9 + 600)}}, "the bounds of t"),
        ({"bounds": jabc.Choice([1, 1 + 1e-9, 7])}, "two options"),
        ({"bounds": jabc.Integer(0, 2**25)}, "skips whole numbers"),
        ({"bounds": jabc.Integer(1, 2**23, log=True)}, "skips whole numbers"),
        ({"bounds": jabc.Each(np.array([[[0, 2**25]]])), "integrality": True}, "skips whole"),
        ({"bounds": jabc.Permutation(2, 1e39 * np.eye(2)), "algorithm": None}, "distances"),
    ],
)
def test_the_other_arguments_get_warnings(options, words):
    with pytest.warns(UserWarning, match=f"{words}.*enable_x64"):
        prepare(**options)


def test_an_open_integer_stops_at_the_end_of_its_range():
    with pytest.warns(UserWarning, match="end of int32's range"):
        result = jabc.maximize(jnp.float32, jabc.Integer(0, None), "de", x0=1000, max_evals=500)
    assert int(result.x) == 2**31 - 1


@pytest.mark.parametrize(
    "name",
    [n if n == "adaptive" else pytest.param(n, marks=pytest.mark.slow) for n in ALGORITHMS],
)
def test_our_counts_hold_a_vast_dimension(name, monkeypatch):
    monkeypatch.setattr(jabc._jax.machine, "require", lambda *_: None)
    dim = 220_000  # Even the default budget is then beyond int32.
    bounds = jabc.Permutation(dim) if name == "combinatorial" else jabc.Box(np.zeros(dim), 1)
    solve = partial(jabc.minimize, total, bounds, name, args=(1.0,), tol=1e-3)
    assert jax.eval_shape(lambda: solve().x).shape == (dim,)
