"""The 28 functions of CEC 2013.

This year applies non-linear transformations between its rotations, so it does not fit the parts of
the later years. Each function is a pipeline from the shifted point s = x - o to a base function.
"C:" marks where we follow the organisers' C code and not their report.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from cec_jax import _bases as base
from cec_jax import _fast as fast
from cec_jax._bases import linear
from cec_jax._parts import Plain
from cec_jax._table import Component, Entry, Frame, Shape, Year, compositions, constants


def _osz(v: Array) -> Array:
    """The oscillation T_osz. C: it changes the first and the last coordinate alone."""
    ends = v[:: len(v) - 1]
    h = fast.log(jnp.abs(ends))
    c1, c2 = jnp.where(ends > 0, 10 * h, 5.5 * h), jnp.where(ends > 0, 7.9 * h, 3.1 * h)
    ends = ends * jnp.exp(0.049 * (fast.sin(c1) + fast.sin(c2)))
    i = jnp.arange(len(v))[:, None]
    return jnp.where(i == 0, ends[:1], jnp.where(i == len(v) - 1, ends[1:], v))


def _asy(v: Array, beta: float, stale: Array) -> Array:
    """The asymmetry T_asy. C: where v ≤ 0 it leaves what an earlier step had in the buffer."""
    positive = jnp.where(v > 0, v, 1)
    exponent = base.column(v, beta * base.ramp(len(v))) * jnp.sqrt(positive)
    return jnp.where(v > 0, positive * fast.power(positive, exponent), stale)


def _bent(s: Array, frame: Frame[Array]) -> Array:
    """Rotate, apply the asymmetry, and apply the second linear map."""
    assert frame.second is not None
    return linear(frame.second, _asy(linear(frame.first, s), 0.5, s))


def _rippled(u: Array, frame: Frame[Array]) -> Array:
    """Rastrigin's function after the oscillation, the asymmetry and the second linear map."""
    assert frame.second is not None
    return base.rastrigin(linear(frame.second, _asy(_osz(u), 0.2, u)))


def _stepped(u: Array) -> Array:
    """Round each coordinate beyond ±½ to a multiple of ½."""
    return jnp.where(jnp.abs(u) > 0.5, jnp.floor(2 * u + 0.5) / 2, u)


_SHAPES: dict[str, Shape] = {
    "sphere": lambda s, f: base.sphere(s),
    "elliptic": lambda s, f: base.elliptic(_osz(linear(f.first, s))),
    "bent_cigar": lambda s, f: base.bent_cigar(_bent(s, f)),
    "discus": lambda s, f: base.discus(_osz(linear(f.first, s))),
    "different_powers": lambda s, f: base.different_powers(linear(f.first, s)),
    "rosenbrock": lambda s, f: base.rosenbrock(linear(f.first, 0.02048 * s)),
    "schaffer_f7": lambda s, f: base.schaffer_f7(_bent(s, f)),
    "ackley": lambda s, f: base.ackley(_bent(s, f)),
    "weierstrass": lambda s, f: base.weierstrass(_bent(0.005 * s, f)),
    "griewank": lambda s, f: base.griewank(linear(f.first, 6 * s)),
    "rastrigin": lambda s, f: _rippled(linear(f.first, 0.0512 * s), f),
    "step_rastrigin": lambda s, f: _rippled(_stepped(linear(f.first, 0.0512 * s)), f),
    "schwefel": lambda s, f: base.schwefel(linear(f.first, 10 * s)),
    "katsuura": lambda s, f: base.katsuura(linear(f.first, 0.05 * s)),
    "lunacek": Plain(base.lunacek),
    # C: the rotation is computed and then not used.
    "griewank_rosenbrock": lambda s, f: base.griewank_rosenbrock(0.05 * s),
    "schaffer_f6": lambda s, f: base.schaffer_f6(_bent(s, f)),
}

