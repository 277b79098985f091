"""Two constrained designs, by the default algorithm and the hybrid, over 51 trials."""

import runpy
from pathlib import Path

from jabc import study

designs = runpy.run_path(Path(__file__).parents[1] / "tests/problem/test_constraints.py")
beam = [(0.125, 2), (0.1, 10), (0.1, 10), (0.1, 2)]
vessel = [(1, 99), (1, 99), (10, 200), (10, 200)]
problems = {
    name: study.Problem(
        designs[f"{name}_cost"], bounds, constraints=designs[f"{name}_limits"], integrality=whole
    )
    for name, bounds, whole in (("beam", beam, None), ("vessel", vessel, [1, 1, 0, 0]))
}
print(study.run(suite=problems, algorithms="adaptive,hybrid", trials=51, workers=0))
