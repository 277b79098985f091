"""JAX's persistent cache serves a solve."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import sys
import jax, jax.numpy as jnp
import jabc

events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
centre = float(sys.argv[1])
result = jabc.minimize(lambda x: jnp.sum((x - centre) ** 2), [(-5, 5)] * 2, tol=1e-5, polish=True)
print(events.count("cache_misses"), events.count("cache_hits"), float(result.x[0]))
"""


def test_a_second_run_compiles_nothing_even_with_other_numbers(tmp_path):
    env = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }

    def run(centre):
        printed = subprocess.check_output([sys.executable, "-c", SCRIPT, centre], env=env)
        return [float(word) for word in printed.split()]

    compiled, _, first = run("1.5")
    assert compiled >= 4
    assert first == pytest.approx(1.5, abs=1e-3)
    misses, hits, second = run("-2.5")
    assert misses == 0
    assert hits >= compiled
    assert second == pytest.approx(-2.5, abs=1e-3)
