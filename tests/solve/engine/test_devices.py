"""Trials and points spread over simulated devices."""

import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import pytest

import jabc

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

@jax.jit
def with_trials(centres):
    fun, args = lambda x, c: jnp.sum((x - c) ** 2), (jabc.Each(centres),)
    return jabc.minimize(fun, [(-5, 5)] * 2, jabc.DE(20), args=args, trials=3, tol=1e-6).best.x

np.testing.assert_allclose(with_trials(placed), centres, atol=1e-2)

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

SHARED_POINTS = """
import re, tempfile
import jax, jax.numpy as jnp, numpy as np
import jabc

def bumpy(x):
    return jnp.max(abs(x - 1) + (x > 2))  # Nothing here rounds differently in another batch.

def same(solve, exact=True):
    shared = solve()
    with jax.default_device(jax.devices()[1]):
        single = solve()
    for a, b in zip(jax.tree.leaves(shared), jax.tree.leaves(single), strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=0 if exact else 1e-7)

def solve(algorithm, fun=bumpy, **options):
    return jabc.minimize(fun, [(-5, 5)] * 3, algorithm, **{"max_evals": 3000} | options)

# Each device evaluates 38 of the 150 points, and nothing travels but their values.
text = jax.jit(lambda seed: solve(jabc.DE(150), seed=seed).x).lower(0).compile().as_text()
traffic = re.findall(r"= (\\w+\\[[\\d,]*\\])\\S* (?:all-\\w+|collective-\\w+|all-to-all)\\(", text)
assert "num_partitions=4" in text and traffic == ["f64[152]"], traffic
narrow = jax.jit(lambda: solve("de").x).lower().compile().as_text()
assert "num_partitions=4" not in narrow
same(lambda: solve(jabc.DE(150)))
"""

SHARED_POINTS_WITH_FEATURES = """
same(lambda: solve(jabc.ABC(150), trials=3, constraints=lambda x: 1.5 - x[0], target=0.6))
noisy = lambda x, key: bumpy(x) + jax.random.bernoulli(key)
same(lambda: solve(jabc.DE(150), noisy, noisy=True))
bowl = lambda x, c=1.0: jnp.sum((x - c) ** 2)
same(lambda: solve(jabc.AdaptiveABC(256), bowl, polish=True).x, exact=False)
centres = jabc.Each([1.0, 2.0])
same(lambda: solve(jabc.MemeticABC(bees=128), bowl, args=(centres,), tol=1e-8).x, exact=False)

# Traced data may be committed to one device, so such a search stays there.
centre = jax.device_put(2.0, jax.devices()[2])
value = jax.jit(jax.grad(lambda c: solve(jabc.DE(150), bowl, args=(c,), polish=True).x.sum()))
np.testing.assert_allclose(value(centre), 3)

with tempfile.TemporaryDirectory() as folder:
    make = lambda: jabc.Run(bumpy, [(-5, 5)] * 3, jabc.DE(150), max_evals=1500, trials=2)
    run = make()
    assert run._batch.plan.division.devices == 4
    run.finish()
    run.save(folder + "/run")
    same(lambda: make().load(folder + "/run").extend(1500).finish())
"""

HOST = """
import jax, jax.numpy as jnp, numpy as np
import jabc
from jabc._jax import config

# The second device plays a GPU that is the default.
cpu, card = jax.devices()[:2]
jax.config.update("jax_default_device", card)
posing = type("Card", (), {"platform": "gpu"})
config.default_device = lambda: posing if jax.default_device.value == card else cpu
seen, results = set(), []

def fun(x):
    assert all(card not in a.devices() for a in jax.live_arrays())
    seen.add(jax.default_device.value)
    return float(x["a"] @ x["a"])

def watch(result):
    results.extend([result, result.best])

bounds = {"a": jabc.Real(0.1, 5, log=True, shape=2)}
for algorithm in (jabc.DE(10), "memetic"):
    options = {"trials": 2, "max_evals": 100, "callback": watch}
    results.append(jabc.minimize(fun, bounds, algorithm, host=True, **options))
assert seen == {card}
assert {d for a in jax.tree.leaves(results) for d in a.devices()} == {cpu}
"""


@pytest.mark.parametrize(
    "script",
    [
        pytest.param(ON_FOUR_DEVICES, marks=pytest.mark.slow),
        MANY_PROBLEMS,
        pytest.param(WITH_MESHES, marks=pytest.mark.slow),
        SHARED_POINTS,
        pytest.param(SHARED_POINTS + SHARED_POINTS_WITH_FEATURES, marks=pytest.mark.slow),
        HOST,
    ],
    ids=["answers", "each", "meshes", "points", "points with features", "host"],
)
def test_on_four_devices(script):
    env = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": "1"}
    subprocess.run([sys.executable, "-c", script], env=env, check=True, timeout=600)


@pytest.mark.slow
def test_memory_follows_neither_the_budget_nor_the_trials():
    def working_memory(max_evals, trials):
        def run():
            box = [(-1, 1)] * 30
            return jabc.minimize(jnp.sum, box, "de", max_evals=max_evals, trials=trials).fun

        return jax.jit(run).lower().compile().memory_analysis().temp_size_in_bytes

    assert working_memory(10**9, 10_000) < 2 * working_memory(1000, 100) + 10_000 * 100


IN_TWO_PROCESSES = """
import sys
import jax, numpy as np
from jax.experimental import multihost_utils
import jabc

jax.distributed.initialize(sys.argv[1], num_processes=2, process_id=int(sys.argv[2]))
mesh, ours = jax.sharding.Mesh(np.array(jax.devices()), ("i",)), np.array([1.0 + int(sys.argv[2])])
centres = multihost_utils.host_local_array_to_global_array(ours, mesh, jax.P("i"))

def solve(centres):
    fun, args = lambda x, c: (x[0] - c) ** 2, (jabc.Each(centres),)
    return jabc.minimize(fun, [(-5, 5)], "de", args=args).x[:, 0]

with np.testing.assert_raises_regex(ValueError, "global_array_to_host_local_array"):
    solve(centres)
local = multihost_utils.global_array_to_host_local_array(centres, mesh, jax.P("i"))
np.testing.assert_allclose(solve(local), ours, atol=1e-3)
"""


@pytest.mark.slow
def test_data_that_spans_processes_is_refused_with_a_remedy_that_works():
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    command, env = [sys.executable, "-c", IN_TWO_PROCESSES, address], os.environ.copy()
    env |= {"JAX_PLATFORMS": "cpu", "no_proxy": "127.0.0.1"}
    processes = [subprocess.Popen([*command, str(i)], env=env) for i in range(2)]
    try:
        assert [process.wait(120) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
