"""No finished call is lost or repeated, and failures need not end a search."""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import psutil
import pytest

import jabc
from jabc import Simulator

BOX = [(-5, 5)] * 3
DE = jabc.DE(12)


def bowl(x, centre=1):
    return np.sum((x - centre) ** 2, -1)


def failing_once(error, at):
    def fun(x):
        fun.tries += 1
        if fun.tries == at:
            fun.failed = x.copy()
            raise error
        fun.finished.append(x.tobytes())
        return bowl(x)

    fun.tries, fun.finished = 0, []
    return fun


def solve(fun, bounds=BOX, **options):
    return jabc.minimize(fun, bounds, DE, **{"max_evals": 60, "host": True} | options)


@pytest.mark.parametrize("trials", [None, 2])
@pytest.mark.parametrize("kind", [RuntimeError, KeyboardInterrupt])
@pytest.mark.parametrize("at", [11, 30])
def test_a_step_that_is_cut_short_goes_on_where_it_stopped(kind, at, trials, tmp_path):
    fun = failing_once(kind(), at)
    with pytest.raises(kind) as caught:
        solve(fun, trials=trials)
    run = caught.value.run
    assert run.result.nfev.sum() == at - 1
    assert run.result.best.fun == min(bowl(np.frombuffer(x)) for x in fun.finished)
    if kind is RuntimeError:
        assert repr(float(fun.failed[0])) in caught.value.__notes__[0]
    run.save(tmp_path / "run")
    whole = solve(bowl, trials=trials)
    jax.tree.map(np.testing.assert_array_equal, run.finish(), whole)
    assert len(fun.finished) == whole.nfev.sum()

    fun.finished.clear()
    loaded = jabc.Run(fun, BOX, DE, max_evals=60, host=True, trials=trials).load(tmp_path / "run")
    fun.finished.clear()  # `load` checks the function.
    jax.tree.map(np.testing.assert_array_equal, loaded.finish(), whole)
    assert len(fun.finished) == whole.nfev.sum() - (at - 1)


def test_a_step_that_an_extension_changes_still_counts():
    fun = failing_once(RuntimeError(), 130)
    with pytest.raises(RuntimeError) as caught:
        jabc.minimize(fun, BOX, jabc.HybridABC(20), host=True, max_evals=200)
    assert caught.value.run.extend(103).finish().nfev == len(fun.finished) == 303


def test_a_pool_s_other_calls_are_kept():
    fun = failing_once(RuntimeError(), 3)
    with ThreadPoolExecutor(1) as pool:
        with pytest.raises(RuntimeError) as caught:
            solve(fun, workers=pool)
        assert caught.value.run.result.nfev == 11
        caught.value.run.finish()
    assert len(fun.finished) == 60


@pytest.mark.parametrize("workers", [None, map])
def test_no_call_begins_after_max_time(workers):
    solve(bowl)  # It compiles.
    begun, start = [], time.monotonic()

    def slow(x):
        begun.append(time.monotonic())
        time.sleep(max(0, start + 3.2 - time.monotonic()) * (len(begun) == 5))
        return bowl(x)

    result = solve(slow, max_time=3, workers=workers)
    assert (result.nfev, len(begun), result.status) == (5, 5, jabc.Status.STOPPED)
    assert np.isfinite(result.fun)


@pytest.mark.parametrize("options", [{}, {"batch": True}, {"workers": 2}])
def test_a_known_point_is_free_and_changes_nothing(options):
    model, grid = Simulator(bowl, **options), {"integrality": True, "trials": 2, "max_evals": 240}
    jax.tree.map(np.testing.assert_array_equal, solve(model, **grid), solve(bowl, **grid))
    calls = model.evaluations
    assert len(calls) == len(np.unique(calls.x, axis=0)) < 300
    np.testing.assert_array_equal(calls.fun, bowl(calls.x))
    assert (calls.seconds > 0).all()
    assert not any(calls.error)
    solve(model, **grid)
    assert len(model.evaluations) == len(calls)


