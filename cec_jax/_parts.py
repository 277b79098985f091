"""The parts from which the functions of CEC 2014, 2017 and 2022 are built.

A part is one base function, or a hybrid of several. `_years.py` lists the parts of each function.
Here s = x - o is the shifted point, and M is the part's rotation.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jax import Array

from cec_jax import _bases as base
from cec_jax._table import Component, Entry, Frame, constants


@dataclass(frozen=True)
class Plain:
    """A base function of z = rate·M·s."""

    function: Callable[..., Array]
    rate: float = 1
    rotated: bool = True
    optimum: float = 0  # the value of each coordinate of z at the optimum

    def __call__(self, s: Array, frame: Frame[Array]) -> Array:
        if self.function is base.lunacek:
            u = base.mirrored(s, frame.shift)
            return base.lunacek(u, base.linear(frame.first, u))
        return self.function(base.linear(frame.first, s))


@dataclass(frozen=True)
class Hybrid:
    """M·s is shuffled and cut into groups, and each group goes to a different base function."""

    shares: tuple[float, ...]
    parts: tuple[Plain, ...]

    def groups(self, dim: int) -> list[slice]:
        edges = [0, *np.cumsum([math.ceil(share * dim) for share in self.shares[:-1]]), dim]
        return list(map(slice, edges, edges[1:]))

    def __call__(self, s: Array, frame: Frame[Array]) -> Array:
        z, values = base.linear(frame.first, s), []
        for part, group in zip(self.parts, self.groups(len(s)), strict=True):
            rows = z[group]
            if part.function is base.schaffer_f7:  # C: it reads z's first rows, not its group's
                values.append(base.schaffer_f7(z[: len(rows)]))
            elif part.function is base.lunacek:  # C: it reads the shift's first coordinates
                u = base.mirrored(rows, frame.shift[: len(rows)])
                values.append(base.lunacek(u, u))
            else:
                values.append(part.function(part.rate * rows))
        return sum(values[1:], values[0])


LaterEntry = Entry[Plain | Hybrid]


def components_of(entry: LaterEntry, year: int, number: int, dim: int) -> list[Component]:
    """Read a function's shifts and matrices, and fold each part's scaling into its matrix."""
    components = []
    shifts, matrices = constants(year, f"shift_{number}"), constants(year, f"M_{number}_D{dim}")
    for c, (part, scale) in enumerate(zip(entry.parts, entry.scales, strict=True)):
        shift, matrix = shifts[c, :dim], matrices[c]
        if isinstance(part, Hybrid):
            frame = Frame(shift, matrix[constants(year, f"shuffle_{number}_D{dim}")[c]])
        else:
            if part.optimum:
                shift = shift + np.linalg.solve(matrix, np.full(dim, part.optimum))
            rate = part.rate
            if part.function is base.bent_cigar:  # before it is squared, or float32 would overflow
                rate, scale = scale**0.5, 1
            frame = Frame(shift, rate * (matrix if part.rotated else np.ones(dim)))
        components.append(Component(part, frame, scale))
    return components
