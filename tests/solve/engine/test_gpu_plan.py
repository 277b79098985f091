"""A GPU's blocks, tiles and strides, and its loops, run on a CPU."""

from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jabc
from jabc._solve.engine import block_plan, gpu_plan, steppers, templates
from jabc._solve.engine.footprint import Footprint
from jabc._solve.setup.options import Options
from jabc._solve.setup.request import Request

GIB = 2**30


class Card(SimpleNamespace):
    platform, __hash__ = "gpu", object.__hash__

    def memory_stats(self):
        return {"bytes_limit": 11 * GIB, "bytes_in_use": getattr(self, "used", 0)}


def sphere(x):
    return x @ x


def looping(x):
    return jax.lax.fori_loop(0, 2000, lambda _, y: jnp.sin(y) + x, x).sum()


def planned(card, fun=sphere, dim=30, algorithm="hybrid", **options):
    """The plan and the stride that a solve would have on this card."""
    request = Request.of(Options(fun, [(-1, 1)] * dim, algorithm, **options), maximize=False)
    search, many = request.search, request.per_problem.problems is not None
    size = Footprint.of(search, request.per_problem)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(block_plan, "_usable_devices", lambda search: (card,))
        plan = block_plan.plan_of(search, request.all_trials, size, many)
    return plan, plan.gpu_stride(search, size)


def test_a_block_takes_only_the_memory_that_is_free():
    empty, full = (planned(Card(used=used), trials=20_000)[0] for used in (0, 10 * GIB))
    assert 5 < empty.lanes / full.lanes < 16
    hive_bytes = 100 * 30 * 8
    assert 4 * hive_bytes * full.lanes < GIB


def test_each_problem_s_data_counts_for_each_of_its_trials():
    matrices = jabc.Each(np.zeros((64, 1000, 100)))
    plan, _ = planned(Card(), lambda x, a: (a @ x).sum(), 100, args=(matrices,), trials=1024)
    assert 2 * 800_000 * plan.lanes < 11 * GIB


@pytest.mark.parametrize("trials", [33, 513, 1025, 100_001])
def test_padding_is_small_where_it_is_not_free(trials):
    plan, _ = planned(Card(), trials=trials, history=0)
    assert trials <= plan.lanes * plan.blocks <= 1.07 * trials


def test_padding_is_free_while_threads_are_idle():
    def lanes(cores):
        return planned(Card(core_count=cores), dim=3, algorithm=jabc.DE(10), trials=513)[0].lanes

    assert (lanes(132), lanes(10)) == (1024, 544)


def test_a_tile_follows_the_card_and_the_cost():
    def tile(cores, fun):
        card, seeds = Card(core_count=cores), jabc.Each(np.arange(10**6))
        return planned(card, fun, 3, jabc.DE(20), seed=seeds, history=0)[0].tile

    assert tile(40, sphere) >= 10 * 4096
    assert tile(40, looping) < 10_000
    assert tile(160, looping) > 2 * tile(40, looping)


def test_a_stride_follows_the_cost_of_a_step():
    def stride(*args, **options):
        return planned(Card(), *args, **options)[1]

    def until_small(x):
        return jax.lax.while_loop(lambda y: y > 1e-3, lambda y: y / 2, x @ x)

    assert stride() == gpu_plan.LONGEST_STRIDE
    assert stride(max_evals=10_000) == 16  # a hundred steps
    assert stride(looping) == stride(until_small) == stride(trials=4096) == 1
    assert stride(lambda x: (jnp.outer(x, x).ravel()[:, None] * x[None]).sum(), trials=64) == 1


@pytest.mark.parametrize(
    "options", [{"polish": True}, pytest.param({"target": 1e-3}, marks=pytest.mark.slow)]
)
def test_the_gpu_s_loops_give_the_same_answers(monkeypatch, options):
    def run():
        def solve():
            colony = jabc.ABC(10, limit=9)
            return jabc.minimize(sphere, [(-5, 5)] * 3, colony, trials=3, max_evals=5990, **options)

        jax.clear_caches()
        templates._template.cache_clear()
        return jax.jit(solve)(), str(jax.make_jaxpr(solve)())

    def as_on_a_gpu(*args, cpu, default):
        return default(*args)

    plain, _ = run()
    monkeypatch.setattr(jax.lax, "platform_dependent", as_on_a_gpu)
    strided, text = run()
    monkeypatch.undo()
    jax.clear_caches()
    templates._template.cache_clear()
    assert "platform_index" not in text
    assert f"f64[{gpu_plan.LONGEST_STRIDE}]" in text  # the best value after each step of a stride
    jax.tree.map(partial(np.testing.assert_allclose, atol=1e-20), strided, plain)


def test_a_run_with_the_gpu_s_stride_can_be_extended(monkeypatch):
    def extended():
        run = jabc.Run(sphere, [(-5, 5)] * 30, jabc.DE(10), max_evals=5130, trials=3)
        assert (run.finish().nfev == 5130).all()
        return run.extend(300).finish()

    plain = extended()
    monkeypatch.setattr(block_plan.BlockPlan, "on_cpu", False)
    strided = extended()
    assert (strided.nfev == 5430).all()
    jax.tree.map(np.testing.assert_allclose, strided, plain)


def test_a_costly_search_on_a_gpu_can_stop_after_one_step(monkeypatch):
    monkeypatch.setattr(block_plan.BlockPlan, "on_cpu", False)
    assert jabc.minimize(looping, [(-1, 1)] * 3, jabc.DE(10), max_time=0).nfev == 10


def test_the_pace_changes_nothing_in_a_gpu_s_tiles(monkeypatch):
    def extended(chunk_seconds):
        monkeypatch.setattr(steppers, "CHUNK_SECONDS", chunk_seconds)
        centres = jabc.Each(np.linspace(-4, 4, 70))
        fun = lambda x, c: jnp.sum((x - c) ** 2)  # noqa: E731
        run = jabc.Run(fun, [(-5, 5)] * 2, jabc.DE(10), args=(centres,), tol=1e-6, max_evals=3000)
        assert run._batch.plan.tiled
        run.finish()
        assert run._batch._steppers[False].compiler.stride > 1
        return run.extend(500).finish()

    monkeypatch.setattr(block_plan.BlockPlan, "on_cpu", False)
    monkeypatch.setattr(gpu_plan, "tile_and_lanes", lambda *_: (12, 72))
    jax.tree.map(np.testing.assert_array_equal, extended(1e-9), extended(10))