def test_a_noisy_one_is_called_every_time():
    random = np.random.default_rng(0)
    model = Simulator(lambda x: bowl(x) + random.normal())
    results = [solve(model, [(0, 1)], integrality=True, noisy=True) for _ in range(2)]
    assert len(model.evaluations) == sum(result.nfev for result in results)


def test_no_value_outlives_its_args_or_its_data():
    model, grid = Simulator(bowl), {"bounds": [(0, 3)], "integrality": True}
    assert [solve(model, args=(centre,), **grid).x[0] for centre in (1, 2)] == [1, 2]
    assert solve(model, args=(jabc.Each([3, 0, 1]),), **grid).x[:, 0].tolist() == [3, 0, 1]
    data = np.array([1.0])
    model = Simulator(lambda x: bowl(x, data) + data[0] / 10)
    assert solve(model, **grid).x == 1
    data += 1
    assert solve(model, **grid).x == 2
    with pytest.raises(ValueError, match="other parameters"):
        solve(model)


def test_earlier_calls_are_free_starts_on_any_scale():
    space = {"kind": jabc.Choice(["a", None]), "rate": jabc.Real(1e-6, 1, log=True, shape=2)}
    model = Simulator(lambda p: p["rate"].sum())
    best, paid = solve(model, space).fun, len(model.evaluations)
    again = solve(model, space, x0=model.evaluations.x, max_evals=paid, seed=1)
    assert (again.fun, len(model.evaluations)) == (best, paid)


def test_failures_are_the_worst_value_up_to_a_limit():
    def fun(x):
        return None if x[0] > 4 else 1 / int(x[0] > -4) * bowl(x)

    model = Simulator(fun, max_failures=100)
    result = jabc.maximize(model, BOX, DE, max_evals=60, constraints=lambda x: x[1])
    calls = model.evaluations
    failed = abs(calls.x[:, 0]) > 4
    assert (calls.fun[failed] == -np.inf).all()
    assert [error.split(":")[0] for error in calls.error if error] == [
        "ValueError" if x > 0 else "ZeroDivisionError" for x in calls.x[failed, 0]
    ]
    assert abs(result.x[0]) <= 4

    model = Simulator(lambda x: 1 / 0, max_failures=3)
    with pytest.raises(ZeroDivisionError) as caught:
        solve(model)
    assert (len(model.evaluations), caught.value.run.result.nfev) == (4, 3)
    assert not solve(Simulator(lambda x: 1 / 0, max_failures=np.inf)).success


@pytest.mark.parametrize("workers", [None, pytest.param(2, marks=pytest.mark.slow)])
def test_a_hung_call_is_ended_with_its_subprocesses(workers, tmp_path):
    def fun(x):
        if list(x) == [4, 0, 0]:
            child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(100)"])
            (tmp_path / "pid").write_text(str(child.pid))
            child.wait()
        return os._exit(3) if list(x) == [3, 0, 0] else float(x @ x)

    model = Simulator(fun, workers=workers, timeout=2, max_failures=2)
    assert solve(model, x0=[[4, 0, 0], [3, 0, 0]]).success
    errors = sorted(error.split(":")[0] for error in model.evaluations.error if error)
    assert errors == ["ChildProcessError", "TimeoutError"]
    assert not psutil.pid_exists(int((tmp_path / "pid").read_text()))


def test_what_cannot_work_is_refused(tmp_path):
    with pytest.raises(ValueError, match="pool of yours"):
        Simulator(bowl, workers=map, timeout=1)
    with pytest.raises(ValueError, match="given twice"):
        solve(Simulator(bowl, workers=2), workers=3)
    with pytest.raises(ValueError, match="needs Python"):
        jax.jit(lambda: solve(Simulator(bowl)).fun)()
    with pytest.raises(ValueError, match="one problem"):
        solve(Simulator(bowl, journal=tmp_path / "a.csv"), args=(jabc.Each([1, 2]),))
