"""`least_squares` on three harder models, beside a peer. Times are warm, on one core.

    python hard_fits.py [impedance] [peaks] [planets]

A fit is solved within 1 of the least sum of squares that any run found, which includes a descent
from the true parameters.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree
from timing import one_core, seconds

import jabc
from jabc import Each

sys.path.append(str(Path(__file__).parents[1]))
from fit_models import impedance, peaks, planets


def by_scipy(residuals, space, truth, data):
    """scipy's `least_squares` from four starts, with a jitted Jacobian and the same log scales."""
    first, unravel = ravel_pytree(jax.tree.map(lambda array: array[0], truth))
    rows = [(r.low, r.high, r.log) for r in space.values() for _ in np.ndindex(r.shape or ())]
    low, high, logarithmic = map(np.array, zip(*rows, strict=True))
    box = np.where(logarithmic, np.log([low, high]), [low, high])

    def at(z, one):
        return residuals(unravel(jnp.where(logarithmic, jnp.exp(z), z)), one)

    functions = jax.jit(at), jax.jit(jax.jacfwd(at))
    values, slopes = (lambda *a, f=f: np.asarray(f(*a)) for f in functions)
    starts = np.random.default_rng(1).uniform(*box, (4, len(first)))

    def fit(one):
        found = (scipy.optimize.least_squares(values, z, slopes, box, args=(one,)) for z in starts)
        return 2 * min(result.cost for result in found)

    return lambda: list(map(fit, data))


def by_minimize(residuals, space, truth, data):
    def squares(p, one):
        return jnp.sum(residuals(p, one) ** 2)

    return lambda: jabc.minimize(squares, space, args=(Each(data),), tol=1e-6).fun


def by_least_squares(residuals, space, truth, data):
    return lambda: jabc.least_squares(residuals, space, args=(Each(data),)).fun


def compare(model, peer):
    residuals, space, truth, data = case = model(np.random.default_rng(1))
    near = jabc.least_squares(residuals, space, args=(Each(data),), x0=Each(truth), max_evals=100)
    runs = {}
    for way in (by_least_squares, peer):
        solve = way(*case)
        runs[way.__name__] = np.asarray(solve()), seconds(solve)
    least = np.min([near.fun, *(values for values, _ in runs.values())], 0)
    for name, (values, time) in runs.items():
        solved, each = np.sum(values <= least + 1), 1000 * time / len(least)
        print(f"{model.__name__} {name}: {solved} of {len(least)}, {each:.1f} ms each", flush=True)


if __name__ == "__main__":
    one_core()
    jax.config.update("jax_enable_x64", True)
    peers = {impedance: by_scipy, peaks: by_minimize, planets: by_minimize}
    for model, peer in peers.items():
        if model.__name__ in sys.argv[1:] or not sys.argv[1:]:
            compare(model, peer)
