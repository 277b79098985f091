"""The interface through which a search evaluates the user's objective and constraints.

`Traced` implements it for functions that JAX can trace, and `Host` for plain Python, so the rest of
the solver need not know which it has.
"""

from dataclasses import KW_ONLY, dataclass, field, replace
from typing import NamedTuple, Self, TypeAlias

import jax
import numpy as np
from jax import Array

from jabc._common.types import EitherArray, Namespace, PyTree
from jabc._fingerprint.fingerprint import Fingerprint
from jabc._jax.jaxprs import Cost
from jabc._problem.residuals import Misfit
from jabc._space.scale import Scale

# One problem's data: it maps each position in `args` that `Each` marks to that problem's entry.
Data: TypeAlias = dict[int, PyTree]


class Signature(NamedTuple):
    """The type and the size of what one evaluation returns."""

    dtype: np.dtype  # The values have this type.
    limits: int  # The constraints keep this many numbers at or below zero.
    equalities: int = 0  # This many of those numbers, at the end, must be exactly zero.


class Evaluations(NamedTuple):
    """The results for some points. Each field has a row for each point."""

    values: Array
    violations: Array
    excess: Array  # Each limit adds this much to the violation.
    # Only an algorithm that descends gets the gradients, which are those of the minimized value.
    gradients: PyTree = None
    marks: Array | None = None  # of the key by which minima are told apart


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Evaluator:
    """The base of `Traced` and `Host`. A bare one stands in where a program evaluates nothing."""

    signature: Signature = field(metadata={"static": True})
    _: KW_ONLY
    data: Data = field(default_factory=dict)  # This is the data of a single problem.
    # Whether the functions have no side effects, so that extra, uncounted calls do no harm.
    pure: bool = field(default=False, metadata={"static": True})
    cost: Cost = field(default=Cost(), metadata={"static": True})  # of one point's evaluation
    # Whether the functions have custom derivative rules, which the pytree's structure does not
    # show.
    has_rules: bool = field(default=False, metadata={"static": True})
    # A fit has its option of this name, and anything else None.
    absolute_sigma: bool | None = field(default=None, metadata={"static": True})

    # Whether the functions are plain Python. Then they have no derivatives, each call may be
    # costly, and the rows that are not wanted can be left out.
    on_host = False

    @property
    def shardable(self) -> bool:
        """Whether its trials can be spread over several devices."""
        return True

    def given(self, data: Data) -> Self:
        """The same evaluator with another problem's data."""
        return replace(self, data=data)

    def scaled(self, scale: Scale) -> Self:
        """The same evaluator for a problem whose coordinates stand for other numbers."""
        return self

    def rows(self, x: Array, keys: Array | None, wanted: Array) -> Evaluations:
        """Evaluate one trial's points, inside a compiled program. Only the first `wanted` count."""
        raise NotImplementedError

    def __call__(self, x: Array, key: Array | None = None) -> tuple[Array, Array]:
        """One point's value and limits, for an evaluator that is not `on_host`."""
        raise NotImplementedError

    def misfit(self, x: Array) -> tuple[Array, Misfit]:
        """One point's value and residuals, for a fit that is not `on_host`."""
        raise NotImplementedError

    def table(self, x: np.ndarray) -> np.ndarray:
        """Each row's value, violation and norm of excess, for an evaluator that is `on_host`."""
        raise NotImplementedError

    def python_functions(self) -> object:
        """The functions that are called as plain Python, for an evaluator that is `on_host`."""
        raise NotImplementedError

    def code(self) -> Fingerprint | None:
        """A fingerprint of the Python code, if neither a trace nor its values identify it."""
        return None


def scalar(xp: Namespace, returned: object) -> EitherArray:
    """Check that the objective returned one real number, and make it a scalar."""
    shape = getattr(returned, "shape", () if isinstance(returned, int | float) else None)
    if shape not in ((), (1,)) or xp.iscomplexobj(returned):
        what = type(returned).__name__ if shape is None else f"{xp.result_type(returned)}{shape}"
        raise ValueError(f"the objective must return one real scalar for one point, not {what}")
    return xp.asarray(returned).reshape(())
