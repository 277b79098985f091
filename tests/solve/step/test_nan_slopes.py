"""Descents where the objective is finite and JAX's gradient is NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jabc

TIMES = np.linspace(0, 4, 30)
BOX = [(0, 10), (0, 5)]


def misfit(p, curve):
    return jnp.nansum((p[0] * jnp.exp(-p[1] * TIMES) - curve) ** 2)


def bowl(x):
    """Its minimum is at (2, 1). The root is never chosen, but it makes every slope NaN."""
    return jnp.where(x.sum() < 99, jnp.sum((x - np.array([2, 1])) ** 2), jnp.sqrt(x.sum() - 99))


@pytest.mark.parametrize("wrap", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.slow)])
def test_memetic_fits_curves_with_gaps_and_their_neighbours_are_unchanged(wrap):
    rates = np.linspace(0.3, 2, 40)
    whole = 2 * np.exp(-rates[:, None] * TIMES)
    gappy = whole.copy()
    gappy[::2, 7] = np.nan

    @wrap
    def fit(curves):
        return jabc.minimize(misfit, BOX, "memetic", args=(jabc.Each(curves),), max_evals=200).x

    with jax.enable_x64(False):
        with_gaps, without = np.asarray(fit(gappy)), np.asarray(fit(whole))
    assert np.mean(abs(with_gaps[::2, 1] / rates[::2] - 1) < 1e-3) >= 0.95
    np.testing.assert_array_equal(with_gaps[1::2], without[1::2])


@pytest.mark.parametrize(
    ("options", "answer"),
    [
        ({"bounds": [(0, 10), (1.5, 5)]}, [2, 1.5]),
        pytest.param({"integrality": [False, True]}, [2, 1], marks=pytest.mark.slow),
        pytest.param({"constraints": lambda x: x.sum() - 2}, [1.5, 0.5], marks=pytest.mark.slow),
        pytest.param({"polish": optax.lbfgs()}, [2, 1], marks=pytest.mark.slow),
    ],
)
def test_the_polish_finds_the_last_digits(options, answer):
    # With no difference to add, DE only recombines its first points.
    rough = {"algorithm": jabc.DE(members=30, f=0), "max_evals": 3000, "trials": 4}
    result = jabc.maximize(lambda x: -bowl(x), **{"bounds": BOX, "polish": True} | rough | options)
    np.testing.assert_allclose(result.best.x, answer, atol=1e-6)
