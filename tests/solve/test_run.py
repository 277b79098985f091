"""Watching, stopping, extending, saving and loading."""

import itertools
import signal
import subprocess
import sys
import threading
import time

import jax
import jax.numpy as jnp
import nbformat
import numpy as np
import pytest
from nbclient import NotebookClient

import jabc
from jabc._files import storage
from jabc._solve.engine import batch, compiler

BOX = [(-5, 5)] * 3
DE = jabc.DE(members=10)
ENDLESS = {"max_evals": 2**31 - 1, "trials": 20}


def bumpy(x, centre=1.0):
    return jnp.sum((x - centre) ** 2 + jnp.sin(3 * (x - centre)) ** 2)


def same(result, expected):
    jax.tree.map(np.testing.assert_array_equal, result, expected)


@pytest.fixture
def slow_machine(monkeypatch):
    """A clock by which every step is slow, so that a run pauses after each."""
    seconds = itertools.count()
    monkeypatch.setattr(time, "monotonic", lambda: next(seconds))
    monkeypatch.setattr(compiler, "MOST_FIRST_STEPS", 1)


@pytest.mark.parametrize(
    "options",
    [
        {"algorithm": DE, "trials": 20, "target": 1e-3},
        {"algorithm": "adaptive", "max_evals": 4000},
        {"algorithm": jabc.ABC(10, update="sequential"), "max_evals": 150},
        {"algorithm": DE, "polish": True, "constraints": lambda x, *_: x.sum() - 2},
        {"algorithm": DE, "noisy": True, "fun": lambda x, key: bumpy(x) + jax.random.normal(key)},
        {
            "algorithm": DE,
            "host": True,
            "fun": lambda x: np.sum(x**2),
            "trials": 3,
            "max_evals": 300,
        },
        {"bounds": jabc.Permutation(9), "fun": lambda x: abs(jnp.diff(x)).sum()},
    ],
    ids=["blocks", "adaptive", "sequential", "polish", "noisy", "host", "orderings"],
)
def test_a_run_that_is_saved_at_every_pause_ends_as_an_unbroken_one(options, request, tmp_path):
    options = {"fun": bumpy, "bounds": BOX, "max_evals": 600} | options
    expected, path = jabc.minimize(**options), tmp_path / "run"
    request.getfixturevalue("slow_machine")
    run = jabc.Run(**options)
    assert (run.result.status == jabc.Status.STOPPED).all()
    assert not run.result.nfev.any()
    pauses = 0
    while True:
        pauses += 1
        run.save(path)
        before, run = run.result, jabc.Run(**options).load(path)
        same(run.result, before)
        if not list(itertools.islice(run, 7)):
            break
    assert pauses > 3
    same(run.finish(), expected)


@pytest.mark.slow
def test_another_process_takes_a_run_up(tmp_path, slow_machine):
    run = jabc.Run(bumpy, BOX, DE, max_evals=600)
    next(iter(run))
    run.save(tmp_path / "run")
    script = f"""
import jax, jax.numpy as jnp, jabc
jax.config.update("jax_enable_x64", True)
fun = lambda x, c=1.0: jnp.sum((x - c) ** 2 + jnp.sin(3 * (x - c)) ** 2)
print(jabc.Run(fun, {BOX}, jabc.DE(10), max_evals=600).load("run").finish().x.tolist())
"""
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert printed.strip() == str(run.finish().x.tolist())
    with np.load(tmp_path / "run", allow_pickle=False) as archive:
        assert not any(archive[name].dtype.hasobject for name in archive)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "seed is 0 there and 1 here"),
        ({"bounds": [(-5, 6)] * 3}, r"upper bound is \[5.0, 5.0, 5.0\] there"),
        ({"algorithm": jabc.DE(10, cr=0.5)}, "cr is 0.9 there and 0.5 here"),
        ({"fun": lambda x: bumpy(x, 1.001)}, "the objective gave"),
        ({"maximize": True}, "maximize is False there"),
        ({"max_evals": 700}, "max_evals is 600 there"),
    ],
)
def test_a_different_problem_is_refused_with_the_difference(tmp_path, change, message):
    options = {"fun": bumpy, "bounds": BOX, "algorithm": DE, "max_evals": 600}
    run = jabc.Run(**options)
    run.finish()
    run.save(tmp_path / "run")
    with pytest.raises(ValueError, match=message):
        jabc.Run(**options | change).load(tmp_path / "run")


def test_a_simulator_may_be_mended_but_not_changed(tmp_path):
    def make(fun):
        return jabc.Run(fun, BOX, DE, host=True, max_evals=60)

    run = make(lambda x: x @ x)
    run.finish()
    run.save(tmp_path / "run")
    same(make(lambda x: float(x @ x)).load(tmp_path / "run").result, run.result)
    with pytest.raises(ValueError, match="the objective gave"):
        make(lambda x: x @ x + 1).load(tmp_path / "run")


