"""What a task finds on a worker: JAX's mode, and fresh random streams."""

import importlib
import importlib.util
import multiprocessing
import os
import random
import sys
import sysconfig
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import closing
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jabc
from jabc._common import waiting
from jabc._common.packages import is_library
from jabc._workers.mapper import Mapper

SEEDED_MODULE = """
import random, numpy as np
np.random.seed(0)
random.seed(0)
RNG = np.random.default_rng(0)
class Model:
    parts = {"noise": random.Random(0)}
def draws():
    return RNG.normal(), Model.parts["noise"].random(), np.random.normal(), random.random()
"""


def mapped(task, workers, count=6, *, x64=False, noisy=False):
    with closing(Mapper(task, workers, x64=x64, noisy=noisy)) as mapper:
        return mapper(list(range(count)))


def spawned_pool():
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


@pytest.fixture(scope="module")
def pool():
    with spawned_pool() as pool:
        yield pool


@pytest.fixture(scope="module")
def client():
    from distributed import Client

    with Client(processes=False, dashboard_address=None, protocol="inproc") as client:
        yield client


@pytest.fixture(params=["processes", "pool", pytest.param("client", marks=pytest.mark.slow)])
def copying(request):
    """Workers that call copies of the task."""
    return 2 if request.param == "processes" else request.getfixturevalue(request.param).map


def test_arrays_travel_both_ways_in_64_bits(copying):
    data = jnp.array(1 + 1e-12)
    with jax.enable_x64(False):
        (output,) = mapped(lambda i: data + i, copying, 1, x64=True)
    assert output.item() == 1 + 1e-12


@pytest.mark.parametrize("x64", [False, True])
def test_threads_take_the_mode(x64):
    with ThreadPoolExecutor(1) as threads:
        assert mapped(lambda _: jax.enable_x64.value, threads.map, 1, x64=x64) == [x64]


@pytest.mark.slow
def test_a_late_import_gets_the_mode_and_the_pool_keeps_its_own(monkeypatch):
    def late(_):
        import jax.numpy

        return jax.numpy.ones(1).dtype.name

    monkeypatch.delenv("JAX_ENABLE_X64", raising=False)
    state = "__import__('jax').enable_x64.value, __import__('os').getenv('JAX_ENABLE_X64')"
    with spawned_pool() as pool:
        assert mapped(late, pool.map, 2, x64=True) == ["float64"] * 2
        assert pool.submit(eval, state).result() == (False, None)


def test_a_numpy_task_loads_neither_jax_nor_jabc_and_can_print(capfd):
    def task(_):
        print("from a worker")
        return {"jax", "jabc"} & sys.modules.keys()

    assert mapped(task, 2, 2, x64=True, noisy=True) == [set(), set()]
    assert capfd.readouterr().out == "from a worker\n" * 2


def drawing():
    """A task that draws from each kind of stream."""
    rng, bits = np.random.default_rng(0), np.random.Philox(0)
    legacy, plain = np.random.RandomState(0), random.Random(0)
    parent, sequence = np.random.default_rng(0), np.random.SeedSequence(0)
    legacy.normal(), plain.gauss()  # Each keeps the second of a pair for its next call.
    return lambda _: (
        rng.normal(),
        np.random.Generator(bits).normal(),
        legacy.normal(),
        plain.gauss(),
        parent.spawn(1)[0].normal(),
        np.random.default_rng(sequence.spawn(1)[0]).normal(),
    )


def test_no_draw_is_replayed_within_a_solve_or_in_the_next(copying):
    task = drawing()
    draws = np.array([mapped(task, copying, noisy=True) for _ in range(2)])
    assert len(np.unique(draws)) == draws.size


def test_seeded_noise_is_the_same_on_any_workers(pool):
    assert mapped(drawing(), 2, noisy=True) == mapped(drawing(), pool.map, noisy=True)


def test_a_frozen_distribution_draws_afresh(client):
    from scipy import stats

    frozen = stats.norm()
    assert len(set(mapped(lambda _: frozen.rvs(), client.map, noisy=True))) == 6


def test_a_module_that_was_loaded_by_its_path_reaches_our_workers(tmp_path, monkeypatch):
    (tmp_path / "model.py").write_text("SCALE = 3\ndef scaled(i): return SCALE * i\n")
    spec = importlib.util.spec_from_file_location("loaded_by_path", tmp_path / "model.py")
    model = importlib.util.module_from_spec(spec)
    monkeypatch.setitem(sys.modules, spec.name, model)
    spec.loader.exec_module(model)
    assert mapped(model.scaled, 2, 3) == [0, 3, 6]


@pytest.mark.slow
def test_a_module_that_seeds_on_import_draws_afresh(tmp_path, monkeypatch):
    (tmp_path / "seeding.py").write_text(SEEDED_MODULE)
    monkeypatch.syspath_prepend(tmp_path)
    seeding = importlib.import_module("seeding")
    draws = np.array(mapped(lambda _: seeding.draws(), 2, noisy=True))
    assert len(np.unique(draws)) == draws.size


@pytest.mark.parametrize("make", [jax.random.key, jax.random.PRNGKey])
def test_a_held_key_is_refused_only_if_noisy_and_copied(make, copying):
    key = make(0)
    with pytest.raises(ValueError, match=r"holds a JAX key.*ThreadPoolExecutor"):
        mapped(lambda _: key.ndim, copying, noisy=True)
    assert mapped(lambda _: key.ndim, map, 1, noisy=True) == [key.ndim]


def test_a_deterministic_task_keeps_its_generator(pool):
    rng = np.random.default_rng(0)
    assert mapped(lambda _: rng.normal(), pool.map, 1) == [rng.normal()]


def test_replies_to_a_failed_batch_do_not_answer_the_next():
    with closing(Mapper(lambda x: 1 / x, 2, x64=False, noisy=False)) as mapper:
        with pytest.raises(ZeroDivisionError):
            mapper([0, 1, 1])
        assert mapper([2, 4]) == [0.5, 0.25]


def test_a_pool_is_awaited_from_another_thread_where_locks_ignore_ctrl_c(monkeypatch, pool):
    monkeypatch.setattr(waiting, "_LOCKS_IGNORE_CTRL_C", True)
    assert mapped(lambda _: os.getpid(), pool.map, 1) != [os.getpid()]
    assert mapped(lambda _: threading.get_ident(), map, 1) == [threading.get_ident()]
    with pytest.raises(ZeroDivisionError):
        mapped(lambda i: 1 / i, pool.map)


def test_a_folder_that_only_begins_like_a_librarys_is_the_users(monkeypatch):
    for folder, expected in (("", True), ("-of-mine", False)):
        module = ModuleType("model")
        module.__file__ = os.path.join(sysconfig.get_path("purelib") + folder, "model.py")
        monkeypatch.setitem(sys.modules, "model", module)
        assert is_library("model") == expected


def test_workers_can_share_a_card():
    def reserving(x):
        return float(os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE") != "false")

    result = jabc.maximize(reserving, [(0, 1)], jabc.DE(4), host=True, workers=2, max_evals=8)
    assert result.fun == 0
