"""`Minima`, with which a user asks for several minima and says which points are one."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

from jabc._common import checks
from jabc._common.types import Count, PyTree


@dataclass(frozen=True, eq=False)
class Minima:
    """The `minima` argument of a solve, for when the landscape should not tell minima apart.

    Args:
        count: how many minima to list.
        key: `key(x, *args)`, any pytree of numbers. Points whose keys agree are one minimum.

    >>> wells = lambda x: (x[0] ** 2 - 1) ** 2
    >>> found = minimize(wells, [(-2, 2)], minima=Minima(3, key=abs), max_evals=2000).minima
    >>> (found.hits > 0).tolist()
    [True, False, False]
    """

    count: Count
    _: KW_ONLY
    key: Callable[..., PyTree] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "count", checks.count("minima", self.count, 1))
        if self.key is not None and not callable(self.key):
            raise TypeError(f"key must be a function of x, not {type(self.key).__name__}")
