"""How well `minima` finds what is known to be there.

python minima.py niching [RUNS]  # the peak ratio on CEC 2013's niching suite, on the host
python minima.py isomers         # the five lowest of 13 Lennard-Jones atoms
"""

import sys

import ioh
import jax
import jax.numpy as jnp
import numpy as np

import jabc

ACCURACY = 1e-4
# Li, Engelbrecht and Epitropakis (2013) give these figures, for the functions in their order.
BUDGETS = [50_000] * 5 + [200_000] * 2 + [400_000] * 2 + [200_000] * 4 + [400_000] * 7
DIMS = [1, 1, 1, 2, 2, 2, 2, 3, 3, 2, 2, 2, 2, 3, 3, 5, 5, 10, 10, 20]
COUNTS = [2, 5, 1, 4, 2, 18, 36, 81, 216, 12, 6, 8, 6, 6, 8, 6, 8, 6, 8, 8]
RADII = [0.01] * 4 + [0.5, 0.5, 0.2, 0.5, 0.2] + [0.01] * 11
ISOMERS = np.array([-44.3268, -41.4720, -41.4446, -41.3944, -40.7585])  # Tsai and Jordan (1993)


def peak_ratio(number, runs):
    """The share of the global optima that are listed. Points within the suite's radius are one."""
    problem = ioh.get_problem(1100 + number, 1, DIMS[number - 1], ioh.ProblemClass.REAL)
    bounds, count = jabc.Box(problem.bounds.lb, problem.bounds.ub), COUNTS[number - 1]
    options = {"max_evals": BUDGETS[number - 1], "trials": runs, "host": "batch", "seed": 1}
    found = jabc.maximize(lambda x: problem(x.tolist()), bounds, minima=count, **options).minima
    peaks = 0
    for points, values in zip(np.asarray(found.x), np.asarray(found.fun), strict=True):
        kept = []
        for x in points[abs(values - problem.optimum.y) <= ACCURACY]:
            kept += [x] * all(np.linalg.norm(x - other) > RADII[number - 1] for other in kept)
        peaks += len(kept)
    return peaks / runs / count


def niching(runs=4):
    ratios = []
    for number in range(1, 21):
        ratios.append(peak_ratio(number, int(runs)))
        print(f"F{number}: {ratios[-1]:.3f}", flush=True)
    print(f"mean: {np.mean(ratios):.3f}")


def energy(atoms):
    i, j = np.triu_indices(len(atoms), 1)
    attraction = jnp.sum((atoms[i] - atoms[j]) ** 2, 1) ** -3
    return 4 * jnp.sum(attraction**2 - attraction)


def isomers(runs=40):
    box, minima = jabc.Box(np.full((13, 3), -2.0), 2.0), jabc.Minima(5, key=energy)
    result = jabc.minimize(
        energy, box, "memetic", minima=minima, max_evals=50_000, trials=int(runs)
    )
    right = abs(np.asarray(result.minima.fun) - ISOMERS) < 1e-3
    print(f"All five in {right.all(1).sum()} of {runs} runs; each in {right.sum(0)}.")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    globals()[sys.argv[1]](*sys.argv[2:])
