"""A user's own algorithm, held so that the driver can compile it."""

import inspect
from dataclasses import dataclass, field
from typing import Any

import jax
from jax import Array

from jabc._core.partition import Partition, is_array_or_float


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Foreign:
    """Any object with init, ask and tell. Its ints and budget may set sizes, so are static."""

    algorithm: Partition
    max_evals: int = field(metadata={"static": True})

    @classmethod
    def of(cls, algorithm: Any, max_evals: int) -> "Foreign":
        return cls(Partition.of(algorithm, is_array_or_float), max_evals)

    def init(self, key: Array, bounds: Any, max_evals: Array, x0: Array | None = None) -> Any:
        init = self.algorithm.whole().init
        if x0 is None:
            return init(key, bounds, max_evals=self.max_evals)
        x0 = x0[0] if len(x0) == 1 else x0
        parameters = inspect.signature(init).parameters.values()
        if not any(p.name == "x0" or p.kind == p.VAR_KEYWORD for p in parameters):
            raise ValueError("this algorithm's init takes no x0: add that argument, or drop x0")
        return init(key, bounds, max_evals=self.max_evals, x0=x0)

    def ask(self, state: Any) -> tuple[Array, Any]:
        candidates, state = self.algorithm.whole().ask(state)
        if getattr(candidates, "ndim", None) != 2 or len(candidates) == 0:
            raise ValueError("ask must return (candidates, state), with candidates (rows, D)")
        if len(candidates) > self.max_evals:
            raise ValueError(
                f"max_evals leaves the search {self.max_evals} evaluations, fewer than the "
                f"{len(candidates)} rows that the algorithm asks for: raise the budget"
            )
        return candidates, state

    def tell(self, state: Any, values: Array) -> Any:
        return self.algorithm.whole().tell(state, values)
