"""The interface of a descent, which the colonies and the polish drive in the same way.

A descent is a state machine that takes one evaluation at each `tell`, with no inner loop. So it
keeps to a budget, and descents under `vmap` never wait for each other. Its state is a *walker*,
whose field `lowest` is the best evaluation so far.
"""

from typing import NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
from jax import Array

from jabc._common.types import EitherArray
from jabc._numerics.region import Region

WalkerT = TypeVar("WalkerT")


class Probe(NamedTuple):
    """One evaluation: a point, with its value and gradient."""

    x: Array
    level: Array  # the value that is minimised, which may include a penalty
    gradient: Array
    limits: Array  # the constraints' values, which are only carried along for the caller
    curvature: Array | None = None  # of a sum of squares, by Gauss and Newton's approximation


class DescentMethod(Protocol[WalkerT]):
    def start(self, region: Region, at: Probe) -> WalkerT:
        """The state of a descent whose first `ask` is for `at.x`. The rest of `at` gives shapes."""

    def ask(self, region: Region, walker: WalkerT) -> Array:
        """The next point to evaluate."""

    def tell(self, region: Region, walker: WalkerT, probe: Probe) -> tuple[WalkerT, Array]:
        """The walker after this evaluation, and whether it can get no further."""


def dot(a: EitherArray, b: EitherArray) -> Array:
    """A dot product. XLA runs this as one kernel, but makes three of a long `sum(a * b)`."""
    return jnp.dot(a, b, precision="highest")
