"""Each private hook of JAX is still there, and a solve outlives one that only saves time."""

from dataclasses import field, make_dataclass

import jax
import numpy as np
import pytest
from jaxlib import xla_client

import jabc
from jabc._jax import unstable

X = np.ones(2)


def test_a_host_solve_needs_no_client_of_its_own(monkeypatch, request):
    def solve():
        return jabc.minimize(np.sum, [(-1, 1)], jabc.DE(4), host=True, max_evals=40).x

    expected = solve()
    monkeypatch.delattr(xla_client, "make_cpu_client")
    unstable.cpu_in_this_thread.cache_clear()
    request.addfinalizer(unstable.cpu_in_this_thread.cache_clear)
    assert unstable.cpu_in_this_thread() == jax.devices("cpu")[0]
    np.testing.assert_array_equal(solve(), expected)


def test_an_option_that_xla_does_not_know_is_left_out(monkeypatch):
    monkeypatch.setitem(unstable._CPU_OPTIONS, "xla_no_such_option", 1)
    options = unstable.compiler_options.__wrapped__(jax.devices("cpu")[0], short=False)
    assert "xla_no_such_option" not in options
    assert "xla_cpu_prefer_vector_width" in options


def test_xla_knows_every_option():
    cpu, wanted = jax.devices("cpu")[0], unstable._CPU_OPTIONS | unstable._SMALL_KERNEL_OPTIONS
    assert unstable.compiler_options(cpu, short=False) == wanted
    if jax.__version_info__ < (0, 11):
        assert unstable.compiler_options(cpu, short=True) == wanted | unstable._SHORT_RUN_OPTIONS


def test_a_second_cpu_client_can_be_made():
    assert unstable.cpu_in_this_thread().client is not jax.devices("cpu")[0].client


def test_a_programs_callbacks_can_be_wrapped():
    def logged(callback):
        return lambda *arguments: calls.append("called") or callback(*arguments)

    calls, x = [], np.ones(2)
    lowered = jax.jit(lambda x: jax.pure_callback(np.sin, x, x)).lower(x)
    unstable.wrap_callbacks(lowered, logged)
    np.testing.assert_allclose(lowered.compile()(x), np.sin(x))
    assert calls == ["called"]


def test_jax_tells_that_it_has_started_and_that_it_is_transforming():
    seen = []
    jax.vmap(lambda x: seen.append(unstable.transforming()))(jax.numpy.ones(1))
    assert (seen, unstable.transforming(), unstable.has_started()) == ([True], False, True)


def test_variance_is_seen_inside_shard_map_and_can_be_left_unchecked():
    def body(x):
        with unstable.unchecked_variance():
            unchecked = unstable.varying_axes(x + 1)
        seen.extend([unstable.varying_axes(x + 1), unchecked])
        return x

    seen, mesh = [], jax.make_mesh((1,), ("i",), axis_types=(jax.sharding.AxisType.Auto,))
    jax.eval_shape(jax.shard_map(body, mesh=mesh, in_specs=jax.P("i"), out_specs=jax.P("i")), X)
    assert seen == [("i",), ()]


def test_the_table_of_pytrees_can_be_read():
    flatten, unflatten = unstable.pytree_functions(jabc.DE)
    leaves, static = flatten(jabc.DE(8))
    assert unflatten(static, leaves) == jabc.DE(8)


@pytest.mark.parametrize("options", [{}, {"frozen": True, "slots": True}])
@pytest.mark.parametrize("named", [{}, {"data_fields": ["y", "x"], "meta_fields": ["mode"]}])
def test_a_dataclass_is_flattened_as_jax_does_it(options, named):
    mode = ("mode", str, field(metadata={"static": not named}))
    cls = make_dataclass("Point", ["x", mode, "y"], **options)
    assert unstable.pytree_functions(cls) is None
    flatten, unflatten = unstable.pytree_functions(jax.tree_util.register_dataclass(cls, **named))
    point = cls(1.0, "fast", 2.0)
    leaves, static = flatten(point)
    assert (leaves, static) == (jax.tree.leaves(point), ("fast",))
    assert unflatten(static, leaves) == point


def test_a_dataclass_may_have_no_fields():
    cls = jax.tree_util.register_dataclass(make_dataclass("Nothing", []))
    flatten, unflatten = unstable.pytree_functions(cls)
    assert (flatten(cls()), unflatten((), [])) == (([], ()), cls())


def test_a_field_that_cannot_be_set_is_named():
    cls = jax.tree_util.register_dataclass(type("Guarded", (), {"x": property(id)}), ["x"], [])
    with pytest.raises(TypeError, match="'x' of Guarded"):
        unstable.pytree_functions(cls)
