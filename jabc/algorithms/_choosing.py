"""Turns the `algorithm` argument of a solve into a `Searcher` that suits the problem.

The argument may be None, a name, one of our algorithms, or any object with init, ask and tell. It
is checked here, once, so that the rest of a solve deals with one interface.
"""

import jax
import numpy as np

from jabc._common import checks
from jabc._common.types import AskTell, Noisy
from jabc._jax.partition import Partition, is_array_or_float
from jabc._space.bounds import Box
from jabc._space.orderings import Permutation
from jabc._space.space import Space
from jabc.algorithms import ALGORITHMS
from jabc.algorithms._base import Algorithm, State
from jabc.algorithms._foreign import Foreign
from jabc.algorithms._searcher import Searcher


def searcher_for(
    algorithm: str | AskTell | None, space: Space, noisy: Noisy, gradients: bool
) -> Searcher:
    """The `algorithm` argument of a solve, checked, for an objective that may have `gradients`."""
    if algorithm is None:
        algorithm = "combinatorial" if space.orderings else "adaptive"
    if isinstance(algorithm, str):
        checks.choice("algorithm", algorithm, tuple(ALGORITHMS))
        algorithm = ALGORITHMS[algorithm]()
    if isinstance(algorithm, type):
        raise TypeError(f"algorithm must be an instance: write {algorithm.__name__}()")
    if not all(hasattr(algorithm, method) for method in ("init", "ask", "tell")):
        raise TypeError(f"algorithm must be a name or have init, ask and tell, not {algorithm!r}")
    if not (isinstance(algorithm, Algorithm) and _keeps_our_state(algorithm, space)):
        return Foreign(Partition.of(algorithm, is_array_or_float))
    algorithm._check_space(space)
    if noisy:
        algorithm = algorithm._under_noise(shared=noisy == "shared")
    elif gradients:
        algorithm = algorithm._with_gradients()
    return algorithm._with_float_settings()


def _keeps_our_state(algorithm: Algorithm, space: Space) -> bool:
    """Whether `init` returns a `State`. A subclass that overrides it may return anything."""
    if type(algorithm).init is Algorithm.init:
        return True
    bounds = Permutation(space.dim) if space.orderings else Box(space.lower, space.upper)
    state = jax.eval_shape(algorithm.init, jax.random.key(0), bounds, np.int32(1))
    return isinstance(state, State)
