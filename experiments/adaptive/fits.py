"""The share of runs that reach the certified sum of squares of NIST's hard fits (StRD), to 1e-4.

    python fits.py FOLDER                # which holds MGH17.dat and the others
    python fits.py FOLDER least_squares  # and its digits of the certified standard deviations

Each parameter lies between 0 and ten times its larger start, on the side of its certified value.
"""

import re
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from variants import USUAL, Changed

import jabc


def cycle(x, period, a, b):
    return a * jnp.cos(2 * np.pi * x / period) + b * jnp.sin(2 * np.pi * x / period)


MODELS = {
    "MGH17": lambda b, x: b[0] + b[1] * jnp.exp(-x * b[3]) + b[2] * jnp.exp(-x * b[4]),
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "Thurber": lambda b, x: jnp.polyval(b[3::-1], x) / (1 + x * jnp.polyval(b[:3:-1], x)),
    "ENSO": lambda b, x: b[0] + cycle(x, 12, *b[1:3]) + cycle(x, *b[3:6]) + cycle(x, *b[6:]),
}


def fit(folder, name):
    """The residuals, the bounds, the value that counts as solved, and the certified columns."""
    text = Path(folder, f"{name}.dat").read_text()
    table = np.array([line.split() for line in re.findall(r"(?m)^ +b\d+ =(.*)", text)], float)
    certified = float(re.search(r"Residual Sum of Squares: +(\S+)", text)[1])
    y, x = np.loadtxt(text.splitlines()[60:]).T
    far = 10 * np.sign(table[:, 2]) * abs(table[:, :2]).max(1)
    bounds = np.sort(np.column_stack([0 * far, far]))
    return lambda b: MODELS[name](b, x) - y, bounds, certified * (1 + 1e-4), table[:, 2:]


def squares(folder, name):
    """The sum of squares, the bounds, and the value that counts as solved."""
    residuals, bounds, target, _ = fit(folder, name)
    return lambda b: jnp.sum(residuals(b) ** 2), bounds, target


def rate(folder, name, algorithm):
    fun, bounds, target = squares(folder, name)
    return jabc.minimize(fun, bounds, algorithm, trials=40, seed=21, target=target).success.mean()


def adaptive(folder, name):
    whole, hopless = (rate(folder, name, Changed(least_hop=h)) for h in (USUAL.least_hop, 9))
    return f"{whole:.2f}, and without hops {hopless:.2f}"


def least_squares(folder, name):
    """Terms may swap, so numbers are compared in order of size. A period's alias fits as well."""
    residuals, bounds, target, certified = fit(folder, name)
    values, deviations = np.sort(certified.T)
    fits = jabc.least_squares(residuals, bounds, trials=200, seed=21)
    solved = np.asarray(fits.fun <= target)
    same = np.isclose(np.sort(fits.x), values, rtol=1e-2).all(1)
    error = abs(np.sort(fits.stderr[solved & same]) / deviations - 1).max()
    return f"{solved.sum()} of 200, with at least {-np.log10(error):.1f} digits"


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    score = least_squares if sys.argv[2:] == ["least_squares"] else adaptive
    for name in MODELS:
        print(f"{name}: {score(sys.argv[1], name)}", flush=True)
