"""What a solve with `minima` adds to a search: the size of its catalogue, and the key's marks.

A key may have any size, which on the host is not known in advance. So it is reduced to a *mark*: a
few random sums of its numbers, as a fit's residuals are.
"""

from dataclasses import dataclass, field, replace
from typing import Literal, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._common.types import EitherArray
from jabc._jax.vmap_control import if_needed
from jabc._problem.evaluator import Data, Evaluator
from jabc._problem.host.objective import Host
from jabc._problem.linearized import sketch
from jabc._problem.problem import SearchProblem
from jabc._problem.residuals import unmasked
from jabc._space.scale import Scale
from jabc.algorithms._catalogue import Catalogue
from jabc.algorithms._fitting.landings import SKETCH_SIZE


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Listing:
    count: int = field(metadata={"static": True})
    # What tells minima apart. "search" leaves it to the algorithm: the landscape, or a fit's own.
    by: Literal["search", "value", "residuals", "key"] = field(metadata={"static": True})
    key: Evaluator | None = None  # the user's, as if it gave residuals

    def given(self, data: Data, scale: Scale | None) -> "Listing":
        """The same listing for another problem."""
        if self.key is None:
            return self
        key = self.key.given(unmasked(data))
        return replace(self, key=key if scale is None else key.scaled(scale))

    def empty(self, problem: SearchProblem, mark_size: int, linearization: object) -> Catalogue:
        x, zero = problem.encode(problem.feasible_space().corner), jnp.zeros((), float)
        none, mark = jnp.int32(0), jnp.tile(zero, mark_size)
        one = Catalogue(x, zero + jnp.inf, none, mark, zero, none, linearization)
        return jax.tree.map(lambda a: jnp.broadcast_to(a, (self.count, *a.shape)), one)

    def marks(self, problem: SearchProblem, x: Array, wanted: Array) -> Array:
        """The marks of the key, or of a fit's residuals, at the `wanted` rows of x."""
        key, none = self.key or problem.objective, jnp.zeros((len(x), SKETCH_SIZE), float)

        def marks() -> Array:
            if key.on_host:
                return jax.pure_callback(_called, none, key, x, wanted, vmap_method="sequential")
            found = jax.vmap(lambda x: sketch(jnp, key.misfit(x)[1].residuals))(x)
            return found.astype(none.dtype)

        return if_needed(wanted.any(), marks, none)


def host_marks(key: Evaluator, x: EitherArray, wanted: EitherArray) -> np.ndarray:
    """`Listing.marks` for one problem, from Python."""
    host, rows = cast(Host, key), np.flatnonzero(wanted)
    marks = np.zeros((len(x), SKETCH_SIZE), host.signature.dtype)
    for i, misfit in host._called(np.asarray(x)[rows], len(rows)).misfits.items():
        marks[rows[i]] = sketch(np, misfit.residuals.astype(float))
    return marks


def _called(key: Evaluator, x: Array, wanted: Array) -> np.ndarray:
    return host_marks(key.given(jax.tree.map(np.array, key.data)), x, wanted)
