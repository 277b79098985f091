"""What one trace of an algorithm's step tells, before any search is built on it."""

from collections.abc import Hashable
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._jax.config import JaxConfig
from jabc._jax.partition import shapes_of
from jabc._jax.program import PROGRAMS_KEPT
from jabc._numerics import random
from jabc._problem.problem import SearchProblem
from jabc.algorithms._base import behaviour_of
from jabc.algorithms._searcher import Briefing, Searcher


class Outline(NamedTuple):
    rows: int  # the points that it asks for in a step
    behaviour: Hashable  # of a user's own code, which may read other globals at each call


def outline_of(problem: SearchProblem, algorithm: Searcher) -> Outline:
    shapes = shapes_of((problem.without_objective(), algorithm))
    if algorithm._built_in:
        return Outline(_rows(shapes, JaxConfig.current()), None)
    rows: list[int] = []
    behaviour = behaviour_of(partial(_step, rows), *jax.tree.unflatten(*shapes))
    return Outline(rows[0], behaviour)


@lru_cache(2 * PROGRAMS_KEPT)
def _rows(shapes: tuple, config: JaxConfig) -> int:
    return len(jax.eval_shape(lambda *a: _first_ask(*a)[0], *jax.tree.unflatten(*shapes)))


def _first_ask(problem: SearchProblem, algorithm: Searcher) -> tuple:
    key = random.trial_key(jnp.zeros(2, np.uint32), jnp.int32(0))
    bounds, no_starts = problem.search_bounds(), jnp.zeros((0, 0))
    return algorithm.ask(algorithm._init_in_solve(key, bounds, jnp.int32(1), no_starts, Briefing()))


def _step(rows: list[int], problem: SearchProblem, algorithm: Searcher) -> list[Array]:
    x, state = _first_ask(problem, algorithm)
    rows.append(len(x))
    values, gradients = x.sum(1, dtype=jnp.result_type(float)), x if algorithm._DESCENDS else None
    return jax.tree.leaves(algorithm._tell_in_solve(state, values, None, gradients))
