"""MemeticABC's scores, beside the default algorithm's and scipy's basin hopping's.

python memetic.py scores [WORD ...]  # clusters and test functions, or those with these words
python memetic.py fits FOLDER [NAME ...]  # NIST's fits, which FOLDER holds
python memetic.py tol FOLDER [WORD ...]  # what tol=1e-8 saves and what it loses

ONLY="memetic,default" leaves out the other solvers, and TRIALS sets the number of runs. BOXED=1
keeps basin hopping inside the box on the clusters too.
"""

import os
import sys
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Its threads only slow L-BFGS-B down.

import jax
import landscapes
import numpy as np
from peers import basin_hopping

import jabc

sys.path.append(str(Path(__file__).parents[1] / "adaptive"))
import fits as nist

SEED = int(os.environ.get("SEED", 77))
USUAL_TRIALS = {"memetic": 32, "default": 8, "basin hopping": 8}
TRIALS = {solver: int(os.environ.get("TRIALS", usual)) for solver, usual in USUAL_TRIALS.items()}
SOLVERS = os.environ.get("ONLY", ",".join(TRIALS)).split(",")
CLUSTERS = {
    "Lennard-Jones, 13 atoms": (landscapes.lennard_jones(13), 10_000),
    "Lennard-Jones, 19 atoms": (landscapes.lennard_jones(19), 30_000),
    "Lennard-Jones, 26 atoms": (landscapes.lennard_jones(26), 60_000),
    "Lennard-Jones, 38 atoms": (landscapes.lennard_jones(38), 20_000),
    "Lennard-Jones, 13 atoms in ±4": (landscapes.lennard_jones(13, 4), 10_000),
    "Morse, 19 atoms": (landscapes.morse(), 30_000),
    "Thomson, 37 charges": (landscapes.thomson(), 10_000),
}
FUNCTIONS = {
    "Rastrigin, D = 10": (landscapes.rastrigin(10), 20_000),
    "Rastrigin, rotated, D = 10": (landscapes.rastrigin(10, rotated=True), 20_000),
    "Rosenbrock, D = 100": (landscapes.rosenbrock(100), 5000),
    "Ackley, rotated, D = 30": (landscapes.ackley(30), 20_000),
    "Griewank, rotated, D = 10": (landscapes.griewank(10), 20_000),
    "Schwefel, D = 10": (landscapes.schwefel(10), 20_000),
}


def solve(solver, problem, budget, boxed):
    """Each trial's least value, and its evaluations."""
    (fun, bounds, goal), trials = problem, TRIALS[solver]
    if solver == "basin hopping":
        jitted = jax.jit(jax.value_and_grad(fun))
        runs = [
            basin_hopping(jitted, bounds, goal, budget, [SEED, n], boxed) for n in range(trials)
        ]
        return np.transpose(runs)
    options = {"max_evals": budget, "target": goal, "trials": trials, "seed": SEED}
    result = jabc.minimize(fun, bounds, None if solver == "default" else solver, **options)
    return result.fun, result.nfev


def report(name, problem, budget, boxed=True):
    for solver in SOLVERS:
        values, nfev = solve(solver, problem, budget, boxed)
        solved = values <= problem[2]
        print(
            f"{name}, within {budget}, {solver}: {solved.sum()} of {len(solved)} solved; medians: "
            f"{np.median(np.where(solved, nfev, np.inf)):.0f} evaluations, "
            f"value {np.median(values):.6g}"
        )


def is_chosen(name, words):
    return not words or any(word in name for word in words)


def scores(*words):
    for name, case in (CLUSTERS | FUNCTIONS).items():
        if is_chosen(name, words):
            report(name, *case, boxed=name in FUNCTIONS or "BOXED" in os.environ)


def fits(folder, *names):
    for name in names or nist.MODELS:
        problem = nist.squares(folder, name)
        report(name, problem, 10_000 * len(problem[1]))


def tol(folder, *words):
    cases = {name: (nist.squares(folder, name), None) for name in nist.MODELS}
    cases |= {f"Rastrigin, D = {dim}": (landscapes.rastrigin(dim), None) for dim in (2, 10)}
    cases |= {f"Lennard-Jones, {n} atoms": (landscapes.lennard_jones(n), 50_000) for n in (13, 19)}
    cases["Rosenbrock, D = 10"] = landscapes.rosenbrock(10), None
    cases["ellipsoid, rotated, D = 10"] = landscapes.ellipsoid(10), None
    for name, ((fun, bounds, goal), budget) in cases.items():
        if not is_chosen(name, words):
            continue
        options = {"max_evals": budget, "trials": TRIALS["memetic"], "seed": SEED}
        # A target only spares time here: a solved trial stays solved.
        plain = jabc.minimize(fun, bounds, "memetic", target=goal, **options)
        early = jabc.minimize(fun, bounds, "memetic", tol=1e-8, **options)
        print(
            f"{name}: solved {np.mean(plain.success):.0%} and {np.mean(early.fun <= goal):.0%}; "
            f"{np.mean(early.status == jabc.Status.SETTLED):.0%} settled; a median of "
            f"{np.median(early.nfev):.0f} of {budget or 10_000 * len(bounds)} evaluations"
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    sys.stdout.reconfigure(line_buffering=True)
    globals()[sys.argv[1]](*sys.argv[2:])
