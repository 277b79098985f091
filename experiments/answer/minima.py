"""How well `minima` finds what is known to be there.

python minima.py niching [RUNS]  # the peak ratio on CEC 2013's niching suite, on the host
python minima.py isomers         # the five lowest of 13 Lennard-Jones atoms
python minima.py aliases         # the daily alias of a planet's period
python minima.py layer           # an argmin layer that learns which of three wells should win
"""

import itertools
import sys
from pathlib import Path

import ioh
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jabc
from jabc import Each

sys.path.append(str(Path(__file__).parents[1]))
from fit_models import planets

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


def aliases(count=100):
    """The true aliases come from descents that start at their period, in several phases."""
    residuals, space, truth, data = planets(np.random.default_rng(2), int(count))

    def fit(data, **options):
        return jabc.least_squares(residuals, space, args=(Each(data),), **options)

    def at_alias(x, frequency):
        return (abs(1 / np.asarray(x["periods"]) - frequency[..., None]) < 5e-4).any(-1)

    best = jax.tree.map(np.asarray, fit(data, x0=Each(truth), max_evals=100))
    frequency, least = 1 - 1 / best.x["periods"][:, 0], np.inf
    for phase, orientation in itertools.product(np.arange(4) * np.pi / 2, repeat=2):
        start = jax.tree.map(np.copy, best.x)
        start["periods"][:, 0] = np.maximum(1 / frequency, 1.1)
        start["phases"][:, 0], start["orientations"][:, 0] = phase, orientation
        near = fit(data, x0=Each(start), max_evals=60)
        least = np.minimum(least, np.where(at_alias(near.x, frequency), near.fun, np.inf))
    rivals = least < best.fun + 20
    found = fit(jax.tree.map(lambda array: array[rivals], data), minima=10)
    close = found.minima.fun < found.fun[:, None] + 20
    listed = (at_alias(found.minima.x, frequency[rivals, None]) & close).any(1)
    print(f"Listed in {listed.sum()} of {rivals.sum()}, after {found.nfev.mean():.0f} evaluations.")


def layer(count=256, steps=60):
    """A linear model sets the depths of three wells, and is told only where x should have gone."""
    centres, rng = np.array([-2.0, 0.0, 2.0]), np.random.default_rng(0)
    inputs, rule = rng.normal(size=(2, int(count), 2)), rng.normal(size=(2, 3))
    wanted = centres[(inputs @ rule).argmax(-1)]

    def wells(x, depths):
        return -(1.5 + jnp.tanh(depths)) @ jnp.exp(-4 * (x - centres) ** 2)

    def solved(weights, inputs):
        args = (Each(inputs @ weights),)
        return jabc.minimize(wells, [(-3, 3)], "memetic", args=args, minima=3, max_evals=1000)

    def loss(weights):
        found = solved(weights, inputs[0]).minima
        misses = (found.x[..., 0] - wanted[0, :, None]) ** 2
        return jnp.mean(jnp.sum(jax.nn.softmax(-5 * found.fun) * misses, -1))

    def share_right(weights):
        return np.mean(abs(solved(weights, inputs[1]).x[:, 0] - wanted[1]) < 0.5)

    weights, adam = 0.1 * rng.normal(size=(2, 3)), optax.adam(0.05)
    state, slope, before = adam.init(weights), jax.jit(jax.grad(loss)), share_right(weights)
    for _ in range(int(steps)):
        change, state = adam.update(slope(weights), state)
        weights += change
    print(f"The right well for {share_right(weights):.0%} of new inputs, from {before:.0%}.")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    globals()[sys.argv[1]](*sys.argv[2:])
