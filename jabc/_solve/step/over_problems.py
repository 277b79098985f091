"""Applies a function of one search to every problem of a solve, outside the search's own loop.

The problems go in batches, so that the memory does not grow with their number.
"""

from collections.abc import Callable
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jabc._common.types import EitherArray, PyTree, TreeDef
from jabc._jax.program import PROGRAMS_KEPT
from jabc._solve.step.per_problem import PerProblem
from jabc._solve.step.search import Search

_BATCH_BYTES, _LARGEST_BATCH = 2**26, 512


def over_problems(
    function: Callable, search: Search, per_problem: PerProblem, x: EitherArray
) -> PyTree:
    """`function(search, row)` for each row of x. Each problem has an equal run of the rows."""
    leaves, structure = jax.tree.flatten(search)
    # A structure does not show custom derivative rules, so with those the program is not shared.
    jitted = _jitted.__wrapped__ if search.problem.objective.has_rules else _jitted
    return jitted(function, structure)(leaves, per_problem, x)


@lru_cache(PROGRAMS_KEPT)
def _jitted(function: Callable, structure: TreeDef) -> Callable:
    return jax.jit(partial(_in_batches, function, structure))


def _in_batches(
    function: Callable, structure: TreeDef, leaves: list, per_problem: PerProblem, x: Array
) -> PyTree:
    search, count = jax.tree.unflatten(structure, leaves), len(x)
    problem, run = search.problem, count // (per_problem.problems or 1)
    each = max(1, problem.objective.cost.total_bytes * problem.space.dim)
    batch = max(1, min(_BATCH_BYTES // each, _LARGEST_BATCH, count))

    def at(row: Array) -> PyTree:
        return function(search.given(per_problem.take(row // run)), x[row])

    # The last batch is filled up with the last row, so that the function is compiled only once.
    rows = jnp.minimum(jnp.arange(count + -count % batch, dtype=np.int32), count - 1)
    found = lax.map(jax.vmap(at), rows.reshape(-1, batch))
    return jax.tree.map(lambda array: lax.collapse(array, 0, 2)[:count], found)
