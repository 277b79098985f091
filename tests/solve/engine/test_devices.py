"""Sharding on simulated devices, blocks, and memory."""

import os
import subprocess
import sys
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jabc
from jabc._solve.engine import block_plan, templates

ON_FOUR_DEVICES = """
import re
import jax, jax.numpy as jnp, numpy as np
import cec_jax, jabc

assert jax.device_count() == 4
f = cec_jax.cec2013(12, 10)

def run(trials, algorithm, seed=0):
    options = {"trials": trials, "seed": seed, "max_evals": 2000, "target": 80}
    return jabc.minimize(f.error, f.bounds, algorithm, **options)

for trials, algorithm in ((8, "hybrid"), (7, jabc.ABC(20, update="sequential"))):
    sharded = run(trials, algorithm)
    with jax.default_device(jax.devices()[1]):
        single = run(trials, algorithm)
    assert len(sharded.x.devices()) == 4 and single.x.devices() == {jax.devices()[1]}
    for a, b in zip(jax.tree.leaves(sharded), jax.tree.leaves(single)):
        np.testing.assert_allclose(a, b, rtol=1e-12)

text = jax.jit(lambda seed: run(7, "de", seed)).lower(0).compile().as_text()
loops = text[: text.index("\\nENTRY")]
assert "num_partitions=4" in text and "while" in text
assert not re.search("all-reduce|all-gather|all-to-all|collective-permute", loops)

def value(centre):
    fun = lambda x: jnp.sum((x - centre) ** 2) + centre**2
    return jabc.minimize(fun, [(-5, 5)], "de", trials=5).best.fun

np.testing.assert_allclose(jax.vmap(jax.grad(value))(jnp.array([1.0, 2.0])), [2, 4], atol=1e-6)
"""

MANY_PROBLEMS = """
import re
import jax, jax.numpy as jnp, numpy as np
import jabc

centres = np.random.default_rng(0).uniform(-4, 4, (1100, 2))

def solve(centres):
    fun, box = lambda x, c: jnp.sum((x - c) ** 2), jabc.Box(jabc.Each(centres - 1), 5)
    return jabc.minimize(fun, box, jabc.DE(10), args=(jabc.Each(centres),), tol=1e-6, polish=True)

sharded = solve(centres)
assert sharded.x.sharding.shard_shape(centres.shape) == (275, 2)
np.testing.assert_allclose(sharded.x, centres, atol=1e-6)

placed = jax.device_put(centres, sharded.x.sharding)
program = jax.jit(solve).lower(placed).compile()
np.testing.assert_array_equal(program(placed).nfev, sharded.nfev)
text = program.as_text()
loops = text[: text.index("\\nENTRY")]
assert "num_partitions=4" in text and "while" in text
assert not re.search("all-reduce|all-gather|all-to-all|collective-permute", loops)

# Data on a mesh may also be shared or closed over, by an objective with a derivative inside.
def slope(x, c):
    return jnp.sum(jax.grad(lambda x: jnp.mean((x[None] - c) ** 2))(x) ** 2)

@jax.jit
def means(c):
    options = {"algorithm": jabc.DE(10), "trials": 4, "max_evals": 300, "polish": True}
    shared = jabc.minimize(slope, [(-5, 5)] * 2, args=(c,), **options)
    return shared.best.x, jabc.minimize(lambda x: slope(x, c), [(-5, 5)] * 2, **options).best.x

np.testing.assert_allclose(means(placed), [centres.mean(0)] * 2, atol=1e-6)
"""

