"""Users' objects, split into the numbers that JAX traces and the rest that keys a program."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state


def is_array(leaf: Any) -> bool:
    numeric = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biufcV"
    return isinstance(leaf, jax.Array) or (numeric and leaf.dtype.names is None)


def is_array_or_float(leaf: Any) -> bool:
    return is_array(leaf) or isinstance(leaf, float | complex)


def is_array_or_number(leaf: Any) -> bool:
    return is_array_or_float(leaf) or type(leaf) is int


def is_tracer(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer)


class Static:
    """Any object as a key: equal by value if it can be hashed, and by identity if not."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self.key = (type(value), value)
        except TypeError:
            self.key = (type(value), id(value))

    def __repr__(self) -> str:
        return repr(self.value)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self.key == other.key


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Partition:
    """A pytree whose leaves are the chosen leaves of another."""

    traced: list[Any]
    structure: Any = field(metadata={"static": True})
    rest: tuple[Static | None, ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Any, traced: Callable[[Any], bool]) -> "Partition":
        leaves, structure = jax.tree.flatten(tree)
        rest = tuple(None if traced(leaf) else Static(leaf) for leaf in leaves)
        return cls([leaf for leaf in leaves if traced(leaf)], structure, rest)

    def whole(self) -> Any:
        traced = iter(self.traced)
        return self.structure.unflatten(next(traced) if s is None else s.value for s in self.rest)


def to_numpy(leaf: Any) -> np.ndarray:
    """Any array, a random key included."""
    return np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)


def is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def transforming() -> bool:
    """Whether `jit`, `vmap`, `grad` or the like is under way."""
    now = get_opaque_trace_state()
    with jax.core.eval_context():  # as outside them all
        return now != get_opaque_trace_state()
