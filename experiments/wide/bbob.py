"""What a wide step buys on BBOB's 24 functions, for AdaptiveABC and for pycma with restarts.

    python bbob.py run jabc 1024 4096   # a solver and its widths; a stopped run is taken up again
    python bbob.py run pycma 1024 4096
    python bbob.py                      # the tables

Each run has 1,000 steps, and is a row of bbob.csv. DIMS and INSTANCES choose other problems.
"""

import os
import sys
from itertools import product
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Its threads only slow pycma down.

import cma
import ioh
import jax
import numpy as np
import pandas as pd

import jabc

RUNS = Path(os.environ.get("RUNS", Path(__file__).with_suffix(".csv")))
DIMS = [int(dim) for dim in os.environ.get("DIMS", "10 20 40").split()]
INSTANCES = [int(instance) for instance in os.environ.get("INSTANCES", "1").split()]
CHECKPOINTS = (30, 100, 300, 1000)
STEPS = CHECKPOINTS[-1]
TARGETS = np.logspace(2, -8, 51)
SMOOTH = (1, 2, 8, 9, 10, 11, 12, 14)  # the smooth functions with one minimum
KEY = ["solver", "dim", "width", "function", "instance"]


def ours(errors, dim, width, seed):
    options = {"host": "batch", "max_evals": width * STEPS, "target": TARGETS[-1], "seed": seed}
    jabc.minimize(errors, [(-5, 5)] * dim, jabc.AdaptiveABC(sources=width), **options)


def pycma(errors, dim, width, seed):
    """With restarts. Points outside the box are clipped, and pay for the distance."""
    rng, left = np.random.default_rng(seed), STEPS
    while left > 0:
        options = {"popsize": width, "maxiter": left, "ftarget": TARGETS[-1], "verbose": -9}
        options["seed"] = int(rng.integers(1, 10**6))
        search = cma.CMAEvolutionStrategy(rng.uniform(-4, 4, dim), 2.5, options)
        while not search.stop():
            asked = search.ask()
            points = np.array(asked)
            inside = points.clip(-5, 5)
            search.tell(asked, list(errors(inside) + np.sum((points - inside) ** 2, 1)))
        left = 0 if search.result.fbest <= TARGETS[-1] else left - search.countiter


def measured(solver, dim, width, function, instance):
    """The error at each checkpoint, and the steps to the last target."""
    problem, least = ioh.get_problem(function, instance, dim), []

    def errors(points):
        values = np.array(problem(np.asarray(points, float))) - problem.optimum.y
        least.append(values.min())
        return values

    {"jabc": ours, "pycma": pycma}[solver](errors, dim, width, 100 * instance + function)
    best = np.minimum.accumulate(least + [np.inf] * STEPS)[:STEPS]
    steps = np.sum(best > TARGETS[-1]) + 1 if best[-1] <= TARGETS[-1] else np.inf
    return {f"error_{n}": best[n - 1] for n in CHECKPOINTS} | {"steps": steps}


def run(solver, *widths):
    done = set(pd.read_csv(RUNS)[KEY].itertuples(index=False)) if RUNS.exists() else ()
    for instance, width, dim, function in product(INSTANCES, map(int, widths), DIMS, range(1, 25)):
        if (key := (solver, dim, width, function, instance)) not in done:
            row = pd.DataFrame([dict(zip(KEY, key, strict=True)) | measured(*key)])
            row.to_csv(RUNS, mode="a", header=not RUNS.exists(), index=False, float_format="%.4g")


def summary():
    """For each setting, the shares of the targets, and the mean steps on the smooth functions."""
    runs = pd.read_csv(RUNS)
    table = runs[["solver", "dim", "width"]].copy()
    for n in CHECKPOINTS:
        table[n] = np.mean(runs[[f"error_{n}"]].to_numpy() <= TARGETS[None], 1)
    # A run that never reaches the last target counts as if it had taken all of its steps.
    table["steps"] = np.log(runs.steps.clip(upper=STEPS)).where(runs.function.isin(SMOOTH))
    means = table.groupby(["solver", "dim", "width"]).mean()
    return means.assign(steps=np.exp(means.steps))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if sys.argv[1:2] == ["run"]:
        run(*sys.argv[2:])
    else:
        means = summary()
        print(means.round(3).to_string(), "\nAdaptiveABC over pycma:", sep="\n")
        print((means.loc["jabc"] / means.loc["pycma"]).dropna().round(2).to_string())
        pooled = means.assign(steps=np.log(means.steps)).groupby(["solver", "width"])
        pooled = (
            pooled.filter(lambda rows: len(rows) == len(DIMS)).groupby(["solver", "width"]).mean()
        )
        print("\nOver all dimensions:")
        print(pooled.assign(steps=np.exp(pooled.steps)).round(3).to_string())
