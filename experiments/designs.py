"""Two constrained designs, by the default algorithm and the hybrid, over 51 trials."""

import runpy
from pathlib import Path

import jax
import numpy as np

import jabc

jax.config.update("jax_enable_x64", True)
problems = runpy.run_path(Path(__file__).parents[1] / "tests/problem/test_constraints.py")
for name, bounds, integrality in (
    ("beam", [(0.125, 2), (0.1, 10), (0.1, 10), (0.1, 2)], None),
    ("vessel", [(1, 99), (1, 99), (10, 200), (10, 200)], [True, True, False, False]),
):
    cost, limits = problems[f"{name}_cost"], problems[f"{name}_limits"]
    for algorithm in ("adaptive", "hybrid"):
        result = jabc.minimize(
            cost, bounds, algorithm, constraints=limits, integrality=integrality, trials=51
        )
        costs = np.percentile(result.fun, [0, 50, 100]).round(6)
        print(f"{name}, {algorithm}: best, median, worst {costs}; {result.success.sum()} feasible")
