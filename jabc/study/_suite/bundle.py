"""Several functions of a competition as one objective, so that one program searches any of them.

Compiling a colony takes longer than compiling a function, and often longer than the search. So the
functions of a *bundle* are the branches of a `switch`, whose index is an argument of the program.
This suits only a CPU, since a GPU would return to the host for that branch at every step.
"""

from collections.abc import Callable
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jabc.study._suite.problem import Problem
from jabc.study._suite.suites import Function, Suite


def problem_in(suite: Suite, bundle: tuple[Function, ...], function: Function, dim: int) -> Problem:
    """The problem of one of the bundle's functions. Its program is that of all the others too."""
    problems, place = _problems(suite, bundle, dim), bundle.index(function)
    args = np.int32(place), [problem.fun for problem in problems]
    return Problem(_chosen, problems[place].bounds, optimum=problems[place].optimum, args=args)


@lru_cache(4)
def _problems(suite: Suite, bundle: tuple[Function, ...], dim: int) -> list[Problem]:
    return [suite.problem(function, dim) for function in bundle]


@jax.jit
def _chosen(x: Array, place: Array, functions: list[Callable]) -> Array:
    branches = [lambda x, f=f: f(x) for f in functions]
    return lax.switch(place, [*branches, _spare], x)


def _spare(x: Array) -> Array:
    """A branch that is never taken, and keeps a function's numbers independent of its bundle.

    XLA compiles each branch by itself, but would merge a lone one with the colony's code. In jax
    0.12 it also compiles a loop as one kernel, which rounds differently, if the loop is small and
    has no sort in it.
    """
    return jnp.sort(x)[0]
