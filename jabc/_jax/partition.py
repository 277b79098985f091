"""Splits users' objects into the numbers that JAX traces, and the rest.

An objective or its `args` may be any pytree, with text or functions among its leaves. The numbers
become a program's arguments, so that new ones compile nothing. The rest becomes part of the key
under which the program is kept.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np

from jabc._common.types import Namespace, PyTree, Tree, TreeDef


def is_array(leaf: object) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufcV" and leaf.dtype.names is None
    return isinstance(leaf, jax.Array)


def is_array_or_float(leaf: object) -> bool:
    return is_array(leaf) or isinstance(leaf, float | complex)


def is_array_or_number(leaf: object) -> bool:
    return is_array_or_float(leaf) or type(leaf) is int


def is_tracer(leaf: object) -> bool:
    return isinstance(leaf, jax.core.Tracer)


class Opaque:
    """A leaf of a pytree, whatever it holds."""

    def __init__(self, value: object) -> None:
        self.value = value


class Static:
    """Any object as a key: equal by value if it can be hashed, and by identity if not."""

    def __init__(self, value: object) -> None:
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

    traced: list[jax.Array]
    structure: TreeDef = field(metadata={"static": True})
    rest: tuple[Static | None, ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, tree: object, traced: Callable[[object], bool]) -> "Partition":
        leaves, structure = jax.tree.flatten(tree)
        rest = tuple(None if traced(leaf) else Static(leaf) for leaf in leaves)
        return cls([leaf for leaf in leaves if traced(leaf)], structure, rest)

    def combined(self) -> PyTree:
        """The original tree, with the traced leaves as they are now."""
        traced = iter(self.traced)
        return jax.tree.unflatten(
            self.structure, [next(traced) if s is None else s.value for s in self.rest]
        )


def copied(leaf: PyTree) -> PyTree:
    """A user's array as a solve keeps it: safe from later writes, and free to go to any device."""
    if isinstance(leaf, np.ma.MaskedArray):
        raise TypeError(
            "JAX would drop a masked array's mask: pass its data and its mask as two arrays, or "
            "use host=True"
        )
    spread = isinstance(leaf, jax.Array) and not is_tracer(leaf) and len(leaf.devices()) > 1
    if spread and not (leaf.is_fully_addressable or leaf.is_fully_replicated):
        raise ValueError(
            "this array is spread over several processes, and a solve runs in just one: give each "
            "process its own part, from jax.experimental.multihost_utils."
            "global_array_to_host_local_array"
        )
    if spread and is_key(leaf):
        return jax.random.wrap_key_data(jnp.asarray(to_numpy(leaf)), dtype=leaf.dtype)
    mutable = hasattr(leaf, "__array__") and not isinstance(leaf, jax.Array | np.generic)
    return np.array(leaf) if spread or mutable else leaf


def to_numpy(leaf: object) -> np.ndarray:
    """Any array, a random key included."""
    return np.asarray(
        jax.random.key_data(leaf) if isinstance(leaf, jax.Array) and is_key(leaf) else leaf
    )


def is_key(leaf: object) -> bool:
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def namespace(tree: object) -> Namespace:
    """`jax.numpy` if anything in the tree is traced, and otherwise NumPy."""
    return jnp if any(map(is_tracer, jax.tree.leaves(tree))) else np


def without_gradient(tree: Tree) -> Tree:
    """`stop_gradient`, which leaves known values as they are."""
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if is_tracer(a) else a, tree)


def on_a_mesh(leaf: object) -> bool:
    """Whether it is traced, and its type names the mesh of the devices that it is spread over."""
    return is_tracer(leaf) and not jax.typeof(leaf).sharding.mesh.empty


def shapes_of(tree: object) -> tuple[TreeDef, tuple[jax.ShapeDtypeStruct, ...]]:
    """A key for all trees of this structure and these shapes. `jax.tree.unflatten` takes it."""
    leaves, structure = jax.tree.flatten(tree)
    types = map(jax.typeof, leaves)
    return structure, tuple(
        jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types
    )
