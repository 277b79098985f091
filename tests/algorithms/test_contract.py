"""What every algorithm promises. The cases share one objective, so each compiles once."""

import dataclasses
import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jabc
from jabc.algorithms import ALGORITHMS

SMALL = {"sources": 20, "members": 20, "particles": 20}
BOX = np.array([(-5.0, 5.0)] * 3)
CENTRE = np.array([1.0, -2.0, 0.5])
BUDGET = 6000
# The other algorithms are colonies that have quick tests in `colony` and `memetic`.
QUICK = ("hybrid", "adaptive", "de", "pso")


def small(kind, **settings):
    names = {field.name for field in dataclasses.fields(kind)}
    return kind(**{name: size for name, size in SMALL.items() if name in names}, **settings)


@pytest.fixture(
    scope="module",
    params=[
        pytest.param(name, marks=[pytest.mark.slow] * (name not in QUICK))
        for name in [*ALGORITHMS, "hybrid-sequential"]
        if name != "combinatorial"
    ],
)
def algorithm(request):
    if request.param == "hybrid-sequential":
        return small(jabc.HybridABC, update="sequential")
    return small(ALGORITHMS[request.param])


def bowl(x, scale=1.0, offset=0.0, wall=np.inf, beyond=np.nan):
    return jnp.where(x[0] > wall, beyond, scale * jnp.sum((x - CENTRE) ** 2) + offset)


def solve(algorithm, bounds=BOX, scale=1.0, offset=0.0, wall=np.inf, beyond=np.nan, **options):
    options = {"max_evals": BUDGET, "trials": 3, "x0": np.mean(bounds, 1)} | options
    return jabc.minimize(bowl, bounds, algorithm, args=(scale, offset, wall, beyond), **options)


def ask_and_tell(algorithm, state, fun, evaluations):
    """The plain loop: its last state, and every point asked."""
    asked = []
    while state.nfev < evaluations:
        x, state = algorithm.ask(state)
        asked.append(np.array(x))
        with np.errstate(over="ignore"):
            state = algorithm.tell(state, fun(asked[-1]))
    return state, np.concatenate(asked)


def numpy_bowl(x):
    return np.sum((x - CENTRE) ** 2, -1)


@pytest.mark.parametrize(
    ("scale", "offset"), [(1.0, 0.0), (1.0, -1e3), (1e-250, 0.0), (1e305, 0.0), (1e305, -1.7e308)]
)
def test_selection_works_at_any_scale(algorithm, scale, offset):
    result = solve(algorithm, scale=scale, offset=offset)
    assert result.success.all()
    np.testing.assert_allclose(result.x, np.tile(CENTRE, (3, 1)), atol=0.02)


def test_constant_objective(algorithm):
    result = solve(algorithm, scale=0.0, offset=7.0)
    assert result.success.all()
    assert (result.fun == 7).all()


@pytest.mark.parametrize("beyond", [np.nan, np.inf, -np.inf])
def test_finds_the_best_finite_point(algorithm, beyond):
    result = solve(algorithm, wall=-1.0, beyond=beyond)
    assert result.success.all()
    np.testing.assert_allclose(result.fun, 4, atol=0.05)


@pytest.mark.parametrize("beyond", [np.nan, np.inf])
def test_says_when_nothing_is_finite(algorithm, beyond):
    result = solve(algorithm, wall=-np.inf, beyond=beyond)
    assert not result.success.any()
    assert (result.status == jabc.Status.NO_FINITE_VALUE).all()
    assert "finite" in result.best.message


def test_x0_is_evaluated(algorithm):
    assert (solve(algorithm, x0=CENTRE, max_evals=200).fun == 0).all()


def test_each_trial_stops_at_its_target(algorithm):
    result, missed = solve(algorithm, target=0.01), solve(algorithm, target=-1)
    assert (result.status == jabc.Status.TARGET_REACHED).all()
    assert (result.fun <= 0.01).all()
    assert (result.nfev < BUDGET).all()
    assert (missed.status == jabc.Status.TARGET_MISSED).all()
    assert not missed.success.any()


def test_minimize_is_the_plain_loop(algorithm):
    result = solve(algorithm, seed=5, max_evals=300)
    if algorithm._DESCENDS:  # The plain loop tells no gradients, and neither does the host.
        options = {"max_evals": 300, "trials": 3, "x0": np.zeros(3), "seed": 5}
        result = jabc.minimize(numpy_bowl, BOX, algorithm, host=True, **options)
    key = jax.random.fold_in(jax.random.key(5), 2)
    state = algorithm.init(key, BOX, max_evals=300, x0=np.zeros(3))
    state, asked = ask_and_tell(algorithm, state, numpy_bowl, result.nfev[2])
    assert len(asked) == state.nfev == result.nfev[2] <= 300
    np.testing.assert_allclose(state.best_x, result.x[2], rtol=1e-9)
    seen = np.minimum.accumulate(numpy_bowl(asked))[result.history_nfev[2] - 1]
    # A descent gets so near to zero that the last bit of x shows in the value.
    np.testing.assert_allclose(result.history[2], seen, rtol=1e-9, atol=1e-20 * algorithm._DESCENDS)


