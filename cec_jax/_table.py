"""What a year's table is made of."""

from collections.abc import Callable, Mapping
from importlib import resources
from typing import Any, NamedTuple

import numpy as np
from jax import Array


class Frame(NamedTuple):
    """A component's shift o, and its linear maps.

    Each map is a product of rotations, scalings and shuffles, multiplied out when the function is
    built. With no rotation it is a vector, the diagonal.
    """

    shift: Any
    first: Any
    second: Any = None


Shape = Callable[[Array, Frame], Array]  # of s = x - o, with a column for each point


class Component(NamedTuple):
    shape: Shape
    frame: Frame
    scale: float = 1  # λ


class Entry(NamedTuple):
    """One function: a single part, or a composition of several with their λ, σ and biases."""

    name: str
    parts: tuple[Any, ...]
    scales: tuple[float, ...] = (1,)
    widths: tuple[float, ...] = (1,)
    biases: tuple[float, ...] = (0, 100, 200, 300, 400, 500)
    rotated: bool = True


class Year(NamedTuple):
    entries: Mapping[int, Entry]
    dims: tuple[int, ...]
    bias: Callable[[int], float]
    components: Callable[[int, int], list[Component]]  # of a function's number and dimension


def constants(year: int, name: str) -> np.ndarray:
    """One of the organisers' arrays. Only that one is read."""
    with (resources.files("cec_jax") / "constants" / f"cec{year}.npz").open("rb") as file:
        return np.load(file)[name]
