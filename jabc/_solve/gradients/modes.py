"""Derivatives of a function that may have only a reverse rule, or only a forward one.

A `custom_vjp` cannot be differentiated forward, and a `while_loop` cannot be in reverse. Users'
objectives hold both, so we find out by tracing which way works, and use that.
"""

import enum
from collections.abc import Callable
from contextlib import suppress
from functools import reduce
from operator import add

import jax
import jax.numpy as jnp
from jax import Array

from jabc._jax import jaxprs

# Forward mode's time grows with the coordinates, and beyond this many it is far the slower.
_FEW_COORDINATES = 8
_SMALL_TAPE_BYTES = 2**16  # Reverse mode may keep this much for a point, whatever forward needs.


class Mode(enum.Enum):
    """The ways in which JAX can differentiate a function."""

    ANY = enum.auto()  # both ways, and twice
    REVERSE = enum.auto()
    FORWARD = enum.auto()

    @classmethod
    def of(cls, function: Callable, *at: object, twice: bool = False, remedy: str = "") -> "Mode":
        """How JAX can differentiate `function(*at)`, found by tracing each way.

        Only with `twice` is ANY tried. If neither way works, the error suggests `remedy`.
        """

        def total(at: tuple) -> Array:
            return _sum(function(*at))

        def slope(at: tuple) -> Array:
            return _sum(jax.grad(total)(at))

        def forward(function: Callable) -> Callable:
            def along(at: tuple, t: Array) -> Array:
                motion = jax.tree.map(lambda a: a * t.astype(a.dtype), at)
                return jax.jvp(function, (at,), (motion,))[1]

            # Under `vmap`, since a missing forward rule shows only then, or when compiling.
            return lambda at: jax.vmap(along, (None, 0))(at, jnp.ones(1))

        def failure(derivative: Callable) -> Exception | None:
            try:
                jax.eval_shape(derivative, at)
            except Exception as error:  # Libraries refuse with errors of many types.
                return error
            return None

        if (error := failure(jax.grad(total))) is None:
            others = forward(total), forward(slope), jax.grad(slope)
            return cls.ANY if twice and not any(map(failure, others)) else cls.REVERSE
        if failure(forward(total)) is None:
            return cls.FORWARD
        raise TypeError(
            "JAX can differentiate the objective and its constraints in neither mode "
            f"({str(error).partition(chr(10))[0]:.200}). Give the part that has no derivative a "
            f"jax.custom_jvp, or {remedy or 'do without polish and derivatives'}."
        ) from error

    @classmethod
    def cheaper(cls, function: Callable, x: jax.ShapeDtypeStruct, remedy: str = "") -> "Mode":
        """The mode for a search, which takes the gradient of `function(x)` at many points at once.

        Reverse mode keeps every turn of a loop, such as an ODE's, and forward mode keeps none.
        """

        def held(mode: Mode) -> int:
            return jaxprs.cost(jaxprs.trace(mode.jacobian(function), x)[0]).total_bytes

        if x.size <= _FEW_COORDINATES:
            with suppress(Exception):  # If a mode fails, there is no choice, as `of` will find.
                tape = held(cls.REVERSE)
                large = tape > _SMALL_TAPE_BYTES
                return cls.FORWARD if large and 2 * held(cls.FORWARD) < tape else cls.REVERSE
        return cls.of(function, x, remedy=remedy)

    def jacobian(self, function: Callable, has_aux: bool = False) -> Callable:
        return (jax.jacfwd if self is Mode.FORWARD else jax.jacrev)(function, has_aux=has_aux)

    def tangent(self, function: Callable, at: object, motion: object) -> Array:
        """`jax.jvp` in a form that reverse mode can transpose, whichever rule the function has."""
        if self is Mode.ANY:
            return jax.jvp(function, (at,), (motion,))[1]
        slopes = jax.tree.leaves(self.jacobian(function)(at))
        pairs = zip(slopes, jax.tree.leaves(motion), strict=True)
        # A real function of complex data moves by the real part of this product.
        terms = (jnp.tensordot(s, t, t.ndim, precision="highest").real for s, t in pairs)
        return reduce(add, terms)


def _sum(tree: object) -> Array:
    return reduce(add, map(jnp.sum, jax.tree.leaves(tree))).real
