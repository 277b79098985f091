"""A solve fits the memory that is free, and goes on if an allocation fails all the same."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jabc
from jabc._jax import machine
from jabc._solve.engine import block_plan, compiler, steppers
from jabc._solve.gradients.modes import Mode

MIB = 2**20
BOX = [(-2, 2)] * 3
same = partial(jax.tree.map, np.testing.assert_array_equal)


def exact(x, centre=1.0):
    """Nothing here rounds differently in a batch of another size."""
    return jnp.max(abs(x - centre))


def relaxing(x):
    """The end of an ODE's 4,000 steps, which is at x whatever the start."""
    end = jax.lax.fori_loop(0, 4000, lambda _, y: y + 0.02 * jnp.tanh(x - y), jnp.zeros_like(x))
    return jnp.sum((end - 1) ** 2)


def hungry(x, key=None):
    """It sorts 2 MiB of numbers, which no compiler can avoid holding."""
    return jnp.sort(exact(x) + np.arange(2.0**18))[0]


def scratch(run):
    programs = run._batch._steppers[False].compiler._begun
    return max(p.executable.result().memory_analysis().temp_size_in_bytes for p in programs)


def test_blocks_shrink_until_xla_s_report_on_a_gradient_fits(monkeypatch):
    def make():
        # With nine coordinates the gradient is in reverse mode, which keeps every step.
        return jabc.Run(relaxing, BOX * 3, "memetic", trials=32, max_evals=100, tol=1e-6)

    roomy = make()
    roomy._batch.compile()
    monkeypatch.setattr(machine, "free_bytes", lambda device: scratch(roomy) // 2)
    tight = make()
    assert tight._batch.plan.lanes == roomy._batch.plan.lanes  # The first guess is too hopeful.
    np.testing.assert_allclose(tight.finish().x, 1, atol=1e-3)
    assert scratch(tight) < scratch(roomy) // 2


@pytest.mark.parametrize("transformed", [False, True])
def test_a_step_that_does_not_fit_is_evaluated_in_pieces(monkeypatch, transformed):
    options = {"algorithm": jabc.DE(11), "max_evals": 22, "constraints": lambda x: -x[0]}
    whole = jabc.minimize(lambda x: exact(x), BOX, **options)
    monkeypatch.setattr(machine, "free_bytes", lambda device: 10 * MIB)
    if transformed:
        program = jax.jit(lambda: jabc.minimize(hungry, BOX, **options)).lower().compile()
        result, used = program(), program.memory_analysis().temp_size_in_bytes
    else:
        run = jabc.Run(hungry, BOX, **options)
        result, used = run.finish(), scratch(run)
    assert used < 10 * MIB
    same(result, whole)


def test_a_cpu_takes_pieces_however_much_is_free():
    run = jabc.Run(hungry, BOX, jabc.DE(400))
    run._batch.compile()
    assert scratch(run) < 400 * 2 * MIB / 2


@pytest.mark.parametrize(
    ("fun", "options"),
    [
        (lambda x, key: exact(x) + jax.random.bernoulli(key), {"noisy": True, "algorithm": "de"}),
        pytest.param(exact, {"algorithm": "memetic"}, marks=pytest.mark.slow),
    ],
)
def test_pieces_keep_each_point_s_key_and_gradient(monkeypatch, fun, options):
    whole = jabc.minimize(fun, BOX, max_evals=1000, trials=3, **options)
    monkeypatch.setattr(block_plan, "_CPU_PIECE_BYTES", 3 * 24)
    run = jabc.Run(fun, BOX, max_evals=1000, trials=3, **options)
    assert run._batch.plan.division.piece
    np.testing.assert_allclose(run.finish().x, whole.x, atol=1e-9)


def test_one_evaluation_that_cannot_fit_is_refused():
    with pytest.raises(MemoryError, match="GiB of memory"):
        jabc.minimize(lambda x: jnp.sort(x[0] + jnp.arange(2.0**40))[0], BOX, "de")


def failing(monkeypatch, calls):
    """Makes these calls of a block's programs fail, by their numbers, as XLA does."""
    real, counter = compiler.BlockProgram.__call__, iter(range(10**9))

    def call(program, *args):
        if next(counter) in calls:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 1 GiB")
        return real(program, *args)

    monkeypatch.setattr(compiler.BlockProgram, "__call__", call)
    monkeypatch.setattr(steppers, "CHUNK_SECONDS", 1e-9)
    monkeypatch.setattr(compiler, "MOST_FIRST_STEPS", 1)


@pytest.mark.parametrize(
    ("options", "calls"),
    [
        ({"trials": 7}, (0, 30, 60)),
        ({"args": (jabc.Each(np.linspace(-1, 1, 300)),), "tol": 1e-2}, (9,)),
        pytest.param({"trials": 3, "polish": True}, (39,), marks=pytest.mark.slow),
    ],
)
def test_a_failed_allocation_loses_nothing(monkeypatch, tmp_path, options, calls):
    def make():
        return jabc.Run(exact, BOX, jabc.DE(10), max_evals=400, **options)

    whole = make()
    whole.finish()
    with monkeypatch.context() as patch:
        failing(patch, calls)
        run = make()
        same(run.finish(), whole.result)
    assert run._batch.plan.lanes == max(1, whole._batch.plan.lanes >> len(calls))
    run.save(tmp_path / "run")
    same(make().load(tmp_path / "run").result, whole.result)


def test_a_run_that_no_block_can_fit_raises_and_can_go_on(monkeypatch):
    whole = jabc.minimize(exact, BOX, jabc.DE(4), max_evals=80)
    with monkeypatch.context() as patch:
        failing(patch, range(5, 100))
        with pytest.raises(jax.errors.JaxRuntimeError, match="Out of memory") as raised:
            jabc.minimize(exact, BOX, jabc.DE(4), max_evals=80)
    assert raised.value.run.result.nfev > 0
    same(raised.value.run.finish(), whole)


def test_xla_s_own_error_is_recognised():
    with pytest.raises(Exception, match="memory") as raised:
        jax.jit(lambda x: jnp.zeros(2**52) + x)(1.0).block_until_ready()
    assert machine.ran_out_of_memory(raised.value)


def test_forward_mode_is_used_where_reverse_mode_would_keep_a_long_loop():
    def mode(fun, dim):
        return Mode.cheaper(fun, jax.ShapeDtypeStruct((dim,), float))

    only_reverse = jax.custom_vjp(relaxing)
    only_reverse.defvjp(lambda x: jax.vjp(relaxing, x), lambda back, cotangent: back(cotangent))
    assert mode(relaxing, 3) is Mode.FORWARD
    assert mode(relaxing, 50) is mode(exact, 3) is mode(only_reverse, 3) is Mode.REVERSE

    run = jabc.Run(relaxing, BOX, "memetic", max_evals=100, polish=True)
    np.testing.assert_allclose(run.finish().x, 1, atol=1e-6)
    assert scratch(run) < 2000 * 3 * 8
