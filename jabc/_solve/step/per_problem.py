"""What each of many problems has of its own, gathered from the arguments that `Each` marks."""

from typing import NamedTuple

import jax
from jax.typing import ArrayLike

from jabc._common.types import EitherArray
from jabc._problem.evaluator import Data


class PerProblem(NamedTuple):
    """Every array has a leading axis of problems. It is empty in a solve of one problem."""

    data: Data
    box: tuple[EitherArray, EitherArray] | None = None
    starts: EitherArray | None = None
    target: EitherArray | None = None

    @property
    def problems(self) -> int | None:
        arrays = jax.tree.leaves(self)
        return len(arrays[0]) if arrays else None

    def take(self, problems: ArrayLike) -> "PerProblem":
        return jax.tree.map(lambda array: array[problems], self)

    def without_data(self) -> "PerProblem":
        """For the programs that evaluate nothing."""
        return self._replace(data={})
