"""An objective is traced at every call, and compiled once for each structure."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jabc
from jabc._jax.program import Program

DE = jabc.DE(members=10)


def argmin(fun, **options):
    return float(jabc.minimize(fun, [(-9, 9)], DE, max_evals=2000, **options).x[0])


def test_whatever_the_objective_reads_is_read_again_and_compiles_nothing(compiles_nothing):
    class Model:
        centre = 0.0

    frame, data = pd.DataFrame({"y": [0.0, 0.0]}), np.zeros(2)

    def solve():
        return argmin(
            lambda x: jax.nn.softplus(
                jnp.sum((x - Model.centre - frame["y"].to_numpy() - data) ** 2)
            )
        )

    assert solve() == pytest.approx(0, abs=1e-6)
    with compiles_nothing():
        Model.centre = 1.0
        assert solve() == pytest.approx(1, abs=1e-6)
        frame["y"] = [1.0, 3.0]
        assert solve() == pytest.approx(3, abs=1e-6)
        data += 1
        assert solve() == pytest.approx(4, abs=1e-6)


def scanned(c):
    return lambda x: jax.lax.scan(lambda total, y: (total + c * y, None), 0.0, x)[0]


@pytest.mark.parametrize(
    "make",
    [
        lambda c: lambda x: x[c],
        lambda c: lambda x: x ** float(c),
        lambda c: lambda x: x**c,
        lambda c: jax.jit(lambda x: x * c),
        lambda c: jax.jit(lambda x: x * np.full(3, c)),
        lambda c: lambda x: jax.lax.cond(x[0] > 0, lambda: 1.0 * c, lambda: 0.0),
        lambda c: lambda x: [jnp.sin, jnp.cos][c - 1](x),
        lambda c: lambda x: jax.pure_callback(lambda x: x * c, x, x),
        scanned,
    ],
)
def test_equal_code_never_computes_something_else(make):
    x = jnp.array([2.0, 3.0, 5.0])
    first, second = (Program.of(make(c), x) for c in (1, 2))
    np.testing.assert_allclose(second(x), make(2)(x))
    if first.code == second.code:
        borrowed = jax.tree.structure(first).unflatten(jax.tree.leaves(second))
        np.testing.assert_allclose(borrowed(x), make(2)(x))


def test_a_changed_derivative_rule_is_seen():
    def slope(factor):
        shifted = jax.custom_jvp(lambda a: a)
        shifted.defjvps(lambda tangent, *_: factor * tangent)
        solve = lambda a: jabc.minimize(lambda x: (x[0] - shifted(a)) ** 2, [(-9, 9)], DE).x[0]  # noqa: E731
        return jax.grad(solve)(1.0)

    assert [slope(1.0), slope(3.0)] == pytest.approx([1, 3])


def test_a_run_keeps_its_own_copy_of_the_data():
    data = np.ones(4096)
    run = jabc.Run(lambda x, more: jnp.mean((x - data - more) ** 2), [(-9, 9)], DE, args=(data,))
    data += 1
    assert run.finish().x[0] == pytest.approx(2, abs=1e-6)


def test_a_buffer_inside_a_jit_is_copied():
    def make(data, **options):
        fun = jax.jit(lambda x: jnp.mean(jnp.cosh(x - data)))
        return jabc.Run(fun, [(-9, 9)], DE, max_evals=2000, **options)

    buffer = np.ones(4096)
    late = make(buffer)
    buffer += 1
    assert late.finish().x[0] == pytest.approx(1, abs=1e-6)
    assert make(np.ones(4096), trials=4).finish().best.x[0] == pytest.approx(1, abs=1e-6)


@pytest.mark.slow
def test_a_rule_inside_a_rule_is_seen():
    def curvature(factor):
        inner = jax.custom_jvp(lambda a: a)
        inner.defjvps(lambda tangent, *_: factor * tangent)
        outer = jax.custom_jvp(lambda a: a**2 / 2)
        outer.defjvps(lambda tangent, _, a: inner(a) * tangent)
        solve = lambda a: jabc.minimize(lambda x: (x[0] - outer(a)) ** 2, [(-9, 9)], DE).x[0]  # noqa: E731
        return jax.grad(jax.grad(solve))(1.0)

    assert [curvature(1.0), curvature(3.0)] == pytest.approx([1, 3])


def test_a_ref_is_read_at_each_solve_and_never_written():
    ref = jax.new_ref(jnp.array([2.0]))
    assert argmin(lambda x: (x[0] - ref[0]) ** 2) == pytest.approx(2, abs=1e-6)
    ref[0] = 3.0
    assert argmin(lambda x: (x[0] - ref[0]) ** 2) == pytest.approx(3, abs=1e-6)
    with pytest.raises(ValueError, match="writes to a jax"):
        argmin(lambda x: jax.ref.swap(ref, 0, x[0]))


def test_a_draw_inside_a_loop_gets_a_warning():
    with pytest.warns(UserWarning, match="random"):
        jabc.Run(lambda x: scanned(np.random.normal())(x), [(-9, 9)], DE)


def test_a_compilation_that_failed_is_tried_again(monkeypatch):
    def exhausted(*args, **options):
        raise MemoryError

    argmin(jnp.sum)
    with monkeypatch.context() as patch:
        patch.setattr(jax.stages.Lowered, "compile", exhausted)
        with pytest.raises(MemoryError):
            argmin(lambda x: jnp.sinh(x[0]) ** 2)
    assert argmin(lambda x: jnp.sinh(x[0]) ** 2) == pytest.approx(0, abs=1e-6)
