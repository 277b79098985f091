"""A problem of `Each` gets what it would get alone, whatever its neighbours are."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jabc
from jabc import Each, Status

DE = jabc.DE(members=8)
INF = np.inf
slow = pytest.mark.slow


def misfit(p, centre):
    ratios = (p["free"] / centre[0], p["rate"] / centre[1], p["count"] / centre[2])
    return sum((ratio - 1) ** 2 for ratio in ratios) - jnp.cos(p["angle"] - centre[3])


def drawn(seed, count):
    """Problems of very different sizes, whose sides are open or closed at random."""
    rng = np.random.default_rng(seed)
    centre = np.c_[10 ** rng.uniform(-9, 9, (count, 2)), rng.integers(3, 30, (count, 2))]
    low, high = np.c_[-centre[:, 0], centre[:, 1] / 99, np.zeros(count), centre[:, 3]], 9 * centre
    low[:, 0] = np.where(rng.random(count) < 0.5, -INF, low[:, 0])
    high[:, :3] = np.where(rng.random((count, 3)) < 0.5, INF, high[:, :3])
    target = np.where(rng.random(count) < 0.3, -0.5, -INF)
    seeds = rng.integers(0, 2**31, count)
    return {"centre": centre, "low": low, "high": high, "target": target, "seed": seeds}


def arguments(problems, mark=Each):
    low, high, centre = (problems[name].T for name in ("low", "high", "centre"))
    bounds = {
        "free": jabc.Real(mark(low[0]), mark(high[0])),
        "rate": jabc.Real(mark(low[1]), mark(high[1]), log=True),
        "count": jabc.Integer(mark(low[2]), mark(high[2])),
        "angle": jabc.Real(mark(low[3]), mark(high[3]), periodic=True),
    }
    x0 = {name: mark(2 * column) for name, column in zip(bounds, centre, strict=True)}
    marked = {name: mark(problems[name]) for name in ("target", "seed")}
    return {"bounds": bounds, "x0": x0, "args": (mark(problems["centre"]),), **marked}


def solve(problems, mark=Each, **options):
    return jabc.minimize(misfit, **arguments(problems, mark), **{"max_evals": 160} | options)


def row(tree, i):
    return jax.tree.map(lambda array: array[i], tree)


def same(a, b):
    jax.tree.map(np.testing.assert_array_equal, a, b)


def close(a, b, rtol=1e-7):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol), a, b)


@pytest.mark.parametrize(
    "options",
    [
        {"algorithm": DE, "tol": 1e-2},
        pytest.param({"algorithm": "adaptive", "tol": 1e-2, "max_evals": 900}, marks=slow),
        pytest.param({"algorithm": "memetic", "trials": 2}, marks=slow),
        pytest.param({"algorithm": "hybrid", "polish": True, "max_evals": 600}, marks=slow),
    ],
    ids=["de", "adaptive", "memetic", "polish"],
)
def test_no_result_depends_on_the_neighbours(options):
    problems = drawn(0, 8)
    whole = solve(problems, **options)
    for seed in range(1, 7):
        others, order = drawn(seed, 8), np.random.default_rng(seed).permutation(8)
        # Some neighbours have no data, reversed or missing bounds, or a parameter that is fixed.
        others["centre"][0], others["high"][1], others["low"][2] = np.nan, -1, np.nan
        others["low"][3, 1] = others["high"][3, 1] = 0.3
        for name in others:
            others[name][4:] = problems[name][order[:4]]
        mixed = solve(row(others, order), **options)
        same(row(mixed, np.argsort(order)[4:]), row(whole, order[:4]))


@pytest.mark.parametrize(
    ("options", "x64"),
    [
        ({}, True),
        pytest.param({"trials": 2}, False, marks=slow),
        pytest.param({"host": True, "trials": 2}, True, marks=slow),
        pytest.param({"host": "batch"}, True, marks=slow),
    ],
    ids=str,
)
def test_a_problem_has_the_units_the_sides_and_the_seed_that_it_has_alone(options, x64):
    problems, options = drawn(0, 8), options | {"algorithm": DE, "tol": 1e-2, "max_evals": 32}
    with jax.enable_x64(x64):
        together = solve(problems, **options)
        for i in range(8 if options.get("host") else 2):
            alone = solve(row(problems, i), lambda value: value, **options)
            leaves = jax.tree.leaves(row(together, i))
            close(leaves, jax.tree.leaves(alone), 1e-7 if x64 else 1e-3)


@slow
@pytest.mark.parametrize("host", [False, True])
def test_under_jit_known_bounds_keep_their_own_open_sides(host):
    problems, options = drawn(0, 8), {"algorithm": DE, "host": host}

    def of(centre, seed):
        return solve(problems | {"centre": centre, "seed": seed}, **options)

    close(jax.jit(of)(problems["centre"], problems["seed"]), solve(problems, **options))


def near(x, centre):
    return (x[0] / centre - 1) ** 2


@slow
def test_each_start_sets_its_own_unit_for_the_search_and_the_derivative():
    def places(centres):
        options = {"args": (Each(centres),), "x0": Each(centres[:, None] / 2), "max_evals": 800}
        result = jabc.minimize(near, [(0, None)], DE, seed=Each([5, 6, 7]), **options)
        return result.x.sum(), (result.x[:, 0], result.converged)

    centres = np.array([2e-9, 2.0, 2e13])
    slopes, (x, converged) = jax.jit(jax.grad(places, has_aux=True))(centres)
    close((x, slopes), (centres, np.ones(3)), 1e-4)
    assert converged.all()


def test_only_a_problem_with_an_open_side_is_unbounded():
    bounds = Each([[(0, INF)], [(0, 1e13)], [(0, 1e300)]])
    result = jabc.minimize(lambda x: -x[0], bounds, DE, x0=np.ones(1), max_evals=800)
    assert result.status.tolist() == [Status.UNBOUNDED, Status.COMPLETED, Status.COMPLETED]


def test_starts_that_are_mostly_zero_have_the_unit_one():
    result = jabc.minimize(near, [(0, None)], DE, args=(7.0,), x0=[[0], [0], [1e-4]], max_evals=800)
    close(result.x, np.array([7.0]), 1e-3)


def wandered(seed, **options):
    return jabc.minimize(jnp.sum, [(0, 1)] * 2, DE, seed=seed, max_evals=16, **options).x


@pytest.mark.parametrize(
    "make",
    [
        lambda: [3, -1, 2**64 - 1, 2**40],
        lambda: range(4),
        lambda: np.array([3, -1, 2**40, 0]),
        lambda: np.array([3, -1, 9, 0], np.int8),
        lambda: jnp.array([3, -1, 9, 0], np.int32),
        lambda: jax.random.split(jax.random.key(1), 4),
        lambda: list(jax.random.split(jax.random.key(1), 4)),
        lambda: jax.random.split(jax.random.PRNGKey(1), 4),
        lambda: jax.random.split(jax.random.key(1, impl="rbg"), 4),
    ],
)
def test_any_kind_of_seed_gives_what_it_gives_alone(make):
    seeds = make()
    close(wandered(Each(seeds)), np.array([wandered(seed) for seed in seeds]))


@slow
def test_seeds_in_each_under_vmap_and_with_trials():
    keys = jax.random.split(jax.random.key(0), (2, 3))
    mapped = jax.vmap(lambda keys: wandered(Each(keys), trials=2))(keys)
    close(mapped, np.array([[wandered(key, trials=2) for key in some] for some in keys]))


@pytest.mark.parametrize(
    "seeds", [np.ones(3), np.ones((3, 3), int), {"a": np.arange(3)}, [0.5], []]
)
def test_other_seeds_are_refused(seeds):
    with pytest.raises(ValueError, match="seed"):
        wandered(Each(seeds))


def test_a_saved_run_keeps_each_problem_s_seed_and_unit(tmp_path):
    def make(problems):
        return jabc.Run(misfit, algorithm=DE, tol=1e-2, max_evals=160, **arguments(problems))

    problems = drawn(0, 8)
    run = make(problems)
    run.finish()
    run.save(tmp_path / "run")
    same(make(problems).load(tmp_path / "run").extend(80).finish(), run.extend(80).finish())
    problems["seed"][-1] += 1
    with pytest.raises(ValueError, match="different problem: seed in Each"):
        make(problems).load(tmp_path / "run")


def test_a_saved_run_is_refused_for_starts_that_differ_only_in_their_unit(tmp_path):
    def make(last):
        return jabc.Run(jnp.sum, [(0, None)], DE, x0=Each([[1.0], [last]]))

    make(2.0).save(tmp_path / "run")
    with pytest.raises(ValueError, match="units in Each"):
        make(4.0).load(tmp_path / "run")
