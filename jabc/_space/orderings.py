"""`Permutation`, the bounds of a search over orderings, such as the tours of a salesman.

It is a pytree whose only leaf is the table of distances, so a new table compiles nothing.
"""

from dataclasses import dataclass, field

import jax
import numpy as np

from jabc._common import checks
from jabc._common.types import EitherArray, PyTree
from jabc._jax.partition import is_tracer


@dataclass(frozen=True, eq=False)
class Permutation:
    """Bounds that make x an int32 ordering of 0 to n - 1.

    Args:
        n: the number of items.
        distances: an (n, n) table of how far apart the items are. It is only a hint: the first
            orderings and the moves then tend to put near items side by side.

    >>> Permutation(52)
    Permutation(n=52)
    """

    n: int
    distances: PyTree = field(default=None, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", checks.count("n", self.n, 1))
        if self.distances is None:
            return
        table = self.distances if is_tracer(self.distances) else np.array(self.distances, float)
        if table.shape != (self.n, self.n):
            raise ValueError(
                f"distances has shape {table.shape}: give a table of ({self.n}, {self.n}), with a "
                "row and a column for each item"
            )
        if not is_tracer(table) and np.isnan(table).any():
            raise ValueError("distances holds NaN: use a large number for items with no link")
        object.__setattr__(self, "distances", table)


def _unflatten(n: int, leaves: tuple) -> Permutation:
    # Skip the constructor's checks, since JAX also fills pytrees with placeholders.
    permutation = object.__new__(Permutation)
    vars(permutation).update(n=n, distances=leaves[0])
    return permutation


jax.tree_util.register_pytree_node(Permutation, lambda p: ((p.distances,), p.n), _unflatten)


def checked_orderings(rows: EitherArray) -> EitherArray:
    """The rows of `x0` as int32. Rows whose values are known must each be an ordering."""
    size = rows.shape[1]
    if not is_tracer(rows) and (np.sort(rows) != np.arange(size)).any():
        raise ValueError(f"x0 must be an ordering: each of 0 to {size - 1} exactly once")
    return rows.astype(np.int32)
