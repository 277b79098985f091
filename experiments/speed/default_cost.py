"""AdaptiveABC's time for a step and its state, as the dimension grows, on one core."""

import jax
import jax.numpy as jnp
from timing import best_seconds, one_core

import jabc

STEPS = 200

if __name__ == "__main__":
    one_core()
    jax.config.update("jax_enable_x64", True)
    for dim in (200, 2000, 20_000):
        box = jabc.Box(-5, jnp.full(dim, 5.0))
        (seconds,) = best_seconds(
            lambda box=box: jabc.minimize(lambda x: x @ x, box, max_evals=20 * STEPS)
        )
        size = sum(leaf.nbytes for leaf in jax.tree.leaves(jabc.AdaptiveABC().init(0, box)))
        print(
            f"D = {dim:,}: {1000 * seconds / STEPS:.2f} ms a step, {size / 2**20:.1f} MiB of state"
        )
