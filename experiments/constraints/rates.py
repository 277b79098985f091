"""The share of runs within 1e-4 of the best known value on g01 to g13, beside scipy's DE.

python rates.py [jabc] [scipy]
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pygmo
from problems import PROBLEMS, limits
from scipy.optimize import NonlinearConstraint, differential_evolution

import jabc

BUDGET, TRIALS, SCIPY_TRIALS = 500_000, 25, 3


def published(problem):
    """The bounds and the best known value. pygmo's own formulas vouch for ours."""
    theirs = pygmo.cec2006(int(problem.__name__[1:]))
    wrapped = pygmo.problem(theirs)
    bounds = np.transpose(wrapped.get_bounds())
    for x in np.random.default_rng(0).uniform(*bounds.T, (20, len(bounds))):
        f, g, h = problem(np, x)
        np.testing.assert_allclose(np.sort([f, *h, *g]), np.sort(wrapped.fitness(x)), 1e-9, 1e-9)
    return bounds, wrapped.fitness(theirs.best_known())[0]


def ours(problem, bounds, goal):
    options = {"trials": TRIALS, "max_evals": BUDGET, "target": goal, "seed": 1}
    options["constraints"] = lambda x: limits(jnp, problem, x)
    return jabc.minimize(lambda x: problem(jnp, x)[0], bounds, **options).success.mean()


def scipy(problem, bounds, goal):
    """Its defaults, for the whole budget, without the polish that would add evaluations."""

    def columns(function):
        each = jax.jit(jax.vmap(function, 1, -1))
        return lambda x: np.asarray(each(x.reshape(len(bounds), -1)))

    def reached(intermediate_result):
        return intermediate_result.fun <= goal and intermediate_result.constr_violation == 0

    def run(seed):
        rule = NonlinearConstraint(columns(lambda x: limits(jnp, problem, x)), -np.inf, 0)
        options = {"maxiter": BUDGET // (15 * len(bounds)) - 1, "tol": 0, "polish": False}
        options |= {"vectorized": True, "updating": "deferred", "callback": reached}
        # It passes only the feasible points, whose number varies, so NumPy takes these.
        value = lambda x: np.array([problem(np, point)[0] for point in x.T])  # noqa: E731
        return reached(differential_evolution(value, bounds, constraints=rule, rng=seed, **options))

    with np.errstate(all="ignore"):
        return np.mean([run(seed) for seed in range(SCIPY_TRIALS)])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[1:] or ("jabc", "scipy"):
        rates = []
        for problem in PROBLEMS:
            bounds, best = published(problem)
            rates.append((ours if name == "jabc" else scipy)(problem, bounds, best + 1e-4))
            print(f"{name}, {problem.__name__}: {rates[-1]:.0%}", flush=True)
        print(f"{name}, overall: {np.mean(rates):.0%}")
