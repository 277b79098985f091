"""Which way of solving suits which model: the fits that each solves, within 1 of the least value.

python choosing.py algorithms  # on three models, at the default budget
python choosing.py budgets     # `minimize` on 100 impedance fits, and what `success` says of them
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jabc
from jabc import Each

sys.path.append(str(Path(__file__).parents[1]))
from fit_models import impedance, peaks, planets


def fits(model, count):
    """Two solvers of the model's fits, and the values that count as solved."""
    residuals, space, truth, data = model(np.random.default_rng(4), count)
    problems = {"args": (Each(data),), "seed": Each(range(count))}

    def least_squares(**options):
        return jabc.least_squares(residuals, space, **problems, **options)

    def minimize(algorithm, **options):
        def squares(p, one):
            return jnp.sum(residuals(p, one) ** 2)

        return jabc.minimize(squares, space, algorithm, **problems, **options)

    return least_squares, minimize, least_squares(x0=Each(truth), max_evals=100).fun + 1


def algorithms():
    for model, count in ((impedance, 32), (peaks, 32), (planets, 16)):
        least_squares, minimize, goals = fits(model, count)
        solved = {"least_squares": np.sum(least_squares().fun <= goals)}
        for name in ("adaptive", "memetic", "de"):
            # A target only spares time here: a solved trial stays solved.
            solved[name] = minimize(name, target=Each(goals)).success.sum()
        print(f"{model.__name__}, of {count}:", *(f"{name} {n};" for name, n in solved.items()))


def budgets():
    _, minimize, goals = fits(impedance, 100)
    for name in ("adaptive", "memetic"):
        for budget in (300, 1000, 3000, 10_000):
            result = minimize(name, max_evals=budget)
            solved, successes = np.sum(result.fun <= goals), result.success.sum()
            print(f"{name}, {budget} evaluations: {solved} solved, and {successes} successes")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sys.stdout.reconfigure(line_buffering=True)
    globals()[sys.argv[1]]()