def test_bad_files_are_named_and_a_failed_save_keeps_the_old_one(tmp_path, monkeypatch):
    run, path = jabc.Run(bumpy, BOX, DE, max_evals=600), tmp_path / "run"
    run.save(path)
    whole, (arrays, facts) = path.read_bytes(), storage.read_arrays(path)
    with monkeypatch.context() as patch:
        patch.setattr(storage.os, "fsync", lambda _: (_ for _ in ()).throw(OSError(28, "full")))
        with pytest.raises(OSError, match="cannot write"):
            run.save(path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [whole]

    path.write_bytes(whole[:-40])
    with pytest.raises(ValueError, match="damaged"):
        run.load(path)
    storage.write_arrays(path, arrays, facts | {"format": 99})
    with pytest.raises(ValueError, match="upgrade jabc"):
        run.load(path)


@pytest.mark.parametrize("host", [False, True])
def test_a_revised_algorithm_goes_on_from_the_best_point(host, tmp_path, monkeypatch, slow_machine):
    run = jabc.Run(bumpy, BOX, DE, max_evals=600, host=host)
    so_far = next(iter(run))
    run.save(tmp_path / "run")
    monkeypatch.setattr(jabc.DE, "_REVISION", 99)
    with pytest.warns(UserWarning, match="best point"):
        later = jabc.Run(bumpy, BOX, DE, max_evals=600, host=host).load(tmp_path / "run")
    same(later.result, so_far)
    assert later.finish().nfev == 600
    assert later.result.fun < so_far.fun


def test_extending_is_a_larger_budget(tmp_path):
    run = jabc.Run(bumpy, BOX, DE, max_evals=300, trials=20)
    run.finish()
    assert (run.extend(300).result.status == jabc.Status.STOPPED).all()
    run.save(tmp_path / "run")
    extended = jabc.Run(bumpy, BOX, DE, max_evals=300, trials=20).load(tmp_path / "run").finish()
    whole = jabc.minimize(bumpy, BOX, DE, max_evals=600, trials=20, history=60)
    same((extended.x, extended.nfev), (whole.x, whole.nfev))
    np.testing.assert_array_equal(
        extended.history, whole.history[:, extended.history_nfev[0] // 10 - 1]
    )


def test_the_default_and_the_polish_gain_from_an_extension():
    run = jabc.Run(bumpy, BOX, max_evals=120)
    assert run.finish().fun > 1e-3
    assert run.extend(4000).finish().fun < 1e-12
    run = jabc.Run(
        bumpy, BOX, DE, max_evals=600, polish=True, constraints=lambda x, *_: x.sum() - 2
    )
    first, second = run.finish(), run.extend(600).finish()
    assert first.nfev + 540 <= second.nfev <= 1200
    assert second.history[-1] == second.fun <= first.fun


def test_threads_change_no_result(monkeypatch):
    results = []
    for cores in (1, 3):
        monkeypatch.setattr(jabc._jax.machine, "cores", lambda cores=cores: cores)
        results.append(jabc.minimize(bumpy, BOX, DE, max_evals=3000, trials=20))
    same(*results)


def test_very_many_trials_drop_their_colonies_and_can_still_be_extended(monkeypatch, tmp_path):
    def crash_at_the_end(result):
        if (result.status != jabc.Status.STOPPED).all():
            raise KeyError

    def size(run):
        run.save(tmp_path / "run")
        return (tmp_path / "run").stat().st_size

    monkeypatch.setattr(batch, "STATE_BYTES", 1)
    options = {"max_evals": 100, "trials": 20, "history": 0}
    with pytest.raises(KeyError) as caught:
        jabc.minimize(bumpy, BOX, DE, callback=crash_at_the_end, **options)
    thrifty, whole = caught.value.run, jabc.Run(bumpy, BOX, DE, **options)
    same(thrifty.result, whole.finish())
    assert size(thrifty) < size(whole) / 2
    assert (thrifty.extend(500).finish().fun < whole.result.fun).all()


@pytest.mark.parametrize("stop", [lambda result: True, lambda result: next(iter(()))])
def test_a_callback_stops_the_run(stop):
    result = jabc.minimize(bumpy, BOX, DE, callback=stop, **ENDLESS)
    assert (result.status == jabc.Status.STOPPED).all()
    assert not result.success.any()
    assert result.best.fun == pytest.approx(bumpy(result.best.x))


def test_max_time_stops_the_run():
    assert jabc.minimize(bumpy, BOX, DE, max_time=0.1, **ENDLESS).best.status == jabc.Status.STOPPED


@pytest.mark.parametrize("option", [{"callback": print}, {"max_time": 1}, {"workers": 2}])
def test_an_option_that_needs_python_says_so(option):
    with pytest.raises(ValueError, match="needs Python"):
        jax.jit(lambda: jabc.minimize(bumpy, BOX, DE, **option))()


def test_a_signal_leaves_the_best_points_and_nothing_running(request):
    # A job in the background starts with the signal ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    jabc.minimize(bumpy, BOX, DE, max_time=0, **ENDLESS)
    main = threading.main_thread().ident
    threading.Timer(1, signal.pthread_kill, (main, signal.SIGINT)).start()
    with pytest.raises(KeyboardInterrupt) as caught:
        jabc.minimize(bumpy, BOX, DE, max_time=60, **ENDLESS)
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("jabc")]
    so_far = caught.value.run.result
    assert ".run" in caught.value.__notes__[0]
    assert so_far.best.fun < 1
    time.sleep(0.1)
    same(caught.value.run.result, so_far)


@pytest.mark.slow
def test_a_kernel_can_be_interrupted(tmp_path):
    cells = [
        "import sys, jabc\n"
        "solve = lambda **k: jabc.minimize(lambda x: x @ x, [(-1, 1)], 'de', max_evals=2e9, **k)\n"
        "solve(max_time=0)",
        "print('now', flush=True)\nsolve()",
        "print(float(sys.last_value.run.result.fun) < 1e-3)",
    ]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
    client = NotebookClient(notebook, timeout_func=lambda cell: 3 if "now" in cell.source else 300)
    client.allow_errors = client.interrupt_on_timeout = True
    client.execute(cwd=tmp_path)
    assert notebook.cells[1].outputs[-1].ename == "KeyboardInterrupt"
    assert notebook.cells[2].outputs[0].text == "True\n"
