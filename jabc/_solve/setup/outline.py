"""What one trace of an algorithm's step tells, before any search is built on it.

The budget and the blocks depend on how many points a step asks for, and only `ask` itself knows. A
user-defined algorithm may also read globals that change between solves. Its step is traced each
time, so that a program compiled for the old values is not used for the new.
"""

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
from jabc.algorithms._survey.colony import SurveyingABC


class Outline(NamedTuple):
    rows: int  # the number of points that the algorithm asks for in a step
    behaviour: Hashable  # what a user-defined algorithm computes, and None for a built-in one


def outline_of(problem: SearchProblem, algorithm: Searcher) -> Outline:
    if isinstance(algorithm, SurveyingABC):  # It cannot ask without a catalogue.
        algorithm = algorithm.given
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
    """One step on made-up values. It appends the number of points to `rows`, to spare a trace."""
    x, state = _first_ask(problem, algorithm)
    rows.append(len(x))
    values, gradients = x.sum(1, dtype=jnp.result_type(float)), x if algorithm._DESCENDS else None
    return jax.tree.leaves(algorithm._tell_in_solve(state, values, None, gradients))
