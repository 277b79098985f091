"""Applies a function of one search to every problem of a solve, outside the search's own loop.

The problems go in batches, so that the memory does not grow with their number.
"""

from collections.abc import Callable
from functools import lru_cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jabc._common.types import PyTree, TreeDef
from jabc._jax import machine
from jabc._jax.program import PROGRAMS_KEPT
from jabc._jax.unstable import compiler_options, transforming
from jabc._solve.step.per_problem import PerProblem
from jabc._solve.step.search import Search

_BATCH_BYTES, _LARGEST_BATCH = 2**26, 512


def over_problems(function: Callable, search: Search, per_problem: PerProblem, x: PyTree) -> PyTree:
    """`function(search, row)` for each row of x's arrays. Each problem has an equal run."""
    leaves, structure = jax.tree.flatten(search)
    # A structure does not show custom derivative rules, so with those the program is not shared.
    jitted = _jitted.__wrapped__ if search.problem.objective.has_rules else _jitted
    # Under a transformation the caller compiles the program, and JAX refuses any options.
    options = {} if transforming() else compiler_options(machine.default_device(), short=True)
    return jitted(function, structure, tuple(options.items()))(leaves, per_problem, x)


@lru_cache(PROGRAMS_KEPT)
def _jitted(function: Callable, structure: TreeDef, options: tuple) -> Callable:
    return jax.jit(partial(_in_batches, function, structure), compiler_options=dict(options))


def _in_batches(
    function: Callable, structure: TreeDef, leaves: list, per_problem: PerProblem, x: PyTree
) -> PyTree:
    search, count = jax.tree.unflatten(structure, leaves), len(jax.tree.leaves(x)[0])
    problem, run = search.problem, count // (per_problem.problems or 1)
    each = max(1, problem.objective.cost.total_bytes * problem.space.dim)
    batch = max(1, min(_BATCH_BYTES // each, _LARGEST_BATCH, count))

    def at(row: Array) -> PyTree:
        return function(
            search.given(per_problem.take(row // run)), jax.tree.map(lambda array: array[row], x)
        )

    # The last batch is filled up with the last row, so that the function is compiled only once.
    rows = jnp.minimum(jnp.arange(count + -count % batch, dtype=np.int32), count - 1)
    found = lax.map(jax.vmap(at), rows.reshape(-1, batch))
    return jax.tree.map(lambda array: lax.collapse(array, 0, 2)[:count], found)
