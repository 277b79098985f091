"""Many three-parameter fits of diffusion MRI (Le Bihan's IVIM model), each with its own data.

    python many_fits.py against_vmap  # with compiling
    python many_fits.py against_lm    # warm, on one core
    python many_fits.py scaling       # time and memory, and two cores against one

A fit is solved within 0.1% of the least sum of squares that a thorough search finds. Each time is
taken in a fresh process.
"""

import functools
import os
import pickle
import resource
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from timing import seconds

import jabc

PROBLEMS = int(os.environ.get("PROBLEMS", 10_000))
B = np.array([0, 10, 20, 40, 80, 110, 140, 200, 300, 500, 700, 900]) / 1000  # in ms/µm²
BOUNDS = np.array([(0, 0.7), (0, 3), (5, 100)])  # the fast share, and the two rates in µm²/ms
CORES = sorted(os.sched_getaffinity(0))[:2]


def signal(p, xp=jnp):
    share, slow, fast = p
    return share * xp.exp(-B * fast) + (1 - share) * xp.exp(-B * slow)


def misfit(p, measured):
    return jnp.sum((signal(p) - measured) ** 2)


def voxels(count):
    rng = np.random.default_rng(0)
    truth = rng.uniform((0.05, 0.5, 10), (0.4, 2, 60), (count, 3))
    return signal(truth.T[..., None], np) + rng.normal(0, 0.02, (count, len(B)))


def each(algorithm=None, **options):
    return lambda data: (
        jabc.minimize(misfit, BOUNDS, algorithm, args=(jabc.Each(data),), **options).best.fun
    )


def fitted():
    def residuals(p, measured):
        return signal(p) - measured

    return lambda data: jabc.least_squares(residuals, BOUNDS, args=(jabc.Each(data),)).fun


def vmapped():
    return jax.jit(jax.vmap(lambda y: jabc.minimize(misfit, BOUNDS, args=(y,)).fun))


def levenberg_marquardt(starts, steps):
    """A sine maps its coordinates onto the box. It runs in batches that fit the cache."""
    import optimistix

    lower, upper = BOUNDS.T
    solver = optimistix.LevenbergMarquardt(rtol=1e-4, atol=1e-6)
    spread = np.random.default_rng(1).uniform(-1, 1, (starts, 3))
    spread[0] = 0  # the middle of the box

    def inside(angles):
        return lower + (upper - lower) * (1 + jnp.sin(angles)) / 2

    def residuals(angles, measured):
        return signal(inside(angles)) - measured

    def fit(measured, start):
        options = {"max_steps": steps, "throw": False}
        found = optimistix.least_squares(residuals, solver, start, measured, **options)
        return misfit(inside(found.value), measured)

    def best(measured):
        return jnp.nanmin(jax.vmap(functools.partial(fit, measured))(np.arcsin(spread)))

    return jax.jit(lambda data: jax.lax.map(best, data, batch_size=50))


def measured(solver, count, warm):
    """Seconds, the process's peak MiB, and each fit's sum of squares."""
    solve, data, values = eval(solver), voxels(count), []
    times = [seconds(lambda: values.append(np.asarray(solve(data)))) for _ in range(1 + warm)]
    return times[-1], resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, values[-1]


def fresh(solver, count=PROBLEMS, warm=False, cores=2):
    pinned = ["taskset", "-c", ",".join(map(str, CORES[:cores])), sys.executable, __file__]
    command = [*pinned, "child", solver, str(count), str(int(warm))]
    return pickle.loads(subprocess.check_output(command))


def child(solver, count, warm):
    jax.config.update("jax_enable_x64", True)
    sys.stdout.buffer.write(pickle.dumps(measured(solver, int(count), int(warm))))


def compare(runs):
    thorough = fresh("each('memetic', max_evals=1500)")[2]
    least = np.min([thorough, *(values for *_, values in runs.values())], 0)
    for name, (time, memory, values) in runs.items():
        solved = np.mean(values <= 1.001 * least)
        print(f"{name}: {time:.2f} s, {memory:.0f} MiB, {solved:.2%} solved")


def against_vmap():
    each_memetic = "each('memetic', tol=1e-8, max_evals=300)"
    compare({s: fresh(s) for s in ("fitted()", "each(tol=1e-8)", each_memetic, "vmapped()")})


def against_lm(*solvers):
    solvers = solvers or (
        "fitted()",
        "each(max_evals=400, polish=True)",
        "each('memetic', max_evals=200)",
        *(f"levenberg_marquardt({starts}, 40)" for starts in (1, 4, 6, 8)),
    )
    compare({s: fresh(s, warm=True, cores=1) for s in solvers})


def scaling():
    for count, cores in ((PROBLEMS, 1), (PROBLEMS, 2), (10 * PROBLEMS, 2), (100 * PROBLEMS, 2)):
        time, memory, _ = fresh("fitted()", count, True, cores)
        print(f"{count:,} fits on {cores} cores: {time:.2f} s, {memory:.0f} MiB")


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
