"""Values that are more than real numbers: complex ones, and options that are given back."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jabc

CENTRE = np.array([0.5 - 1j, -1 + 0.25j])


def distance(z, centre):
    # With `abs`, JAX's second derivative would be zero on a search that lands exactly.
    return ((z - centre) * jnp.conj(z - centre)).real.sum()


solve = jax.tree_util.Partial(jabc.minimize, distance, algorithm="de", max_evals=4000)


class Filter(eqx.Module):
    poles: jax.Array
    gain: jax.Array
    order: int


@pytest.mark.slow
def test_a_model_with_complex_values_is_fitted_and_polished():
    def loss(model):
        return distance(model.poles, CENTRE) + (model.gain - model.order) ** 2

    start = Filter(jnp.ones(2, complex), jnp.ones(()), 3)
    fit = jabc.minimize(loss, jabc.Box(None, None), "de", x0=start, polish=True, max_evals=1000)
    np.testing.assert_allclose(fit.x.poles, CENTRE, atol=1e-6)
    np.testing.assert_allclose(fit.x.gain, 3, atol=1e-6)
    assert fit.converged


def test_complex_bounds_are_a_rectangle_on_the_host():
    with jax.enable_x64(False):
        box = jabc.Box([-2 - 0.5j, -2 - 2j], 2)
        fit = solve(box, args=(CENTRE,), host=True, trials=2)
    np.testing.assert_allclose(fit.best.x, [0.5 - 0.5j, CENTRE[1]], atol=1e-3)


def test_each_complex_problem_has_its_own_answer():
    centres = np.stack([CENTRE, 1j * CENTRE])
    with jax.enable_x64(False):
        fit = solve(jabc.Box(-2, 2), args=(jabc.Each(centres),), x0=jabc.Each(centres / 2))
    np.testing.assert_allclose(fit.x, centres, atol=1e-3)


@pytest.mark.slow
def test_a_complex_answer_has_a_derivative():
    def answer(scale):
        return solve(jabc.Box(-2, 2), args=(scale * CENTRE,), x0=[0j, 0j]).x

    np.testing.assert_allclose(jax.jit(jax.jacfwd(answer))(1.0), CENTRE, atol=1e-6)
    slope = jax.jit(jax.grad(lambda scale: answer(scale).imag.sum()))(1.0)
    np.testing.assert_allclose(slope, CENTRE.imag.sum(), atol=1e-6)


def test_a_complex_run_is_saved_and_loaded(tmp_path):
    def make():
        box = jabc.Box(-2, 2)
        return jabc.Run(distance, box, "de", args=(CENTRE,), x0=[0j, 0j], host=True, max_evals=200)

    first, second = make(), make()
    expected = first.finish().x
    first.save(tmp_path / "run.npz")
    second.load(tmp_path / "run.npz")
    np.testing.assert_array_equal(second.finish().x, expected)


@pytest.mark.parametrize("trials", [None, 2])
@pytest.mark.parametrize(
    "options", [[1.0, 1, True], [0.5, False, 2], [(1, 2.0), (3.0, 4), (5, 6)], [0.5, 2**60 + 1, 3]]
)
def test_a_host_gets_and_returns_the_very_option(options, trials):
    def cost(option):
        return float(option is not options[1])

    fit = jabc.minimize(cost, jabc.Choice(options), "de", host=True, trials=trials, max_evals=100)
    assert fit.best.x is options[1]
    assert fit.best.fun == 0


def test_a_start_is_told_from_equal_options_by_its_type():
    seen = []
    space = jabc.Choice([1.0, True, 1])
    jabc.minimize(lambda n: seen.append(n) or 0.0, space, "de", x0=1, host=True, max_evals=100)
    assert type(seen[0]) is int
