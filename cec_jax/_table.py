"""The types in which each year's functions are listed, and the reader of their constants.

A `Year` has an `Entry` for each function, which is plain data. Building a function turns its entry
into `Component`s, with the organisers' shifts and matrices for one dimension.
"""

from collections.abc import Callable, Mapping
from importlib import resources
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from jax import Array

# NumPy's arrays while a function is being built, and JAX's from then on.
ArrayT = TypeVar("ArrayT", np.ndarray, Array)
# A name in CEC 2013, and a `Plain` or a `Hybrid` in the later years.
Part = TypeVar("Part", covariant=True)


class Frame(NamedTuple, Generic[ArrayT]):
    """A component's shift o, and its linear maps.

    Each map is a product of rotations, scalings and shuffles, multiplied out when the function is
    built. With no rotation it is a vector, the diagonal.
    """

    shift: ArrayT
    first: ArrayT
    second: ArrayT | None = None


Shape = Callable[[Array, Frame[Array]], Array]  # of s = x - o, with a column for each point


class Component(NamedTuple):
    """One part of a function, with its constants for one dimension."""

    shape: Shape
    frame: Frame[np.ndarray]
    scale: float = 1  # λ


class Entry(NamedTuple, Generic[Part]):
    """One function: a single part, or a composition of several with their λ, σ and biases."""

    name: str
    parts: tuple[Part, ...]
    scales: tuple[float, ...] = (1,)
    widths: tuple[float, ...] = (1,)
    biases: tuple[float, ...] = (0, 100, 200, 300, 400, 500)
    rotated: bool = True


class Year(NamedTuple):
    """One suite: its functions by number, its dimensions, and each function's optimal value."""

    entries: Mapping[int, Entry[object]]
    dims: tuple[int, ...]
    bias: Callable[[int], float]
    # Builds a function's components, from its entry, year, number and dimension.
    components: Callable[[Entry, int, int, int], list[Component]]


def compositions(first: int, *rows: tuple) -> dict[int, Entry]:
    """Entries numbered from `first`. A row has the parts, λ, σ and any unusual biases."""
    return {first + i: Entry(f"Composition {i + 1}", *row) for i, row in enumerate(rows)}


def constants(year: int, name: str) -> np.ndarray:
    """One of the organisers' arrays. Only that one is read."""
    with (resources.files("cec_jax") / "constants" / f"cec{year}.npz").open("rb") as file:
        return np.load(file)[name]
