"""Objectives in plain Python and NumPy."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import jabc
from jabc._solve.engine import host_stepper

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


def sphere(x):
    return np.sum((x - 1) ** 2, -1)


def solve(fun=sphere, **options):
    options = {"host": True, "trials": 3, "max_evals": 100, "constraints": lambda x: x[0]} | options
    return jabc.minimize(fun, BOX, DE, **options)


@pytest.mark.parametrize("host", [True, "batch"])
def test_batches_and_workers_give_the_serial_numbers(host):
    from distributed import Client

    expected, offset = solve(), np.zeros(1)
    quiet = {"processes": False, "dashboard_address": None, "protocol": "inproc"}
    with ThreadPoolExecutor(2) as threads, Client(**quiet) as client:
        for workers in (1, 2, map, threads, client):
            result = solve(lambda x: np.sum((x - 1 + offset) ** 2, -1), host=host, workers=workers)
            jax.tree.map(np.testing.assert_array_equal, result, expected)


def test_a_batch_must_have_a_value_for_each_row():
    with pytest.raises(ValueError, match="each of the 30 rows"):
        solve(np.sum, host="batch")


@pytest.mark.parametrize("workers", [1, 2, map])
def test_every_exception_arrives_with_the_run(workers):
    class Crash(Exception):
        def __init__(self, code, part):
            super().__init__(f"{part} failed")
            self.code = code

    def broken(x, kind):
        if abs(x).sum() < 1:
            raise StopIteration("mine") if kind == "stop" else Crash(7, "mesh")
        return x @ x

    for kind, expected, text in (("stop", StopIteration, "mine"), ("crash", Crash, "mesh failed")):
        with pytest.raises(expected) as caught:
            jabc.minimize(broken, BOX, DE, args=(kind,), host=True, workers=workers)
        assert caught.value.args == (text,)
        assert caught.value.run.result.nfev > 0
    assert caught.value.code == 7


def test_a_worker_s_death_is_an_error():
    with pytest.raises(ChildProcessError, match="worker process died"):
        solve(lambda x: os._exit(1), workers=2)


@pytest.mark.parametrize("host", [True, "batch"])
def test_keep_feasible_spares_the_simulator(host):
    def simulate(x):
        assert (x[..., 0] <= x[..., 1]).all()
        return np.sum((x - [3, 2]) ** 2, -1)

    rule = LinearConstraint([1, -1], ub=0, keep_feasible=True)
    result = jabc.minimize(simulate, BOX, jabc.DE(30), constraints=rule, host=host, max_evals=3000)
    np.testing.assert_allclose(result.x, 2.5, atol=1e-2)


class Drawing:
    """Its state holds a typed key, a weak number and an array too large to be packed."""

    def init(self, key, bounds, max_evals):
        return key, 1.0, jnp.zeros(2000, np.float32)

    def ask(self, state):
        key, draw = jax.random.split(state[0])
        x = state[1] * jax.random.uniform(draw, (4, 2)) + state[2][0]
        return x, (key, 0.9 * state[1], state[2] + 0.01)

    def tell(self, state, values):
        return state


@pytest.mark.parametrize("trials", [None, 3])
def test_a_mended_function_goes_on_from_a_saved_error(trials, tmp_path):
    calls = []

    def flaky(x):
        calls.append(x)
        return 1 / (len(calls) - 4 * 5 * (trials or 1) - 2) * 0 + x @ x

    def make(fun, **options):
        return jabc.Run(fun, BOX, Drawing(), max_evals=80, trials=trials, **options)

    with pytest.raises(ZeroDivisionError) as caught:
        make(flaky, host=True).finish()
    assert caught.value.run.result.nfev.sum() == len(calls) - 1
    caught.value.run.save(tmp_path / "run")
    mended = make(lambda x: x @ x, host=True).load(tmp_path / "run").finish()
    np.testing.assert_allclose(mended.history, make(lambda x: x @ x).finish().history, rtol=1e-6)


@pytest.mark.parametrize("algorithm", [jabc.DE(12), "adaptive"])
def test_the_points_do_not_depend_on_where_chunks_end(algorithm, monkeypatch):
    def evaluated(chunk_seconds):
        def fun(x):
            points.append(x.tolist())
            return float(np.sum(np.log(x) ** 2))

        points = []
        monkeypatch.setattr(host_stepper, "CHUNK_SECONDS", chunk_seconds)
        space = jabc.Real(1e-6, 7, log=True, shape=4)
        result = jabc.minimize(fun, space, algorithm, host=True, max_evals=400)
        assert result.x.tolist() in points
        return points

    assert evaluated(0) == evaluated(60)
