"""What a search needs of the user's objective and constraints, wherever they run."""

from dataclasses import KW_ONLY, dataclass, field, replace
from typing import NamedTuple, Self, TypeAlias

import jax
import numpy as np
from jax import Array

from jabc._common.types import EitherArray, Namespace, PyTree
from jabc._fingerprint.fingerprint import Fingerprint

# The entries of `args` that `Each` marks, by their places in it.
Data: TypeAlias = dict[int, PyTree]


class Signature(NamedTuple):
    dtype: np.dtype  # of the values
    limits: int  # how many numbers the constraints keep at or below zero
    equalities: int = 0  # how many of those, at the end, they keep at zero


class Evaluations(NamedTuple):
    """One entry for each row of points."""

    values: Array
    violations: Array
    excess: Array  # each limit's part in the violation
    gradients: Array | None = None  # of what is minimized, for an algorithm that descends


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Evaluator:
    """The base of `Traced` and `Host`. By itself, it stands in where nothing is evaluated."""

    signature: Signature = field(metadata={"static": True})
    _: KW_ONLY
    data: Data = field(default_factory=dict)  # of one problem
    # Whether nobody could tell if it were called more often than is counted.
    pure: bool = field(default=False, metadata={"static": True})
    # The size of the largest array in one point's evaluation.
    largest_bytes: int = field(default=0, metadata={"static": True})
    # Whether it has custom derivative rules, which its structure does not show.
    has_rules: bool = field(default=False, metadata={"static": True})

    # Whether it is plain Python. Then it has no derivatives, each call may be costly, and it can
    # leave out the rows that are not wanted.
    on_host = False

    @property
    def shardable(self) -> bool:
        """Whether its trials can be spread over several devices."""
        return True

    def given(self, data: Data) -> Self:
        """For another problem's data."""
        return replace(self, data=data)

    def rows(self, x: Array, keys: Array | None, wanted: Array) -> Evaluations:
        """Evaluate one trial's points, inside a compiled program. Only the first `wanted` count."""
        raise NotImplementedError

    def __call__(self, x: Array, key: Array | None = None) -> tuple[Array, Array]:
        """One point's value and limits, for an evaluator that is not `on_host`."""
        raise NotImplementedError

    def table(self, x: np.ndarray) -> np.ndarray:
        """Each row's value, violation and norm of excess, for an evaluator that is `on_host`."""
        raise NotImplementedError

    def code(self) -> Fingerprint | None:
        """The fingerprint of its Python code, if neither a trace nor its values can identify it."""
        return None


def scalar(xp: Namespace, returned: object) -> EitherArray:
    """What the objective returned for one point, checked."""
    shape = getattr(returned, "shape", () if isinstance(returned, int | float) else None)
    if shape not in ((), (1,)) or xp.iscomplexobj(returned):
        what = type(returned).__name__ if shape is None else f"{xp.result_type(returned)}{shape}"
        raise ValueError(f"the objective must return one real scalar for one point, not {what}")
    return xp.asarray(returned).reshape(())
