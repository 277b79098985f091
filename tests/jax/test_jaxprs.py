"""A trace is read alike in each of JAX's forms, and a solve outlives one that cannot be read."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend import core

import jabc
from jabc._fingerprint import fingerprint
from jabc._jax import jaxprs
from jabc._jax.program import Program

X = np.array([2.0, 3.0])
DE = jabc.DE()
# These switch JAX to the operations that will replace today's.
UPGRADES = {"jax_custom_jvp3", "jax_custom_vjp3", "jax_remat3"} & jax.config.values.keys()


@pytest.fixture(params=[False, True], ids=["today's operations", "upgraded operations"])
def _both_forms(request):
    before = {flag: jax.config.values[flag] for flag in UPGRADES}
    for flag in UPGRADES:
        jax.config.update(flag, request.param)
    yield
    for flag, value in before.items():
        jax.config.update(flag, value)


def with_jvp(f):
    g = jax.custom_jvp(f)
    g.defjvp(lambda primals, tangents: jax.jvp(f, primals, tangents))
    return g


def with_vjp(f):
    g = jax.custom_vjp(f)
    g.defvjp(lambda x: jax.vjp(f, x), lambda back, cotangent: back(cotangent))
    return g


def with_vmap(f):
    g = jax.custom_batching.custom_vmap(f)
    g.def_vmap(lambda _, batched, x: (f(x), batched[0]))
    return g


def reduced(f):
    return lambda x: jax.lax.reduce(x, 0.0, lambda a, b: a + f(b), (0,))


def solved(f):
    def solve(_, b):
        return f(b)

    return lambda x: jax.lax.custom_linear_solve(lambda v: v, x, solve)


WRAPPERS = [jax.jit, jax.checkpoint, with_jvp, with_vjp]


def trace(function):
    return jaxprs.trace(function, X)[0]


@pytest.mark.usefixtures("_both_forms")
@pytest.mark.parametrize("wrap", [*WRAPPERS, with_vmap, reduced, solved])
def test_a_new_copy_of_wrapped_code_is_equal_and_other_code_is_not(wrap):
    def program(f):
        return Program.of(wrap(lambda x: f(x)), X)

    first, again, other = map(program, (jnp.sin, jnp.sin, jnp.cos))
    assert first.code == again.code
    assert first.code != other.code
    np.testing.assert_allclose(other(X), wrap(jnp.cos)(X))


@pytest.mark.usefixtures("_both_forms")
@pytest.mark.parametrize("wrap", WRAPPERS)
def test_a_wrapper_leaves_a_fingerprint_as_it_is(wrap):
    wrapped = trace(wrap(lambda x: jax.lax.sin(x)))
    assert fingerprint.of_trace(wrapped) == fingerprint.of_trace(trace(jax.lax.sin))


@pytest.mark.usefixtures("_both_forms")
@pytest.mark.parametrize("outer", [jax.jit, jax.checkpoint, solved])
def test_a_derivative_rule_is_found_at_any_depth(outer):
    for wrap, expected in ((with_jvp, True), (with_vjp, True), (jax.jit, False)):
        assert jaxprs.has_rules(trace(outer(wrap(lambda x: 2 * x)))) is expected


def test_every_name_of_an_operation_is_one_that_jax_still_uses():
    square = np.eye(2)
    functions = [
        *(wrap(lambda x: 2 * x) for wrap in (*WRAPPERS, with_vmap, reduced)),
        *(lambda _, f=f: f(square) for f in (jax.lax.linalg.eig, jax.lax.linalg.eigh)),
        *(lambda _, f=f: f(square) for f in (jax.lax.linalg.qr, jax.lax.linalg.schur)),
        lambda x: (jax.lax.linalg.svd(square), x**x, jax.debug.callback(print, x)),
    ]
    seen = set().union(*(jaxprs._names(trace(function)) for function in functions))
    listed = {*jaxprs._WRAPPERS, *jaxprs._DECISIVE, *jaxprs._DECOMPOSITIONS}
    # The names with capitals are those of the upgraded operations, which the tests above cover.
    assert {name for name in listed if name.islower()} | {"pow", "debug_callback"} <= seen


def test_callbacks_and_effects_are_found():
    calling = trace(lambda x: jax.pure_callback(np.sin, x, x))
    printing = trace(lambda x: jax.debug.callback(print, x))
    assert (jaxprs.calls_python(calling), jaxprs.calls_python(printing)) == (True, False)
    assert (jaxprs.is_pure(trace(jnp.sin)), jaxprs.is_pure(printing)) == (True, False)


@pytest.mark.skipif(core.Jaxpr is not core.ClosedJaxpr, reason="this JAX still has two classes")
def test_nothing_that_jax_has_marked_for_deletion_is_used(monkeypatch, caplog):
    def called_by_jabc():
        return sys._getframe(2).f_globals["__name__"].startswith("jabc")

    def jaxpr(self):
        assert not called_by_jabc()
        return self

    def replace(self, real=core.Jaxpr.replace, **changes):
        assert not (called_by_jabc() and "jaxpr" in changes)
        return real(self, **changes)

    monkeypatch.setattr(core.Jaxpr, "jaxpr", property(jaxpr), raising=False)
    monkeypatch.setattr(core.Jaxpr, "replace", replace)
    fun = jax.jit(lambda x: jnp.sum((x - X) ** 2))
    np.testing.assert_allclose(jabc.minimize(fun, [(-9, 9)] * 2, DE).x, X, atol=1e-6)
    assert fingerprint.of_trace(trace(fun))["sums"]
    assert "cannot read" not in caplog.text


def test_a_trace_that_cannot_be_read_is_compiled_afresh(monkeypatch, caplog, tmp_path):
    def changed(equation):
        raise AttributeError("JAX has changed")

    def make(centre, scale=1.0):
        return {"fun": lambda x: jnp.sum((x - scale * centre) ** 2), "bounds": [(-9, 9)] * 2}

    monkeypatch.setattr(jaxprs, "_operation", changed)
    jaxprs._say_unreadable.cache_clear()
    for centre, scale in ((X, 1.0), (-X, 2.0)):
        result = jabc.minimize(**make(centre, scale), algorithm=DE)
        np.testing.assert_allclose(result.x, scale * centre, atol=1e-6)
    assert caplog.text.count("cannot read a trace") == 1

    slope = jax.grad(lambda c: jabc.minimize(**make(c, 2.0), algorithm=DE).x.sum())(X)
    np.testing.assert_allclose(slope, [2, 2])

    jabc.Run(**make(X), algorithm=DE).save(tmp_path / "run")
    jabc.Run(**make(X), algorithm=DE).load(tmp_path / "run")
    with pytest.raises(ValueError, match="different problem"):
        jabc.Run(**make(-X), algorithm=DE).load(tmp_path / "run")
