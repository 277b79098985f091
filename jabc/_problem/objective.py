"""The user's function and constraints: traced once, with what they close over made explicit."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr

from jabc._core.partition import Partition, is_array, is_array_or_number, is_tracer
from jabc._core.space import Layout, Space
from jabc._problem.captured import snapshot

PROGRAMS_KEPT = 16  # bounds the memory that a stream of fresh closures can hold

# What NumPy, math and other libraries raise when they meet a tracer.
_MAYBE_UNTRACEABLE = (TypeError, IndexError, ValueError, AttributeError)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Traced:
    """A flat point's value and violation. The leaves are the args and the closed-over arrays."""

    jaxpr: Jaxpr = field(metadata={"static": True})
    closed_over: list[Any]
    arguments: list[Any]

    @property
    def dtype(self) -> np.dtype:
        value: Any = self.jaxpr.outvars[0].aval
        return value.dtype

    def __call__(self, x: Array) -> tuple[Array, Array]:
        value, violation = jax.core.eval_jaxpr(self.jaxpr, self.closed_over, x, *self.arguments)
        return value, violation

    def rows(self, x: Array, active: Array) -> tuple[Array, Array]:
        return jax.vmap(self.__call__)(x)


def trace(fun: Callable, constraints: Callable | None, args: tuple, space: Space) -> Traced:
    """Trace the functions, unless they were traced before for these shapes and surroundings."""
    parts = (Partition.of((fun, constraints), is_array), Partition.of(args, is_array_or_number))
    structure: Any
    leaves, structure = jax.tree.flatten(parts)
    x = jax.ShapeDtypeStruct((space.dim,), space.dtype)
    shapes = tuple(map(_shape, leaves))
    slot = _slot(structure, shapes, x, space.layout, _modes())
    # Leaves that are traced may change freely, so only the rest is watched.
    fixed = [part.value for part in parts[0].rest + parts[1].rest if part is not None]
    before = snapshot(*fixed)
    if slot and all(before.get(path) == mark for path, mark in slot["watched"].items()):
        return Traced(slot["jaxpr"], slot["closed_over"], leaves)

    def flat(x: Array, *leaves: Any) -> tuple[Array, Array]:
        (fun, constraints), args = (part.whole() for part in structure.unflatten(leaves))
        return evaluate(jnp, fun, constraints, args, space.layout, x)

    try:
        closed = jax.make_jaxpr(flat)(x, *shapes)
    except _MAYBE_UNTRACEABLE as error:
        if not isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError) and not any(
            "Tracer" in str(e) or "JAX array" in str(e) or "traced array" in str(e)
            for e in (error, error.__cause__)
        ):
            raise
        raise TypeError(
            f"JAX cannot trace the function ({str(error).splitlines()[0]}). Write it with "
            "jax.numpy, or pass host=True to call it as plain Python. Numbers in args are traced "
            "too: close over any that set a shape or a branch."
        ) from error
    if not any(map(is_tracer, closed.consts)):  # a tracer must not outlive its transformation
        # What tracing itself changed, such as a counter, is no input.
        watched = {p: mark for p, mark in snapshot(*fixed).items() if before.get(p) == mark}
        slot.update(jaxpr=closed.jaxpr, closed_over=closed.consts, watched=watched)
    return Traced(closed.jaxpr, closed.consts, leaves)


def evaluate(
    xp: Any, fun: Callable, constraints: Callable | None, args: tuple, layout: Layout, x: Any
) -> tuple[Any, Any]:
    """One point's value, and the sum of its constraints' violations, in NumPy or in JAX."""
    returned = fun(layout.unravel(x.copy()), *args)
    shape = getattr(returned, "shape", () if isinstance(returned, int | float) else None)
    if shape not in ((), (1,)) or xp.iscomplexobj(returned):
        what = type(returned).__name__ if shape is None else f"{xp.result_type(returned)}{shape}"
        raise ValueError(f"the objective must return one real scalar for one point, not {what}")
    value = xp.asarray(returned).reshape(())
    # At least as wide as x, and never so narrow that a violation has no room above it.
    widths = [a.dtype.itemsize for a in (value, x) if jnp.issubdtype(a.dtype, jnp.floating)]
    narrow = len(widths) == 2 and max(widths) <= 4
    dtype = np.float32 if narrow else jax.dtypes.canonicalize_dtype(float)
    violation = xp.zeros((), dtype)
    if constraints is not None:
        returned = constraints(layout.unravel(x.copy()), *args)
        parts = [xp.asarray(part) for part in jax.tree.leaves(returned)]
        if returned is None or any(part.dtype == bool for part in parts):
            raise ValueError("constraints must return numbers, feasible where all are <= 0")
        for part in parts:
            violation = violation + xp.sum(xp.maximum(part.astype(dtype), 0))
    return value.astype(dtype), violation


def _shape(leaf: Any) -> jax.ShapeDtypeStruct:
    aval = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def _modes() -> tuple[Any, ...]:
    """The settings of JAX that change what a function traces to."""
    config: Any = jax.config
    return config.jax_enable_x64, config.jax_default_matmul_precision


@lru_cache(PROGRAMS_KEPT)
def _slot(*signature: Any) -> dict[str, Any]:
    """A place for the trace with this signature."""
    return {}