_ENTRIES = {
    1: Entry("Sphere", ("sphere",), rotated=False),
    2: Entry("Rotated high-conditioned elliptic", ("elliptic",)),
    3: Entry("Rotated bent cigar", ("bent_cigar",)),
    4: Entry("Rotated discus", ("discus",)),
    5: Entry("Different powers", ("different_powers",), rotated=False),
    6: Entry("Rotated Rosenbrock", ("rosenbrock",)),
    7: Entry("Rotated Schaffer F7", ("schaffer_f7",)),
    8: Entry("Rotated Ackley", ("ackley",)),
    9: Entry("Rotated Weierstrass", ("weierstrass",)),
    10: Entry("Rotated Griewank", ("griewank",)),
    11: Entry("Rastrigin", ("rastrigin",), rotated=False),
    12: Entry("Rotated Rastrigin", ("rastrigin",)),
    13: Entry("Non-continuous rotated Rastrigin", ("step_rastrigin",)),
    14: Entry("Schwefel", ("schwefel",), rotated=False),
    15: Entry("Rotated Schwefel", ("schwefel",)),
    16: Entry("Rotated Katsuura", ("katsuura",)),
    17: Entry("Lunacek bi-Rastrigin", ("lunacek",), rotated=False),
    18: Entry("Rotated Lunacek bi-Rastrigin", ("lunacek",)),
    19: Entry("Expanded Griewank plus Rosenbrock", ("griewank_rosenbrock",), rotated=False),
    20: Entry("Expanded Schaffer F6", ("schaffer_f6",)),
} | compositions(
    21,
    (
        ("rosenbrock", "different_powers", "bent_cigar", "discus", "sphere"),
        (1, 1e-6, 1e-26, 1e-6, 0.1),
        (10, 20, 30, 40, 50),
    ),
    (("schwefel",) * 3, (1, 1, 1), (20, 20, 20)),
    (("schwefel",) * 3, (1, 1, 1), (20, 20, 20)),
    (("schwefel", "rastrigin", "weierstrass"), (0.25, 1, 2.5), (20, 20, 20)),
    (("schwefel", "rastrigin", "weierstrass"), (0.25, 1, 2.5), (10, 30, 50)),
    (
        ("schwefel", "rastrigin", "elliptic", "weierstrass", "griewank"),
        (0.25, 1, 1e-7, 2.5, 10),
        (10, 10, 10, 10, 10),
    ),
    (
        ("griewank", "rastrigin", "schwefel", "weierstrass", "sphere"),
        (100, 10, 2.5, 25, 0.1),
        (10, 10, 10, 20, 20),
    ),
    (
        ("griewank_rosenbrock", "schaffer_f7", "schwefel", "schaffer_f6", "sphere"),
        (2.5, 0.0025, 2.5, 5e-4, 0.1),
        (10, 20, 30, 40, 50),
    ),
)
_ENTRIES[22] = _ENTRIES[22]._replace(rotated=False)  # F22 is F23 without its rotations.


def _components(entry: Entry[str], year: int, number: int, dim: int) -> list[Component]:
    """Multiply out each part's rotations and scalings. All functions share the same constants."""
    components = []
    # C: the shifts are read as one stream of numbers, not row by row.
    shifts, matrices = constants(year, "shift_data"), constants(year, f"M_D{dim}")
    lambda_10, lambda_100 = (np.diag(alpha ** (base.ramp(dim) / 2)) for alpha in (10, 100))
    for c, (name, scale) in enumerate(zip(entry.parts, entry.scales, strict=True)):
        first, second = a, b = matrices[c : c + 2] if entry.rotated else (np.eye(dim), np.eye(dim))
        match name:
            case "bent_cigar":  # scaled before it is squared, or float32 would overflow
                second, scale = scale**0.5 * b, 1
            case "schaffer_f7" | "ackley" | "weierstrass":
                second = b @ lambda_10
            case "rastrigin" | "step_rastrigin":
                second = a @ lambda_10 @ b
            case "griewank":
                first = lambda_100 @ a
            case "schwefel":
                first = lambda_10 @ a
            case "katsuura" | "lunacek":
                first = b @ lambda_100 @ a
        if not entry.rotated:
            first, second = np.diag(first), np.diag(second)
        frame = Frame(shifts[c * dim : (c + 1) * dim], first, second)
        components.append(Component(_Pipeline(name), frame, scale))
    return components


@dataclass(frozen=True)
class _Pipeline:
    """Calls one of `_SHAPES` by its name, since the lambdas there cannot be pickled."""

    name: str

    def __call__(self, s: Array, frame: Frame[Array]) -> Array:
        return _SHAPES[self.name](s, frame)


CEC2013 = Year(
    _ENTRIES,
    dims=(2, 5, *range(10, 101, 10)),
    bias=lambda number: 100.0 * (number - (15 if number <= 14 else 14)),
    components=_components,
)
