"""`Problem`, with which a user describes one problem of a suite.

It is checked when it is made, so that a mistake is reported before a study starts its workers.
"""

import math
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, Literal, SupportsFloat

from jabc._common import checks
from jabc._common.types import Constraints, Noisy, Objective, PyTree
from jabc._problem.host.objective import simulator_in
from jabc._space.bounds import Bounds
from jabc._space.each import holds_each
from jabc._space.space import as_space


@dataclass(frozen=True, eq=False)
class Problem:
    """A problem of your own, in the arguments of `jabc.minimize` that describe it.

    Attributes:
        fun: `fun(x, *args)`, a scalar for one point.
        bounds: (low, high) pairs, a `scipy.optimize.Bounds`, a `Box`, a `Permutation`, or a
            pytree of `Real`, `Integer` and `Choice`.
        optimum: The best value that is known. With it, a study records errors, and ends a trial
            within 1e-8 of it. Without, it records the values themselves.
        args: More arguments for `fun` and `constraints`.
        constraints: `constraints(x, *args)`, feasible where all its entries are at most zero, or
            scipy's constraint objects, or a list of those.
        integrality: True for the coordinates that take whole numbers.
        x0: The first point to evaluate, or with a leading axis several.
        host: Whether to call the functions as plain Python, on NumPy arrays. With "batch", `fun`
            takes a point in each row.
        noisy: Whether `fun` is random. Unless on the host, it is called as `fun(x, key, *args)`.
        maximize: Whether greater values are better.

    >>> Problem(lambda x: x @ x, [(-5, 5)] * 3, optimum=0).dim
    3
    """

    fun: Objective
    bounds: Bounds
    _: KW_ONLY
    optimum: SupportsFloat | None = None
    args: PyTree = ()
    constraints: Constraints | None = None
    integrality: PyTree = None
    x0: PyTree = None
    host: bool | Literal["batch"] = False
    noisy: Noisy = False
    maximize: bool = False

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise TypeError(f"fun must be a function of x, not {type(self.fun).__name__}")
        if isinstance(self.bounds, zip):  # A zip can be read only once.
            object.__setattr__(self, "bounds", list(self.bounds))
        if simulator := simulator_in(self.fun):
            if simulator._call_cache.journal:
                raise ValueError("a study's folder is its record: drop the Simulator's journal")
            object.__setattr__(self, "host", self.host or True)
        if self.optimum is not None:
            checks.number("optimum", self.optimum, -math.inf)
        if holds_each((self.args, self.bounds, self.x0)):
            raise ValueError("a study's Problem is one problem: make one for each, without Each")
        as_space(self.bounds, self.x0)

    @property
    def dim(self) -> int:
        """The number of coordinates in x.

        Returns:
            Their total over all of x's arrays.
        """
        return as_space(self.bounds, self.x0).dim

    @property
    def _arguments(self) -> dict[str, Any]:
        """The keyword arguments that describe this problem to `jabc.Run`."""
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name != "optimum"}
