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
    # XLA compiles each branch by itself, so a function's numbers do not depend on the others. The
    # spare branch keeps that true of a lone function, which would be merged with the colony's code.
    branches = [lambda x, f=f: f(x) for f in functions]
    return lax.switch(place, [*branches, lambda x: jnp.zeros((), x.dtype)], x)
