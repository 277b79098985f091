"""What MemeticABC finds, against known minima and scipy's L-BFGS-B."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jabc
from jabc._solve.setup.options import Options
from jabc._solve.setup.request import Request

BOX = [(-5, 5)] * 6
CENTRE = np.array([1.0, -2.0, 0.5, 3.0, -1.5, 2.5])


def cluster(x):
    i, j = np.triu_indices(13, 1)
    sixth = jnp.sum((x["atoms"][i] - x["atoms"][j]) ** 2, 1) ** -3
    return 4 * jnp.sum(sixth**2 - sixth)


def rastrigin(x, ripple=10.0, floor=0.0):
    return jnp.maximum(
        jnp.sum((x - CENTRE) ** 2 + ripple * (1 - jnp.cos(2 * np.pi * (x - CENTRE)))), floor
    )


def settle(ripple=10.0, floor=-1.0, max_evals=100_000):
    """These share one program."""
    options = {"args": (ripple, floor), "tol": 1e-8, "trials": 8, "max_evals": max_evals}
    return jabc.Run(rastrigin, BOX, "memetic", **options)


@pytest.mark.slow
def test_finds_the_icosahedron_of_13_atoms():
    box = jabc.Box({"atoms": np.full((13, 3), -2.0)}, {"atoms": 2.0})
    result = jabc.minimize(cluster, box, "memetic", trials=24, max_evals=15_000, target=-44.3268)
    np.testing.assert_allclose(result.fun, -44.326801, atol=2e-6)
    assert np.median(result.nfev) < 1500


def test_tol_waits_for_the_global_minimum_and_is_quick_if_there_is_no_other():
    rugged, smooth = settle().finish(), settle(ripple=0.0).finish()
    np.testing.assert_allclose(rugged.fun, 0, atol=1e-8)
    np.testing.assert_allclose(smooth.fun, 0, atol=1e-8)
    assert (smooth.status == jabc.Status.SETTLED).all()
    assert (rugged.status == jabc.Status.SETTLED).any()
    assert smooth.nfev.max() < 300 < 3000 < rugged.nfev.min()


def test_flat_ground_confirms_nothing():
    result = settle(ripple=0.0, floor=1e3, max_evals=2000).finish()
    assert (result.status == jabc.Status.COMPLETED).all()


def test_a_saved_run_goes_on_exactly_and_an_extended_one_needs_new_witnesses(tmp_path):
    run = settle(ripple=0.0)
    first = run.finish()
    run.save(tmp_path / "run")
    loaded = settle(ripple=0.0).load(tmp_path / "run")
    for each in (run, loaded):
        each.extend(1000)
    again = run.finish()
    assert (again.nfev > first.nfev + 16).all()
    assert (again.status == jabc.Status.SETTLED).all()
    np.testing.assert_array_equal(loaded.finish().nfev, again.nfev)


@pytest.mark.slow
def test_maximizes_on_bounds_beside_fixed_and_whole_coordinates_despite_a_nan_slope():
    rng = np.random.default_rng(0)
    root, pull = rng.normal(size=(8, 8)), 5 * rng.normal(size=8)

    def bowl(x):
        return jnp.sum((root @ x - pull) ** 2)

    def hill(x):
        return -bowl(x[:8]) - (x[8] - 2.3) ** 2 - jnp.sqrt(0 * x[9])

    bounds = [(0.5, 0.5)] + [(-1, 1)] * 7
    jitted = jax.jit(jax.value_and_grad(bowl))
    peer = optimize.minimize(jitted, np.zeros(8), jac=True, bounds=bounds, tol=1e-15)
    assert 0 < np.sum(abs(peer.x) == 1) < 7
    options = {"integrality": np.arange(10) == 8, "max_evals": 6000, "trials": 4}
    result = jabc.maximize(hill, [*bounds, (-9, 9), (0, 1)], "memetic", **options)
    np.testing.assert_allclose(result.x[:, :9], np.tile([*peer.x, 2], (4, 1)), atol=1e-6)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_finite_differences_are_counted_and_suit_the_objectives_precision(dtype):
    seen = []

    def narrow(x):
        seen.append(x)
        return np.sum(np.logspace(0, 3, 6, dtype=dtype) * (x.astype(dtype) - dtype(CENTRE)) ** 2)

    result = jabc.minimize(narrow, BOX, "memetic", host=True, max_evals=299, trials=4)
    assert len(seen) == result.nfev.sum() == 4 * 299
    assert (abs(np.array(seen)) <= 5).all()
    assert (result.fun < 1e5 * np.finfo(dtype).eps).all()


@pytest.mark.slow
def test_descends_from_the_best_of_x0_even_if_other_points_are_lower():
    def well(x):
        return np.sum((x - CENTRE) ** 2) if abs(x - CENTRE).max() < 1.2 else 0.9

    # There are more starts than a step has rows, and the second is the lowest.
    starts = np.tile(CENTRE - 1.1, (9, 1))
    starts[1] = CENTRE + 0.7
    assert well(starts[1]) > 0.9
    result = jabc.minimize(well, BOX, "memetic", host=True, x0=starts, max_evals=49, trials=4)
    assert (result.fun < 1e-6).all()


@pytest.mark.slow
def test_a_forward_only_objective_has_a_derivative_through_a_polished_solve():
    def argmin(theta):
        def fun(x):
            return (
                jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] ** 2), (0, x[0]))[
                    1
                ]
                - 4 * theta * x[0]
            )

        return jabc.minimize(fun, [(-3, 3)], "memetic", max_evals=300, polish=True).x[0]

    # The minimum of x⁴ - 4θx is at the cube root of θ.
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(argmin))(8.0), [2, 1 / 12], rtol=1e-6)


def test_equal_code_with_another_derivative_rule_gets_its_own_gradient():
    def slope(factor):
        square = jax.custom_jvp(lambda x: jnp.sum(x**2))
        square.defjvp(lambda x, dx: (square(*x), factor * x[0] @ dx[0]))
        search = Request.of(Options(square, BOX, "memetic"), maximize=False).search
        return search.gradient(search.problem, CENTRE)[0]

    np.testing.assert_allclose([slope(2), slope(3)], [2 * CENTRE, 3 * CENTRE])


def outside_jax(x):
    return jax.pure_callback(np.sum, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="sequential")


@pytest.mark.parametrize(
    ("fun", "options", "error", "remedy"),
    [
        (outside_jax, {}, TypeError, "host=True for finite differences"),
        (rastrigin, {"constraints": lambda x: x[0]}, ValueError, "default algorithm, with polish"),
        (lambda x, key: x[0], {"noisy": True}, ValueError, "noise: use the default"),
    ],
)
def test_refusals_name_a_remedy(fun, options, error, remedy):
    with pytest.raises(error, match=remedy):
        jabc.minimize(fun, BOX, "memetic", **options)
