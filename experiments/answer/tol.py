"""What `tol=1e-8` saves and what it loses.

python tol.py smooth             # the evaluations and the error, beside pycma's
python tol.py rugged FOLDER      # the share solved with and without; FOLDER has NIST's fits
python tol.py cec                # the same on CEC 2013 at D = 10
python tol.py swapping           # fits whose terms can swap
python tol.py others             # the other algorithms
"""

import sys
from pathlib import Path

import cma
import jax
import jax.numpy as jnp
import numpy as np

import cec_jax
import jabc

sys.path += [str(Path(__file__).parents[1]), str(Path(__file__).parents[1] / "adaptive")]
import fits
from fit_models import impedance

TOL, SEED = 1e-8, 31


def sphere(x):
    return ((x - 1) ** 2).sum()


def ellipsoid(x):
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(len(x), len(x))))[0]
    return (np.logspace(0, 6, len(x)) * ((x - 1) @ rotation) ** 2).sum()


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def rastrigin(x):
    return jnp.sum((x - 1) ** 2 + 10 * (1 - jnp.cos(2 * jnp.pi * (x - 1))))


def pycma(fun, dim, seed):
    """Its default stopping rules, from a random point with a step of 0.3 of the box."""
    start = np.random.default_rng(seed).uniform(-4, 4, dim)
    jitted, options = jax.jit(fun), {"bounds": [-5, 5], "seed": seed, "verbose": -9}
    result = cma.fmin2(lambda x: float(jitted(x)), start, 3, options)[1].result
    return result.evaluations, result.fbest


def smooth():
    for fun in (sphere, ellipsoid, rosenbrock):
        for dim in (2, 3, 5, 10, 30):
            ours = jabc.minimize(fun, [(-5, 5)] * dim, tol=TOL, trials=16, seed=SEED)
            evals, error = np.median([pycma(fun, dim, seed) for seed in (1, 2, 3)], 0)
            print(
                f"{fun.__name__}, D = {dim}: {np.median(ours.nfev):.0f} evaluations, "
                f"{np.median(ours.nfev) / evals:.2f}× pycma's {evals:.0f}; "
                f"error {np.median(ours.fun):.0e} and {error:.0e}; "
                f"{np.mean(ours.status == jabc.Status.SETTLED):.0%} settled"
            )


def compare(name, fun, bounds, goal, algorithm=None, trials=96):
    """The shares solved without and with `tol`, and the share of the budget that it spends."""
    options = {"trials": trials, "seed": SEED}
    # A target only spares time here: a solved trial stays solved.
    plain = jabc.minimize(fun, bounds, algorithm, target=goal, **options)
    early = jabc.minimize(fun, bounds, algorithm, tol=TOL, **options)
    row = (
        np.mean(plain.success),
        np.mean(early.fun <= goal),
        np.mean(early.nfev) / 1e4 / len(bounds),
    )
    print("{}: solved {:.1%} and {:.1%}, on {:.0%} of the budget".format(name, *row))
    return row


def rugged(folder):
    for name in fits.MODELS:
        compare(name, *fits.squares(folder, name))
    for dim in (2, 5, 10):
        compare(f"Rastrigin, D = {dim}", rastrigin, [(-5, 5)] * dim, 1e-6)


def cec():
    functions = {number: cec_jax.cec2013(number, 10) for number in range(1, 29)}
    rows = [compare(f"F{n}", f.error, f.bounds, 1e-6, trials=24) for n, f in functions.items()]
    print("All: solved {:.1%} and {:.1%}, on {:.0%} of the budget".format(*np.mean(rows, 0)))


def swapping():
    residuals, space, _, data = impedance(np.random.default_rng(2), 200)
    args = (jabc.Each(data),)
    least = jabc.least_squares(residuals, space, args=args).fun
    found = jabc.minimize(lambda *a: jnp.sum(residuals(*a) ** 2), space, args=args, tol=1e-6)
    settled, lost = found.status == jabc.Status.SETTLED, found.fun > least + 1
    print(
        f"{np.mean(settled & (found.nfev <= 20_000)):.0%} settled within a quarter of the budget, "
        f"and {np.mean(settled & (found.nfev <= 40_000)):.0%} within half; {lost.sum()} were lost."
    )


def others():
    for algorithm in ("abc", "hybrid", "de", "pso"):
        for fun in (sphere, rastrigin):
            name = f"{algorithm}, {fun.__name__}"
            compare(name, fun, [(-5, 5)] * 5, 1e-6, algorithm, trials=64)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sys.stdout.reconfigure(line_buffering=True)
    globals()[sys.argv[1]](*sys.argv[2:])
