"""The kernels and bytes of one step on a GPU, counted by compiling for a T4. No GPU is needed.

    JAX_PLATFORMS=cpu python gpu_kernels.py [-v] [algorithm ...]  # t4.py says what to install

An algorithm is a name, or a number for one trial of AdaptiveABC with that many sources.

The step is the loop body with the most kernels. Bytes are each kernel's operands and results, with
no credit for caches, or for a kernel that touches only part of an array. Nothing is run or tuned.
"""

import math
import re
import sys

import jax
import numpy as np
import t4

import jabc

DIM, TRIALS = 30, 4096
NOT_KERNELS = ("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "while")
INSTRUCTION = re.compile(r"^ +(?:ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\(([^)]*)\)(.*)", re.MULTILINE)


def compiled_text(algorithm, trials):
    seeds = jax.ShapeDtypeStruct(
        (trials,), np.int32, sharding=jax.sharding.make_single_device_sharding(t4.card())
    )

    def solve(seed):  # under `vmap`, since `trials=` would plan blocks for the local CPU
        return jabc.minimize(lambda x: (x**2).sum(), [(-100, 100)] * DIM, algorithm, seed=seed)

    return jax.jit(jax.vmap(solve)).lower(seeds).compile().as_text()


def size(shapes):
    arrays = re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", shapes)
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", dims))) for bits, dims in arrays
    )


def step(text):
    """Each kernel's name, result and bytes."""
    bodies = dict(re.findall(r"^%(\S+) [^\n]*\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL))

    def kernels(body):
        lines = INSTRUCTION.findall(bodies[body])
        shapes = {name: shape for name, shape, *_ in lines}
        return [
            (
                name,
                shape,
                size(shape) + sum(size(shapes[n]) for n in re.findall(r"%([\w.-]+)", operands)),
            )
            for name, shape, opcode, operands, _ in lines
            if opcode not in NOT_KERNELS
        ]

    return max(map(kernels, re.findall(r"body=%([\w.-]+)", text)), key=len)


if __name__ == "__main__":
    names = [name for name in sys.argv[1:] if name != "-v"]
    for name in names or ("hybrid", "de", "adaptive", "4096"):
        algorithm, trials = (jabc.AdaptiveABC(int(name)), 1) if name.isdigit() else (name, TRIALS)
        for x64 in (False, True):
            with jax.enable_x64(x64):
                found = step(compiled_text(algorithm, trials))
            moved = sum(bytes for *_, bytes in found) / trials / 1024
            print(f"{name}, float{32 << x64}: {len(found)} kernels, {moved:.0f} KiB a trial")
        if "-v" in sys.argv:
            print(
                *(f"    {name} {re.sub('{.*?}', '', shape)}" for name, shape, _ in found), sep="\n"
            )
