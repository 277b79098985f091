"""The plans for a T4, against XLA's report on the programs that it compiles for them.

    JAX_PLATFORMS=cpu python gpu_memory.py  # t4.py says what to install

It ends with an error if any program needs more than the memory that was free. Nothing is run.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
import t4
from many_fits import BOUNDS, misfit, voxels

import jabc
from jabc import Each
from jabc._jax import machine
from jabc._solve.engine import block_plan

GIB = 2**30


def pendulums(x, angle=1.0):
    """The misfit of 128 driven pendulums' angles, after 2,000 steps of Runge and Kutta's rule."""

    def slope(y):
        return jnp.stack([y[1], -x[0] * jnp.sin(y[0]) - x[1] * y[1] + x[2:].mean()])

    def step(_, y):
        a = slope(y)
        b = slope(y + 0.005 * a)
        c = slope(y + 0.005 * b)
        return y + 0.01 / 6 * (a + 2 * b + 2 * c + slope(y + 0.01 * c))

    start = jnp.stack([jnp.linspace(0, 1, 128), jnp.zeros(128)])
    return jnp.mean((jax.lax.fori_loop(0, 2000, step, start)[0] - angle) ** 2)


def regression(x, matrix):
    return jnp.sum(jnp.abs(matrix @ x - 1))


def heavy(x):
    return jnp.sort(jnp.sin(x.sum() * jnp.arange(9e6)))[1000]


def cases():
    """Each case's name, the GiB that are free, and its run's arguments."""
    angles = (Each(np.linspace(0, 1, 4096, dtype=np.float32)),)
    for dim in (3, 12):  # The first has its gradient in forward mode, and the second in reverse.
        ode, name = {"fun": pendulums, "bounds": [(0, 2)] * dim}, f"an ODE with {dim} parameters"
        yield f"{name}, memetic, 4,096 problems", 11, ode | {"algorithm": "memetic", "args": angles}
        yield f"{name}, polish, 10,000 trials", 11, ode | {"trials": 10_000, "polish": True}
    matrices = (Each(np.zeros((256, 5000, 100), np.float32)),)
    fits = {"fun": regression, "bounds": [(-1, 1)] * 100, "args": matrices, "trials": 64}
    yield "256 problems of 64 trials, each with a 5000 × 100 matrix", 11, fits
    sphere = {"fun": lambda x: x @ x, "bounds": [(-1, 1)] * 30, "algorithm": "hybrid"}
    yield (
        "100,000 trials of the hybrid, on a card that is nearly full",
        1,
        sphere | {"trials": 10**5},
    )
    wide = {"fun": heavy, "bounds": [(-1, 1)] * 3, "algorithm": jabc.AdaptiveABC(4096)}
    yield "4,096 points whose evaluations take 36 MB each", 11, wide
    small = {"fun": misfit, "bounds": BOUNDS, "args": (Each(voxels(10**6)),)}
    yield "a million small fits", 11, small | {"max_evals": 400, "polish": True}


def reported(batch):
    """The most bytes that any of the batch's programs takes, with its arguments and results."""
    programs = batch._steppers[False].compiler._begun
    reports = [program.executable.result().memory_analysis() for program in programs]
    return max(
        r.argument_size_in_bytes + r.temp_size_in_bytes + r.output_size_in_bytes for r in reports
    )


if __name__ == "__main__":
    card = t4.card()
    block_plan._usable_devices = lambda search: (card,)
    for name, free, arguments in cases():
        machine.free_bytes = machine._capacity = lambda device, free=free: free * GIB
        batch = jabc.Run(**arguments)._batch
        batch.compile()
        plan, needed = batch.plan, reported(batch) / GIB
        pieces = f", in pieces of {plan.division.piece} points" * bool(plan.division.piece)
        print(f"{name}: {plan.blocks} × {plan.lanes:,} lanes{pieces}; {needed:.2f} of {free} GiB")
        assert needed < free
        if plan.tile:
            tiles = math.ceil(batch.trials / plan.tile)
            stride = batch._steppers[False].compiler.stride
            print(f"    {tiles} tiles, each of which waits for the host once in {stride} steps")