@pytest.mark.parametrize(
    "bounds",
    [[(0.1, 0.3), (2, 2), (-7, -1e-9)], [(-1.7e308, 1.7e308), (0, 1e-300), (1e308, 1.7e308)]],
)
def test_no_point_leaves_the_box(algorithm, bounds):
    lower, upper = np.transpose(bounds)
    state = algorithm.init(0, bounds, max_evals=1000, x0=lower / 2 + upper / 2)
    _, asked = ask_and_tell(algorithm, state, lambda x: -abs(x / 4).sum(1), 1000)
    assert ((lower <= asked) & (asked <= upper)).all()


def test_a_restored_state_continues_exactly(algorithm, tmp_path):
    start = algorithm.init(1, BOX, max_evals=800, x0=np.zeros(3))
    middle, _ = ask_and_tell(algorithm, start, numpy_bowl, 310)
    _, expected = ask_and_tell(algorithm, middle, numpy_bowl, 700)
    np.savez(tmp_path / "state.npz", *jax.tree.leaves(middle))
    with np.load(tmp_path / "state.npz") as file:
        loaded = jax.tree.unflatten(jax.tree.structure(start), file.values())
    for state in (loaded, pickle.loads(pickle.dumps(middle))):
        np.testing.assert_array_equal(ask_and_tell(algorithm, state, numpy_bowl, 700)[1], expected)


def test_one_dimension_in_float32_under_jit_and_vmap(algorithm):
    def argmax(centre):
        box = jabc.Box({"a": -5}, {"a": 5})
        fun = lambda x: -((x["a"] - centre) ** 2)  # noqa: E731
        return jabc.maximize(fun, box, algorithm, max_evals=2000).x["a"]

    with jax.enable_x64(False):
        found = jax.jit(jax.vmap(argmax))(jnp.array([-1.0, 2.0, 9.0]))
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, [-1, 2, 5], atol=1e-2)


def test_constraints_and_integers_with_float32_bounds(algorithm):
    if algorithm._DESCENDS:
        pytest.skip("it refuses constraints, and its own tests cover integers")
    result = jabc.minimize(
        bowl,
        BOX.astype(np.float32),
        algorithm,
        constraints=lambda x: 3.5 - x[0],
        integrality=[True, False, False],
        max_evals=BUDGET,
    )
    assert (result.x.dtype, result.fun.dtype) == (np.float32, np.float64)
    assert (result.x[0], result.violation) == (4, 0)
    assert result.fun == pytest.approx(9, abs=0.01)


def test_new_numbers_compile_nothing(algorithm, compiles_nothing):
    solve(algorithm)
    other = jax.tree.map(lambda setting: setting * 0.9, algorithm)
    with compiles_nothing():
        solve(other, BOX.astype(int) * 2, scale=3.0, seed=9, target=0.5, max_evals=500)


def test_lowers_for_cuda_and_tpu(algorithm):
    run = jax.jit(lambda seed: solve(algorithm, seed=seed))
    text = jax.export.export(run, platforms=["cuda", "tpu"])(0).mlir_module()
    assert "callback" not in " ".join(re.findall(r"custom_call @(\S+)", text))


def test_refuses_a_budget_below_its_population(algorithm):
    for call in (lambda: solve(algorithm, max_evals=1), lambda: algorithm.init(0, BOX, 1)):
        with pytest.raises(ValueError, match="budget must cover"):
            call()


@pytest.mark.parametrize("name", ALGORITHMS)
def test_refuses_bad_settings(name):
    for field in dataclasses.fields(ALGORITHMS[name]):
        for bad in (-1, np.nan, "many", *([1] if field.name in SMALL else [])):
            with pytest.raises(ValueError, match=f"^{field.name} must"):
                ALGORITHMS[name](**{field.name: bad})
    with pytest.raises(dataclasses.FrozenInstanceError):
        ALGORITHMS[name]().limit = 3


def test_tell_checks_what_it_is_told(algorithm):
    state = algorithm.init(0, BOX, x0=np.zeros(3))
    x, asked = algorithm.ask(state)
    np.testing.assert_array_equal(algorithm.ask(asked)[0], x)
    with pytest.raises(ValueError, match="ask first"):
        algorithm.tell(state, np.zeros(len(x)))
    with pytest.raises(ValueError, match="one value for each"):
        algorithm.tell(asked, np.zeros(len(x) + 1))


def test_the_best_value_of_your_own_loop_has_the_objectives_derivative():
    colony = jabc.ABC(sources=5)

    def told(centre):
        x, state = colony.ask(colony.init(0, [(-1, 1)] * 2, 100))
        state = colony.tell(state, ((x - centre) ** 2).sum(1))
        return state.best_fun, state.best_x

    slope, best = jax.grad(told, has_aux=True)(0.3)
    np.testing.assert_allclose(slope, 2 * (0.3 - best).sum())
