"""The time to 1e-8 on BBOB's smooth functions, for AdaptiveABC and evosax's CMA-ES, on one core.

    python against_evosax.py [WIDTH ...]

Both are compiled with the same objective, start from a random point, and are timed warm. A run that
has not arrived after 1,000 steps counts with the time that it took. The functions follow Hansen et
al. (2009), with optima and rotations of our own.

evosax adds 1e-8 to its covariance's diagonal at each step, and takes far more steps here than pycma
does in bbob.py. So the ratio of the times for one step is printed too.
"""

import sys
from itertools import product
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from evosax.algorithms import CMA_ES
from scipy.stats import gmean, ortho_group

import jabc

sys.path.append(str(Path(__file__).parents[1] / "speed"))
from timing import one_core, seconds

DIMS, STEPS, TARGET = (10, 20, 40), 1000, 1e-8


def ramp(z):
    return np.linspace(0, 1, len(z))


def oscillating(z):
    log = jnp.log(abs(z) + 1e-300)
    ripple = jnp.sin(jnp.where(z > 0, 10, 5.5) * log) + jnp.sin(jnp.where(z > 0, 7.9, 3.1) * log)
    return z * jnp.exp(0.049 * ripple)


def ellipsoid(z):
    return 1e6 ** ramp(z) @ oscillating(z) ** 2


def rosenbrock(z):
    z = max(1, np.sqrt(len(z)) / 8) * z + 1
    return jnp.sum(100 * (z[:-1] ** 2 - z[1:]) ** 2 + (z[:-1] - 1) ** 2)


def bent_cigar(z, rotation):
    z = rotation @ jnp.where(z > 0, abs(z) ** (1 + ramp(z) * jnp.sqrt(abs(z)) / 2), z)
    return z[0] ** 2 + 1e6 * jnp.sum(z[1:] ** 2)


FUNCTIONS = {
    1: lambda z, rotation: z @ z,
    2: lambda z, rotation: ellipsoid(z),
    8: lambda z, rotation: rosenbrock(z),
    9: lambda z, rotation: rosenbrock(rotation @ z),
    10: lambda z, rotation: ellipsoid(rotation @ z),
    11: lambda z, rotation: np.r_[1e6, np.ones(len(z) - 1)] @ oscillating(rotation @ z) ** 2,
    12: lambda z, rotation: bent_cigar(rotation @ z, rotation),
    14: lambda z, rotation: jnp.sqrt(jnp.sum(abs(rotation @ z) ** (2 + 4 * ramp(z)))),
}


def objective(number, dim):
    optimum = np.random.default_rng(number).uniform(-3, 3, dim)
    rotation = ortho_group.rvs(dim, random_state=number)
    return lambda x: FUNCTIONS[number](x - optimum, rotation)


def ours(fun, dim, width):
    """A function that runs the search, and returns its steps."""
    algorithm, options = jabc.AdaptiveABC(width), {"max_evals": width * STEPS, "target": TARGET}
    return lambda: int(jabc.minimize(fun, [(-5, 5)] * dim, algorithm, **options).nfev) // width


def evosax(fun, dim, width):
    search = CMA_ES(population_size=width, solution=jnp.zeros(dim))
    params = search.default_params.replace(std_init=2.5)

    def step(loop):
        state, key, steps = loop
        key, ask, tell = jax.random.split(key, 3)
        x, state = search.ask(ask, state, params)
        return search.tell(tell, x, jax.vmap(fun)(x), state, params)[0], key, steps + 1

    @jax.jit
    def run(key):
        place, start, key = jax.random.split(key, 3)
        state = search.init(start, jax.random.uniform(place, (dim,), minval=-4, maxval=4), params)
        going = lambda loop: (loop[0].best_fitness > TARGET) & (loop[2] < STEPS)  # noqa: E731
        return jax.lax.while_loop(going, step, (state, key, 0))[2]

    return lambda: int(run(jax.random.key(0)))


if __name__ == "__main__":
    one_core()
    jax.config.update("jax_enable_x64", True)
    for width, dim in product(map(int, sys.argv[1:] or [1024]), DIMS):
        ratios, step_costs = {}, []
        for number in FUNCTIONS:
            runs = [solver(objective(number, dim), dim, width) for solver in (ours, evosax)]
            steps = [run() for run in runs]  # This also compiles them.
            ratios[number] = seconds(runs[1]) / seconds(runs[0])
            step_costs.append(steps[1] / steps[0] / ratios[number])
            print(f"    f{number}: {ratios[number]:.1f} times as fast; steps {steps}", flush=True)
        mean, least = gmean(list(ratios.values())), min(ratios.values())
        print(f"{width} points, D = {dim}: {mean:.1f} times as fast, and at least {least:.1f}")
        print(f"    a step takes {gmean(step_costs):.1f} times as long as evosax's")
