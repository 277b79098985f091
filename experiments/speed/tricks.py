"""What `once` is worth, on one core."""

import jax
import jax.numpy as jnp
from timing import best_seconds, one_core

import jabc
from jabc._jax.fusion import once
from jabc.algorithms import _base
from jabc.algorithms._colony import cycle

FORMS = {
    "a division": once,
    "nothing": lambda array: array,
    "optimization_barrier": lambda array: jax.lax.optimization_barrier(array),
}

if __name__ == "__main__":
    one_core()
    jax.config.update("jax_enable_x64", True)
    options = {"algorithm": "abc", "trials": 32, "max_evals": 20_000}
    times = {}
    for name, form in FORMS.items():
        _base.once = cycle.once = form
        jax.clear_caches()
        jabc._solve.engine.templates._template.cache_clear()
        (times[name],) = best_seconds(lambda: jabc.minimize(jnp.sum, [(-1, 1)] * 30, **options))
        print(f"{name}: {times[name] / times['a division']:.2f}× the time")
