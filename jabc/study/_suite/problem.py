"""One problem of a study."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

from jabc._core import checks
from jabc._core.space import as_space


@dataclass(frozen=True, eq=False)
class Problem:
    """A problem of your own, in the arguments of `jabc.minimize` that describe it.

    With `optimum`, the best value that is known, a study records errors, and ends a trial within
    1e-8 of it. Without, it records the values themselves.

    >>> Problem(lambda x: x @ x, [(-5, 5)] * 3, optimum=0).dim
    3
    """

    fun: Callable[..., Any]
    bounds: Any
    _: KW_ONLY
    optimum: float | None = None
    args: Any = ()
    constraints: Any = None
    integrality: Any = None
    x0: Any = None
    host: bool | str = False
    noisy: bool = False
    maximize: bool = False

    def __post_init__(self) -> None:
        if not callable(self.fun):
            raise TypeError(f"fun must be a function of x, not {type(self.fun).__name__}")
        if isinstance(self.bounds, zip):  # It could be read only once.
            object.__setattr__(self, "bounds", list(self.bounds))
        if self.optimum is not None:
            checks.number("optimum", self.optimum, -math.inf)
        as_space(self.bounds, self.x0)

    @property
    def dim(self) -> int:
        return as_space(self.bounds, self.x0).dim

    @property
    def _arguments(self) -> dict[str, Any]:
        """For `jabc.Run`."""
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name != "optimum"}
