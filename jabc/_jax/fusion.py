"""Steers how XLA fuses operations into kernels on a CPU, where its own choices can be ruinous.

XLA copies an operation that it thinks cheap into every kernel that reads it, and there computes it
again for each element that it is broadcast to. A Jacobian suffers most, since each of its columns
then repeats the function's own work.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jabc._common.types import PyTree
from jabc._jax import jaxprs

# These operations do the same to a complex number's real part as to its imaginary part.
_PARTWISE = {"add", "add_any", "sub", "neg", "reduce_sum", "broadcast_in_dim", "reshape", "squeeze"}


def once(array: Array) -> Array:
    """The same array, computed once and not again inside each kernel that reads it.

    In jax 0.10 XLA copies operations even across an `optimization_barrier`, but it never copies a
    division. So this divides by 1, in a way that XLA cannot see through. Another way would change
    how the code around it rounds, and so the paper's numbers. experiments/speed/tricks.py measures
    the gain.
    """
    never = jnp.isnan(lax.broadcasted_iota(np.float32, array.shape, 0))
    return lax.div(array, jnp.where(never, array, 1))


def streamlined(function: Callable, x: Array) -> PyTree:
    """`function(x)`, by operations that a CPU neither repeats nor takes one number at a time."""
    jaxpr, shapes = jaxprs.trace(function, x)
    inputs = [*jaxprs.constants(jaxpr), x]
    outputs = lax.platform_dependent(
        cpu=lambda: jaxprs.evaluate_with(_Streamliner(), jaxpr, inputs),
        default=lambda: jaxprs.evaluate(jaxpr, inputs),
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


class _Streamliner:
    """Gives an operation's result by a faster way, or None if it knows of none."""

    def __init__(self) -> None:
        # Each entry holds on to its operand, so that no other array can take over that `id`.
        self._stored: dict[tuple[Callable, int], tuple[Array, Array]] = {}

    def __call__(
        self, primitive: jaxprs.Primitive, operands: list[Array], params: dict
    ) -> Array | None:
        name, operation = primitive.name, partial(primitive.bind, **params)
        kinds = {getattr(jax.typeof(operand).dtype, "kind", None) for operand in operands}
        if name in ("sin", "cos") or (name == "exp" and kinds == {"c"}):
            return self._store(getattr(lax, name), *operands)
        # The parameters are sliced out of one vector. A kernel that does that slicing itself
        # gets no vector instructions.
        if name == "slice" and kinds == {"f"}:
            return _stored(operation(*operands))
        if name == "div" and kinds <= {"f", "c"} and _shares_divisor(*operands):
            return _product(operands[0], 1 / operands[1])
        # Nor has XLA any for complex numbers, but it has for their parts.
        if name == "mul" and kinds == {"c"}:
            return _product(*operands)
        if name in _PARTWISE and kinds == {"c"}:
            return lax.complex(*(operation(*map(part, operands)) for part in (lax.real, lax.imag)))
        if name == "convert_element_type" and kinds == {"f"} and params["new_dtype"].kind == "c":
            real = jnp.asarray(operands[0], jnp.finfo(params["new_dtype"]).dtype)
            return lax.complex(real, jnp.zeros_like(real))
        return None

    def _store(self, function: Callable, operand: Array) -> Array:
        if (key := (function, id(operand))) not in self._stored:
            self._stored[key] = operand, _stored(function(operand))
        return self._stored[key][1]


def _stored(array: Array) -> Array:
    """`once` for any array. XLA sees through that unless the first axis has two entries or more."""
    if jnp.iscomplexobj(array):
        return lax.complex(_stored(array.real), _stored(array.imag))
    flat = array.ravel()
    return once(jnp.tile(flat, 2) if array.size == 1 else flat)[: array.size].reshape(array.shape)


def _shares_divisor(dividend: Array, divisor: Array) -> bool:
    quotients = math.prod(np.broadcast_shapes(np.shape(dividend), np.shape(divisor)))
    return quotients > np.size(divisor) > 1


def _product(a: Array, b: Array) -> Array:
    if not jnp.iscomplexobj(a):
        return a * b
    (p, q), (r, s) = ((lax.real(z), lax.imag(z)) for z in (a, b))
    return lax.complex(p * r - q * s, p * s + q * r)
