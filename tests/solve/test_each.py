"""Many problems in one solve."""

import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jabc
from jabc import Each, Status
from jabc._solve.engine import batch, steppers

BOX = [(-5, 5)] * 2
DE = jabc.DE(members=10)
CENTRES = np.random.default_rng(0).uniform(-4, 4, (5, 2))
MANY = np.random.default_rng(1).uniform(-4, 4, (300, 2))  # enough for blocks of several tiles


def bowl(x, centre):
    return ((x - centre) ** 2).sum(-1)


def solve(centres=CENTRES, bounds=BOX, algorithm=DE, **options):
    options = {"max_evals": 1000} | options
    return jabc.minimize(bowl, bounds, algorithm, args=(Each(centres),), **options)


def same(a, b):
    jax.tree.map(np.testing.assert_array_equal, a, b)


def test_each_problem_is_solved_as_it_would_be_alone():
    result = solve(MANY, tol=1e-6, max_evals=3000, trials=2)
    assert result.x.shape == (300, 2, 2)
    assert result.history.shape == (300, 2, 100)
    assert np.mean(result.status == Status.SETTLED) > 0.9
    for i in (0, 130, 299):
        alone = jabc.minimize(bowl, BOX, DE, args=(MANY[i],), tol=1e-6, max_evals=3000, trials=2)
        np.testing.assert_array_equal(result.nfev[i], alone.nfev)
        np.testing.assert_allclose(result.x[i], alone.x, rtol=1e-9)
        np.testing.assert_allclose(result.history[i], alone.history, atol=1e-12)
        np.testing.assert_array_equal(result.history_nfev[i], alone.history_nfev)


def test_best_is_chosen_per_problem():
    result = solve(trials=3, max_evals=50)
    best = np.argmin(result.fun, 1)
    assert len(set(best.tolist())) > 1
    same(result.best.x, np.asarray(result.x)[range(5), best])
    same(result.best.best.fun, result.fun.min(1))
    same(jax.tree.map(lambda a: a[3], result).best.fun, result.fun[3].min())
    assert "15 COMPLETED" in repr(result)
    lone = solve(max_evals=50)
    assert lone.best.x.shape == (5, 2)
    assert "5 COMPLETED" in repr(lone)


@pytest.mark.parametrize(
    "algorithm",
    [
        "adaptive",
        pytest.param("memetic", marks=pytest.mark.slow),
        pytest.param("hybrid", marks=pytest.mark.slow),
    ],
)
def test_lines_are_fitted_to_their_own_data(algorithm):
    t, rng = np.linspace(0, 1, 9), np.random.default_rng(2)
    data = {"y": rng.normal(size=(6, 9)), "weight": rng.uniform(1, 2, (6, 9))}

    def misfit(p, t, data):
        return jnp.sum((data["weight"] * (p["slope"] * t + p["offset"] - data["y"])) ** 2)

    box = jabc.Box({"slope": -9, "offset": -9}, {"slope": 9, "offset": 9})
    result = jabc.minimize(misfit, box, algorithm, args=(t, Each(data)), tol=1e-8, polish=True)
    exact = [np.polyfit(t, y, 1, w=w) for y, w in zip(*data.values(), strict=True)]
    np.testing.assert_allclose(np.c_[result.x["slope"], result.x["offset"]], exact, atol=1e-7)
    assert result.converged.shape == (6,)
    assert result.converged.all()


