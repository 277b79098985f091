"""What differs from problem to problem, when `Each` makes one solve out of many problems.

It is kept apart from the `Search`, which all problems share, so that `vmap` can run over it.
"""

from typing import NamedTuple

import jax
from jax.typing import ArrayLike

from jabc._common.types import EitherArray
from jabc._problem.evaluator import Data
from jabc._space.scale import Scale


class PerProblem(NamedTuple):
    """The arguments that `Each` marks. Every array has a leading axis of problems.

    In a solve of one problem, it holds no arrays.
    """

    data: Data  # the marked entries of `args`, by their places
    box: tuple[EitherArray, EitherArray] | None = None
    starts: EitherArray | None = None
    target: EitherArray | None = None
    key: EitherArray | None = None  # the words of each problem's seed
    # The bounds and the starts decide these, so they are each problem's own whenever its box is.
    scale: Scale | None = None
    integers: EitherArray | None = None

    @property
    def problems(self) -> int | None:
        """The number of problems, or None in a solve without `Each`."""
        arrays = jax.tree.leaves(self)
        return len(arrays[0]) if arrays else None

    def take(self, problems: ArrayLike) -> "PerProblem":
        """The rows of these problems."""
        return jax.tree.map(lambda array: array[problems], self)

    def without_data(self) -> "PerProblem":
        """Without the objective's arguments, for the programs that evaluate nothing."""
        return self._replace(data={})
