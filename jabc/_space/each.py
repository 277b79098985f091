"""`Each`, the mark on a value that differs from problem to problem.

It lets one call solve many problems with one compiled program. This file finds the marks and checks
their arrays. `_solve/setup/many_problems.py` gathers those for a solve.
"""

import numbers
from dataclasses import dataclass

import jax
import numpy as np

from jabc._common.types import PyTree
from jabc._jax.partition import copied, is_array, is_key, is_tracer, namespace


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Each:
    """One value for each of many problems, as an entry of `args`, or as x0, bounds, target or seed.

    Args:
        values: an array, or a pytree of arrays, whose leading axis runs over the problems. A list
            counts as an array, and so does a pandas column or frame, whose index is ignored.

    >>> centres = Each([1.0, 2.0, 3.0])
    >>> result = minimize(lambda x, c: (x[0] - c) ** 2, [(-5, 5)], args=(centres,), tol=1e-6)
    >>> result.x.round(2).tolist()
    [[1.0], [2.0], [3.0]]
    """

    values: PyTree


def is_each(node: object) -> bool:
    return isinstance(node, Each)


def holds_each(tree: object) -> bool:
    return any(map(is_each, jax.tree.leaves(tree, is_each)))


def arrays_of(each: Each, name: str, traced: bool = True) -> PyTree:
    """The checked arrays in an `Each`. `name` says which argument it is, for errors.

    Arrays whose values are known are returned in NumPy, where taking a few rows compiles nothing.
    Unless they are to be `traced`, they may hold text or objects, or have masks.
    """

    def as_array(path: tuple, leaf: PyTree) -> PyTree:
        where = f"Each in {name}{jax.tree_util.keystr(path)}"
        if isinstance(leaf, list):
            leaf = _stacked(leaf, where)
        elif hasattr(leaf, "isna"):
            leaf = _from_pandas(leaf)
        elif isinstance(leaf, np.ma.MaskedArray) and not traced:
            leaf = leaf.copy()
        elif not (is_tracer(leaf) or is_key(leaf)):
            leaf = np.asarray(copied(leaf))
        if leaf.ndim == 0 or len(leaf) == 0:
            raise ValueError(
                f"{where} has shape {leaf.shape}, and needs a leading axis with an entry for each "
                "problem. Leave a value that they share outside Each."
            )
        if traced and not is_array(leaf):
            raise TypeError(
                f"{where} holds text or objects, which JAX cannot trace: give it numbers, with inf "
                "for an open bound. Or for args, pass host=True outside any jit, vmap or grad."
            )
        return leaf

    arrays = jax.tree.map_with_path(as_array, each.values, is_leaf=lambda n: isinstance(n, list))
    if not jax.tree.leaves(arrays):
        raise ValueError(f"Each in {name} holds no array: give it one entry for each problem")
    return arrays


def _stacked(items: list, where: str) -> PyTree:
    if any(getattr(item, "ndim", 0) for item in items):
        raise ValueError(
            f"{where} has a list of arrays, which can be read in two ways. If each is one "
            "problem's, pass np.stack of them. If each runs over the problems, pass a tuple."
        )
    try:
        array = namespace(items).asarray(items)
    except ValueError:
        raise ValueError(f"{where} has rows of unequal length: pad them, and pass a mask") from None
    if array.dtype.kind in "US":  # NumPy turns numbers into text if any neighbour is text.
        objects = np.array(items, object)
        return array if all(isinstance(a, str | bytes) for a in objects.flat) else objects
    return array


def _from_pandas(table: PyTree) -> np.ndarray:
    """A column or a frame as an array, of numbers if it holds only those. A gap becomes NaN."""
    array = np.array(table)
    if array.dtype != object:
        return array
    array[np.asarray(table.isna())] = np.nan
    numeric = all(isinstance(entry, numbers.Complex | np.bool_) for entry in array.flat)
    return np.array(array.tolist()) if numeric else array