@pytest.mark.slow
def test_constraints_and_the_polish_see_each_problem_s_data():
    def beyond(x, centre):
        return centre[0] + 0.5 - x[0]

    result = solve(MANY, constraints=beyond, polish=True, max_evals=2000)
    np.testing.assert_allclose(result.x, MANY + np.array([0.5, 0]), atol=1e-5)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_a_bad_problem_spoils_no_other(transform):
    centres, upper = CENTRES.copy(), np.full((5, 2), 5.0)
    centres[0, 0], upper[1, 0], upper[2, 1], upper[3] = np.nan, -6, np.nan, -4.5
    solved = transform(lambda c, u: solve(c, jabc.Box(-5, Each(u))))
    result = solved(centres, upper)
    assert [Status(s).name for s in result.status.tolist()] == [
        *("NO_FINITE_VALUE", "INVALID_BOUNDS", "INVALID_BOUNDS", "COMPLETED", "COMPLETED")
    ]
    centres[0], upper[1:3] = CENTRES[0], 5
    np.testing.assert_array_equal(result.x[3:], solved(centres, upper).x[3:])
    assert (result.x[3] <= -4.5).all()


def test_bounds_starts_and_targets_may_differ_per_problem():
    pairs = np.stack([CENTRES - 1, CENTRES + 1], -1)
    starts, targets = CENTRES + 0.5, [0.5 + 1e-9, 1e-3, -1, 0.6, 1e-2]
    result = solve(bounds=Each(pairs), x0=Each(starts), target=Each(targets))
    assert result.success.tolist() == [True, True, False, True, True]
    assert result.nfev[np.array([0, 2, 3])].tolist() == [10, 1000, 10]
    only_starts = jabc.minimize(bowl, BOX, DE, args=(CENTRES[0],), x0=Each(CENTRES), max_evals=10)
    assert (only_starts.fun == 0).tolist() == [True, False, False, False, False]


def test_per_problem_bounds_are_rounded_inward():
    with jax.enable_x64(False):
        result = jabc.maximize(jnp.sum, Each([[(0, 0.1)], [(0, 0.3)]]), "abc", max_evals=2000)
    assert result.x.dtype == np.float32
    gaps = np.array([[0.1], [0.3]]) - np.asarray(result.x, float)
    assert ((gaps >= 0) & (gaps < 1e-6)).all()


@pytest.mark.slow
def test_a_slow_problem_holds_up_only_its_tile():
    targets = Each(np.where(np.arange(len(MANY)) % 32 == 0, -1, 1e9))
    run = jabc.Run(bowl, BOX, DE, args=(Each(MANY),), max_evals=5000, target=targets)
    result = run.finish()
    assert set(result.nfev.tolist()) == {10, 5000}
    # A callback in the objective would switch the tiles off, so the colonies show who has worked.
    members = np.concatenate([b.trial.state.population.values for b in run._batch.blocks])[:300]
    assert 10 <= np.sum(members.max(1) < 1e-25) <= 3 * 32


@pytest.mark.slow
def test_under_jit_it_gives_the_same_and_each_problem_s_derivative():
    def places(scales):
        return solve(scales[:, None] ** 2 * MANY, tol=1e-8, max_evals=3000, polish=True)

    def total(scales):
        result = places(scales)
        return result.x[:, 0].sum(), result

    ones = np.ones(len(MANY))
    plain, (slopes, jitted) = places(ones), jax.jit(jax.grad(total, has_aux=True))(ones)
    same(jitted.nfev, plain.nfev)
    np.testing.assert_allclose(jitted.x, plain.x, atol=1e-9)
    np.testing.assert_allclose(slopes, 2 * MANY[:, 0], atol=1e-6)


@pytest.mark.slow
def test_derivatives_reach_shared_args_and_per_problem_bounds_under_vmap():
    def total(shift, lower):
        def fun(x, centre, shift):
            return bowl(x, centre + shift)

        box, args = jabc.Box(Each(lower), [9, 9]), (Each(CENTRES), shift)
        return jabc.minimize(fun, box, DE, args=args, trials=2, polish=True).best.x.sum()

    lower = np.array([-9.0, -9, -9, 6, 6])
    by_shift, by_lower = jax.vmap(jax.grad(total, (0, 1)), (0, None))(jnp.array([0.0, 1]), lower)
    np.testing.assert_allclose(by_shift, 6, atol=1e-6)
    np.testing.assert_allclose(by_lower, [[0, 0, 0, 2, 2]] * 2, atol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"host": True},
        {"host": "batch"},
        {"host": True, "workers": 2},
        {"host": "batch", "trials": 2},
    ],
    ids=str,
)
def test_a_host_gets_each_problem_s_data(options):
    traced = solve(target=1e-3, trials=options.get("trials"))
    host = jabc.minimize(
        lambda x, c: ((x - c) ** 2).sum(-1),
        BOX,
        DE,
        args=(Each(CENTRES),),
        target=1e-3,
        max_evals=1000,
        **options,
    )
    same(host.nfev, traced.nfev)
    np.testing.assert_allclose(host.x, traced.x, rtol=1e-9)