WITH_MESHES = """
import jax, jax.numpy as jnp, numpy as np
from jax.sharding import AxisType
import jabc

def solve(fun=lambda x, c=1.0: jnp.sum((x - c) ** 2), bounds=((-9, 9),), **options):
    return jabc.minimize(fun, bounds, jabc.DE(10), max_evals=600, **options)

def near(got, expected):
    np.testing.assert_allclose(got, expected, atol=1e-3)

first = solve(trials=4)
assert len(first.x.devices()) == 4
near(solve(args=(first.x.mean(0),), trials=4).x, 1)
near(solve(lambda x: jnp.sum((x - first.x.mean(0)) ** 2), x0=first.x, trials=8).x, 1)
near(solve(args=(jax.device_put(2.0, jax.devices()[2]),), target=first.fun[0] - 1).x, 2)

centres = jnp.arange(4.0)
for kind in (AxisType.Auto, AxisType.Explicit):
    mesh, each = jax.make_mesh((4,), ("i",), axis_types=(kind,)), jax.P("i")
    with jax.set_mesh(mesh):
        data = jax.device_put(centres, each)
        near(solve(lambda x, data: jnp.sum((x[0] - data) ** 2), args=(data,), trials=4).best.x, 1.5)
        near(solve(lambda x: float(x @ x), host=True).x, 0)
        near(jax.jit(lambda c: solve(args=(c,), trials=2).x)(2.0), 2)

    def sharded(function, **options):
        spread = jax.shard_map(function, mesh=mesh, in_specs=each, out_specs=each, **options)
        return jax.jit(spread)(jax.device_put(centres, jax.NamedSharding(mesh, each)))

    near(sharded(lambda c: solve(args=(c,), trials=2, polish=True).best.x), centres)
    near(sharded(lambda c: solve(bounds=jabc.Box(c + 2, c + 3)).x), centres + 2)
    slope = jax.grad(lambda c: solve(args=(c**2 / 2,)).x[0])
    near(sharded(slope, check_vma=False), centres)
    with np.testing.assert_raises_regex(NotImplementedError, "check_vma=False"):
        sharded(slope)
"""


@pytest.mark.parametrize(
    "script",
    [
        pytest.param(ON_FOUR_DEVICES, marks=pytest.mark.slow),
        MANY_PROBLEMS,
        pytest.param(WITH_MESHES, marks=pytest.mark.slow),
    ],
    ids=["answers", "each", "meshes"],
)
def test_on_four_devices(script):
    env = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": "1"}
    subprocess.run([sys.executable, "-c", script], env=env, check=True)


@pytest.mark.parametrize(("trials", "rounds"), [(100, 1), (10**5, 4)])
def test_a_gpu_takes_blocks_as_large_as_its_memory(monkeypatch, trials, rounds):
    monkeypatch.setattr(block_plan, "memory_bytes", lambda device: 2**32)
    monkeypatch.setattr(block_plan, "require", lambda needed, device: None)
    size = block_plan.Footprint(state=20_000, candidates=20_000, temporary=0, record=100)
    plan = block_plan.fitted(trials, (SimpleNamespace(platform="gpu"),) * 2, size, pad=True)
    assert plan.blocks == rounds
    assert trials <= plan.blocks * plan.lanes < 1.3 * trials


@pytest.mark.parametrize(
    "options", [{"polish": True}, pytest.param({"target": 1e-3}, marks=pytest.mark.slow)]
)
def test_the_gpu_s_loops_give_the_same_answers(monkeypatch, options):
    def run():
        def solve():
            colony = jabc.ABC(10, limit=9)
            return jabc.minimize(
                lambda x: x @ x, [(-5, 5)] * 3, colony, trials=3, max_evals=5990, **options
            )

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
    assert f"f64[{block_plan.GPU_STRIDE}]" in text  # the best value after each step of a stride
    jax.tree.map(partial(np.testing.assert_allclose, atol=1e-20), strided, plain)


def test_a_run_with_the_gpu_s_stride_can_be_extended(monkeypatch):
    def extended():
        run = jabc.Run(lambda x: x @ x, [(-5, 5)] * 30, jabc.DE(10), max_evals=5130, trials=3)
        assert (run.finish().nfev == 5130).all()
        return run.extend(300).finish()

    plain = extended()
    monkeypatch.setattr(block_plan.BlockPlan, "on_cpu", False)
    strided = extended()
    assert (strided.nfev == 5430).all()
    jax.tree.map(np.testing.assert_allclose, strided, plain)


@pytest.mark.slow
def test_memory_follows_neither_the_budget_nor_the_trials():
    def working_memory(max_evals, trials):
        def run():
            box = [(-1, 1)] * 30
            return jabc.minimize(jnp.sum, box, "de", max_evals=max_evals, trials=trials).fun

        return jax.jit(run).lower().compile().memory_analysis().temp_size_in_bytes

    assert working_memory(10**9, 10_000) < 2 * working_memory(1000, 100) + 10_000 * 100
