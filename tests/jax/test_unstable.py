"""What only saves time may vanish from JAX."""

import jax
import numpy as np
from jaxlib import xla_client

import jabc
from jabc._jax import unstable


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
