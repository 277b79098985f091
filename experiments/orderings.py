"""CombinatorialABC's gaps on TSPLIB (Reinelt) and QAPLIB (Burkard, Karisch and Rendl) instances.

python experiments/orderings.py FOLDER [--speed]  # FOLDER holds berlin52.tsp, nug30.dat, ...
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import tsplib95

import jabc

OPTIMA = {
    "berlin52": 7542,
    "st70": 675,
    "kroA100": 21282,
    "pcb442": 50778,
    "nug30": 6124,
    "tai20a": 703482,
}


def tour_length(x, distances):
    return distances[x, jnp.roll(x, 1)].sum()


def assignment_cost(x, flows, distances):
    return (flows * distances[x][:, x]).sum()


def instance(folder, name):
    """The objective, its args and the bounds."""
    for path in Path(folder).rglob(f"{name}.tsp"):
        problem = tsplib95.load(path)
        nodes = list(problem.get_nodes())
        table = np.array([[problem.get_weight(a, b) for b in nodes] for a in nodes], np.int32)
        return (
            tour_length,
            (table,),
            jabc.Permutation(len(nodes), table if name == "pcb442" else None),
        )
    size, *numbers = map(int, next(Path(folder).rglob(f"{name}.dat")).read_text().split())
    return (
        assignment_cost,
        tuple(np.array(numbers, np.int32).reshape(2, size, size)),
        jabc.Permutation(size),
    )


def gaps(folder, name, algorithm=None, trials=25):
    fun, args, bounds = instance(folder, name)
    result = jabc.minimize(
        fun, bounds, algorithm, args=args, trials=trials, seed=1, target=OPTIMA[name]
    )
    return 100 * (np.asarray(result.fun) / OPTIMA[name] - 1)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in OPTIMA:
        print(f"{name}: median gap {np.median(gaps(sys.argv[1], name)):.2f}%", flush=True)
