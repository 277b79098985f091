"""Lets a solve drive any object that has init, ask and tell, as docs/ask-tell.md describes."""

import inspect
from dataclasses import dataclass, field, replace
from typing import Self

import jax
from jax import Array

from jabc._common.types import PyTree
from jabc._jax.partition import Partition
from jabc._space.bounds import Box
from jabc._space.orderings import Permutation
from jabc.algorithms._searcher import Briefing, Measured, Searcher


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Foreign(Searcher):
    """An adapter for an algorithm that does not keep jabc's `State`.

    The algorithm's arrays and floats are traced. Its ints and its budget may set the sizes of
    arrays, so they are static. A solve passes its state along and never looks inside.
    """

    parts: Partition
    max_evals: int = field(default=0, metadata={"static": True})

    @property
    def _as_given(self) -> PyTree:
        return self.parts.combined()

    def _planned_for(self, max_evals: int) -> Self:
        return replace(self, max_evals=max_evals)

    def _init_in_solve(
        self, key: Array, bounds: Box | Permutation, evals: Array, starts: Array, briefing: Briefing
    ) -> PyTree:
        init = self._as_given.init
        if not len(starts):
            return init(key, bounds, max_evals=self.max_evals)
        parameters = inspect.signature(init).parameters.values()
        if not any(p.name == "x0" or p.kind == p.VAR_KEYWORD for p in parameters):
            raise ValueError("this algorithm's init takes no x0: add that argument, or drop x0")
        x0 = starts[0] if len(starts) == 1 else starts
        return init(key, bounds, max_evals=self.max_evals, x0=x0)

    def ask(self, state: object) -> tuple[Array, object]:
        candidates, state = self._as_given.ask(state)
        if getattr(candidates, "ndim", None) != 2 or len(candidates) == 0:
            raise ValueError("ask must return (candidates, state), with candidates (rows, D)")
        if len(candidates) > self.max_evals:
            raise ValueError(
                f"max_evals leaves the search {self.max_evals} evaluations, fewer than the "
                f"{len(candidates)} rows that the algorithm asks for: raise the budget"
            )
        return candidates, state

    def _tell_in_solve(
        self, state: object, merits: Array, measured: Measured | None, gradients: Array | None
    ) -> object:
        return self._as_given.tell(state, merits)