def test_a_host_takes_text_and_under_jit_numbers():
    def fun(x, word):
        return (x[0] - len(word)) ** 2

    with ThreadPoolExecutor(2) as pool:
        words = Each(["a", "abc"])
        result = jabc.minimize(fun, [(0, 5)], DE, args=(words,), host=True, tol=1e-6, workers=pool)
    np.testing.assert_allclose(result.x, [[1], [3]], atol=1e-2)
    jitted = jax.jit(lambda centres: solve(centres, host=True, target=1e-3).nfev)(CENTRES)
    same(jitted, solve(target=1e-3).nfev)


@pytest.mark.parametrize("state_bytes", [2**24, 1])
def test_a_run_is_saved_resumed_and_extended(tmp_path, monkeypatch, state_bytes):
    def make(centres=MANY):
        bounds = jabc.Box(Each(centres - 1), 5)
        return jabc.Run(bowl, bounds, DE, args=(Each(centres),), tol=1e-6, max_evals=3000)

    monkeypatch.setattr(batch, "_STATE_BYTES_WITH_EACH", state_bytes)
    whole = make().finish()
    monkeypatch.setattr(steppers, "CHUNK_SECONDS", 1e-9)
    run = make()
    for _ in range(20):
        run._batch.work_until(time.monotonic())
    assert Status.STOPPED in run.result.status
    run.save(tmp_path / "run")
    same(make().load(tmp_path / "run").finish(), whole)
    longer = run.extend(500).finish()
    assert (longer.fun <= whole.fun).mean() > 0.9
    other = MANY.copy()
    other[-1, -1] += 1e-3
    with pytest.raises(ValueError, match="different problem: Each"):
        make(other).load(tmp_path / "run")


def test_it_shows_progress(capsys):
    solve(progress=True)
    assert "100%" in capsys.readouterr().err


def test_debug_nans_names_the_problem():
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="problem 2"):
        jabc.minimize(lambda x, c: jnp.sqrt(c) + x[0], BOX, DE, args=(Each([1, 1, -1.0]),))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"args": (Each(1.0),)}, "leading axis"),
        ({"args": (Each([]),)}, "leading axis"),
        ({"args": (Each({}),)}, "no array"),
        ({"args": (Each([[1], [1, 2]]),)}, "unequal length"),
        ({"args": (Each(list(CENTRES)),)}, "np.stack"),
        ({"args": ({"c": Each(CENTRES)},)}, "whole entry"),
        ({"args": (Each(["a"]),)}, "host=True"),
        ({"args": (Each(np.ma.masked_less(CENTRES, 0)),)}, "mask"),
        ({"x0": Each(CENTRES[:3])}, r"5 in args\[0\] and 3 in x0"),
        ({"target": Each(CENTRES)}, "one number for each"),
        ({"target": np.zeros(5)}, "jabc.Each"),
        ({"host": Each([False] * 5)}, "must share host"),
        ({"seed": Each(range(3))}, r"5 in args\[0\] and 3 in seed"),
        ({"bounds": Each(CENTRES)}, r"not \(D, 2\)"),
    ],
)
def test_bad_input_is_refused_with_its_remedy(options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        jabc.minimize(**{"fun": bowl, "bounds": BOX, "args": (Each(CENTRES),)} | options)
