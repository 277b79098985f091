"""Three families of fits, with residuals in units of the noise.

Each gives the residuals, the bounds, every problem's true parameters, and its data.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jabc import Real

TURN = 2 * np.pi


def impedance(rng, count=300):
    """A battery's spectrum: a resistor, two constant-phase arcs that can swap, and diffusion."""
    angular = TURN * np.logspace(-2, 5, 50)
    space = {
        "diffusion": Real(0.01, 1e5, log=True),
        "exponents": Real(0.5, 1, shape=2),
        "ohmic": Real(0.1, 1e4, log=True),
        "resistances": Real(0.1, 1e6, log=True, shape=2),
        "times": Real(1e-7, 100, log=True, shape=2),
    }

    def spectrum(p):
        logarithm = jnp.log(jnp.outer(p["times"], angular)) + 1j * TURN / 4
        loops = p["resistances"][:, None] / (1 + jnp.exp(p["exponents"][:, None] * logarithm))
        return p["ohmic"] + loops.sum(0) + p["diffusion"] * (1 - 1j) * angular**-0.5

    def residuals(p, data):
        relative = (spectrum(p) - data) / (abs(data) / 200)
        return jnp.concatenate([relative.real, relative.imag])

    ranges = np.log([(5, 200), (5, 50), (20, 500), (50, 5000), (1e-5, 1e-3), (10, 3000)])
    drawn = np.exp(rng.uniform(*ranges.T, (count, 6)))
    values = drawn[:, 0], rng.uniform(0.72, 0.97, (count, 2)), drawn[:, 1], drawn[:, 2:4]
    truth = dict(zip(space, (*values, drawn[:, 4:].cumprod(1)), strict=True))
    exact = np.asarray(jax.vmap(spectrum)(truth))
    real, imaginary = rng.normal(size=(2, *exact.shape))
    return residuals, space, truth, exact + abs(exact) / 200 * (real + 1j * imaginary)


def peaks(rng, count=64):
    """Four Lorentzian lines, of which two overlap and one is faint."""
    channels = np.linspace(0, 100, 200)
    space = {
        "floor": Real(-1, 1),
        "heights": Real(0, 3, shape=4),
        "places": Real(0, 100, shape=4),
        "widths": Real(0.3, 10, shape=4),
    }

    def lines(p):
        offsets = (channels - p["places"][:, None]) / p["widths"][:, None]
        return p["floor"] + p["heights"] @ (1 / (1 + offsets**2))

    truth = {
        "floor": rng.uniform(0, 0.2, count),
        "heights": np.array([1, 1, 0.6, 0.08]) * rng.uniform(0.5, 1.5, (count, 4)),
        "places": np.array([20, 45, 52, 80]) + rng.uniform(-2, 2, (count, 4)),
        "widths": rng.uniform(1, 3, (count, 4)),
    }
    data = jax.vmap(lines)(truth) + rng.normal(size=(count, 200)) / 100
    return lambda p, data: 100 * (lines(p) - data), space, truth, np.asarray(data)


def planets(rng, count=20):
    """A star's wobble from two planets, seen on 20 nights in each of three seasons."""
    angle = Real(0, TURN, periodic=True, shape=2)
    space = {
        "drift": Real(-20, 20),
        "eccentricities": Real(0, 0.8, shape=2),
        "orientations": angle,
        "periods": Real(1.1, 1000, log=True, shape=2),
        "phases": angle,
        "swings": Real(0, 30, shape=2),
    }

    def wobble(p, days):
        e, w, period, phase = (
            p[name][:, None] for name in ("eccentricities", "orientations", "periods", "phases")
        )
        mean = phase + TURN * days / period
        eccentric = mean + e * jnp.sin(mean)
        for _ in range(4):  # Newton's method solves Kepler's equation.
            error = eccentric - e * jnp.sin(eccentric) - mean
            eccentric -= error / (1 - e * jnp.cos(eccentric))
        along, across = jnp.cos(eccentric) - e, jnp.sqrt(1 - e**2) * jnp.sin(eccentric)
        seen = (along * jnp.cos(w) - across * jnp.sin(w)) / (1 - e * jnp.cos(eccentric))
        return p["drift"] + p["swings"] @ (seen + e * jnp.cos(w))

    nights = rng.random((count, 3, 200)).argsort()[..., :20] + 365 * np.arange(3)[:, None]
    days = np.sort(nights.reshape(count, 60) + rng.normal(0, 0.04, (count, 60)))
    days -= days.mean(1, keepdims=True)
    truth = {
        "drift": np.ones(count),
        "eccentricities": np.full((count, 2), [0.1, 0.3]),
        "orientations": TURN * rng.random((count, 2)),
        "periods": rng.uniform([4, 40], [15, 150], (count, 2)),
        "phases": TURN * rng.random((count, 2)),
        "swings": np.full((count, 2), [6.0, 9.0]),
    }
    speeds = np.asarray(jax.vmap(wobble)(truth, days)) + 2 * rng.normal(size=days.shape)
    return lambda p, data: (wobble(p, data[0]) - data[1]) / 2, space, truth, (days, speeds)
