"""A streamlined Jacobian is JAX's own, with each sine computed once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jabc._jax.fusion import streamlined

T = np.linspace(0.1, 3, 7)


def looped(x):
    return jax.lax.fori_loop(0, 3, lambda _, y: jnp.sin(y * x[0]), T * x[1])


FUNCTIONS = {
    "sines": lambda x: x[0] * jnp.sin(x[1] * T) / jnp.cos(x[2]) + jnp.sin(x[:0]).sum(),
    "complex": lambda x: (
        (x[:2, None] / (1 + jnp.exp(1j * x[2] * T[None]))).sum(0) - jnp.sin(1j * x[0])
    ),
    "narrow": lambda x: x.astype(np.float32)[:, None] * np.complex64(1j) / np.float32(T[None]),
    "jitted": jax.jit(lambda x: jnp.where(x[0] < T, T[::-1] / (x[1] + T), np.arange(7) // 2)),
    "rules": lambda x: jax.nn.relu(x[0] - T) + jax.nn.softplus(x[1] * T),
    "keys": lambda x: x[0] * jax.random.normal(jax.random.split(jax.random.key(0))[1], (3,)),
    "looped": looped,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_jacobian_is_unchanged(name):
    jacobian, x = jax.jacfwd(FUNCTIONS[name]), np.random.default_rng(0).uniform(1, 2, (2, 3))
    ours = jax.jit(jax.vmap(lambda x: streamlined(jacobian, x)))(x)
    theirs = jax.jit(jax.vmap(jacobian))(x)
    assert ours.dtype == theirs.dtype
    np.testing.assert_allclose(ours, theirs, rtol=100 * np.finfo(ours.dtype).eps)


def test_a_sine_is_computed_once():
    jacobian = jax.jacfwd(lambda x: x[0] * jnp.sin(x[1] * T) + x[2] * jnp.cos(x[1] * T))
    code = jax.jit(lambda x: streamlined(jacobian, x)).lower(np.ones(3)).compile().as_text()
    assert code.count(" sine(") == 1
