"""The steps that a wide MemeticABC takes to find the least energy of 38 Lennard-Jones atoms.

python atoms.py [RUNS [BEES]]
"""

import sys
from pathlib import Path

import jax
import numpy as np

import jabc

sys.path.append(str(Path(__file__).parents[1] / "answer"))
import landscapes

ATOMS, STEPS, FIRST_SEED = 38, 2000, 1000
# A column for each pair of atoms, which takes one's coordinate from the other's.
PAIRS = np.subtract(*np.eye(ATOMS)[np.array(np.triu_indices(ATOMS, 1))]).T


def energy(x):
    """The energy in `landscapes`, by matrix products, which are faster for a wide step."""
    sixth = (1 / sum((axis @ PAIRS) ** 2 for axis in x.reshape(-1, 3).T)) ** 3
    return (4 * sixth * (sixth - 1)) @ np.ones(len(sixth))


def main(runs=32, bees=1024):
    reference, bounds, goal = landscapes.lennard_jones(ATOMS)
    colony, steps = jabc.MemeticABC(bees), []
    for seed in range(FIRST_SEED, FIRST_SEED + runs):
        result = jabc.minimize(
            energy, bounds, colony, max_evals=bees * STEPS, target=goal, seed=seed
        )
        least, taken = reference(result.x), result.nfev / bees
        print(f"seed {seed}: {least:.4f} after {taken:.0f} steps", flush=True)
        steps.append(taken if least <= goal else np.inf)
    print(f"{np.isfinite(steps).sum()} of {runs} solved; a median of {np.median(steps):.0f} steps")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main(*map(int, sys.argv[1:]))
