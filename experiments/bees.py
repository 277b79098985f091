"""Draw docs/figures/bees.gif, the README's animation."""

from pathlib import Path

import jax.numpy as jnp

import jabc.plot


def ackley(x):
    ripples = jnp.exp(jnp.mean(jnp.cos(2 * jnp.pi * x)))
    return 20 + jnp.e - 20 * jnp.exp(-0.2 * jnp.sqrt(jnp.mean(x**2))) - ripples


bees = jabc.plot.animation(ackley, [(-4, 7)] * 2, jabc.HybridABC(sources=30), steps=30)
bees.save(Path(__file__).parents[1] / "docs/figures/bees.gif", "pillow", fps=5, dpi=72)
