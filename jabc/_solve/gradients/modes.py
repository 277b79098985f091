"""Derivatives of a function that may have only a reverse rule, or only a forward one."""

import enum
from collections.abc import Callable
from functools import reduce
from operator import add

import jax
import jax.numpy as jnp
from jax import Array


class Mode(enum.Enum):
    ANY = enum.auto()  # both ways, and twice
    REVERSE = enum.auto()
    FORWARD = enum.auto()

    @classmethod
    def of(
        cls,
        function: Callable,
        *at: object,
        twice: bool = False,
        remedy: str = "do without polish and derivatives",
    ) -> "Mode":
        """How JAX can differentiate a function of these, found by tracing each way."""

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
            except Exception as error:  # Each library has its own way to say no.
                return error
            return None

        if (error := failure(jax.grad(total))) is None:
            smooth = twice and not (
                failure(forward(total)) or failure(forward(slope)) or failure(jax.grad(slope))
            )
            return cls.ANY if smooth else cls.REVERSE
        if failure(forward(total)) is None:
            return cls.FORWARD
        raise TypeError(
            "JAX can differentiate the objective and its constraints in neither mode "
            f"({str(error).partition(chr(10))[0]:.200}). Give the part that has no derivative a "
            f"jax.custom_jvp, or {remedy}."
        ) from error

    def jacobian(self, function: Callable, has_aux: bool = False) -> Callable:
        return (jax.jacfwd if self is Mode.FORWARD else jax.jacrev)(function, has_aux=has_aux)

    def tangent(self, function: Callable, at: object, motion: object) -> Array:
        """`jax.jvp` in a form that reverse mode can transpose, whichever rule the function has."""
        if self is Mode.ANY:
            return jax.jvp(function, (at,), (motion,))[1]
        slopes = jax.tree.leaves(self.jacobian(function)(at))
        pairs = zip(slopes, jax.tree.leaves(motion), strict=True)
        return reduce(add, (jnp.tensordot(s, t, t.ndim, precision="highest") for s, t in pairs))


def _sum(tree: object) -> Array:
    return reduce(add, map(jnp.sum, jax.tree.leaves(tree)))
