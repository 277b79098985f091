"""Objectives in plain Python and NumPy."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jabc

BOX = [(-5, 5)] * 2
DE = jabc.DE(members=10)


def test_matches_the_traced_run_and_counts_its_calls():
    calls, options = [], {"trials": 3, "target": 1e-4, "max_evals": 1000}

    def simulator(x, log):
        assert type(x) is np.ndarray
        assert threading.current_thread() is caller
        log.append(x.copy())
        x -= 1  # writing to x harms nothing
        return float(x @ x)

    caller = threading.current_thread()
    host = jabc.minimize(simulator, BOX, DE, args=(calls,), host=True, **options)
    traced = jabc.minimize(lambda x: jnp.sum((x - 1) ** 2), BOX, DE, **options)
    assert len(calls) == host.nfev.sum()
    assert len(set(host.nfev.tolist())) > 1
    for ours, theirs in zip(jax.tree.leaves(host), jax.tree.leaves(traced), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9)


@pytest.mark.parametrize("kind", [ZeroDivisionError, KeyboardInterrupt])
@pytest.mark.parametrize("host", [True, False])
def test_an_exception_arrives_as_itself(kind, host):
    error = kind("mine")

    def broken(x):
        raise error

    with pytest.raises(kind) as caught:
        jabc.minimize(broken, BOX, DE, host=host, trials=3)
    assert caught.value is error


def test_constraints_integers_and_pytrees():
    def fun(x):
        assert x["n"] == round(float(x["n"]))
        return x["n"] + x["r"]

    box = jabc.Box({"n": 0, "r": 0}, {"n": 9, "r": 1})
    result = jabc.minimize(
        fun,
        box,
        DE,
        host=True,
        constraints=lambda x: [2.5 - x["n"]],
        integrality={"n": True, "r": False},
        max_evals=1000,
    )
    assert result.fun == pytest.approx(3, abs=1e-3)


def test_under_jit_and_vmap():
    calls = []

    def fun(x, centre):
        calls.append(x)
        return np.sum((np.asarray(x) - centre) ** 2)

    def run(centre):
        return jabc.minimize(fun, BOX, DE, args=(centre,), host=True, target=1e-3, max_evals=900)

    result = jax.jit(jax.vmap(run))(jnp.array([1.0, -2.0]))
    np.testing.assert_allclose(result.x, [[1, 1], [-2, -2]], atol=0.04)
    assert len(calls) == result.nfev.sum()
    assert jax.jit(lambda: run(1.0).nfev)() == result.nfev[0]
