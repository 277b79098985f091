"""Names for the kinds of value that users pass, for type checkers and for readers."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from types import ModuleType
from typing import Any, Literal, Protocol, TypeAlias, TypeVar

import numpy as np
from jax import Array
from jax.typing import ArrayLike

# Nested containers of arrays, in a structure of the user's choice. Python has no type for that.
PyTree: TypeAlias = Any
Tree = TypeVar("Tree")
TreeDef: TypeAlias = Any  # `jax.tree_util.PyTreeDef`, which type checkers cannot read
# `numpy` or `jax.numpy`, for code that runs both on known values and under a trace.
Namespace: TypeAlias = ModuleType
EitherArray: TypeAlias = Array | np.ndarray
# A function that is annotated with this returns the kind of array that it was given.
SameArray = TypeVar("SameArray", bound=EitherArray)

# A whole number, which may be written as a float: 1e5.
Count: TypeAlias = int | float | np.integer | np.floating
Seed: TypeAlias = int | np.integer | EitherArray
Noisy: TypeAlias = bool | Literal["shared"]
Objective: TypeAlias = Callable[..., ArrayLike | Sequence[float]]


class AskTell(Protocol):
    """An algorithm, as `minimize` sees it. docs/ask-tell.md has the contract."""

    def init(self, key: Array, bounds: PyTree, /, max_evals: int) -> PyTree: ...

    def ask(self, state: PyTree, /) -> tuple[PyTree, PyTree]: ...

    def tell(self, state: PyTree, values: Array, /) -> PyTree: ...


class Sides(Protocol):
    """scipy's `Bounds` and constraints, which are known by their attributes."""

    @property
    def lb(self) -> PyTree: ...

    @property
    def ub(self) -> PyTree: ...


AnyConstraint: TypeAlias = Callable[..., PyTree] | Sides | Mapping[str, object]
Constraints: TypeAlias = AnyConstraint | Sequence[AnyConstraint]


class Optimizer(Protocol):
    """An optax optimizer."""

    @property
    def init(self) -> Callable: ...

    @property
    def update(self) -> Callable: ...


class Pool(Protocol):
    """An executor, a multiprocessing pool or a Dask client."""

    @property
    def map(self) -> Callable[..., Iterable[object]]: ...


Workers: TypeAlias = int | Callable[..., Iterable[object]] | Pool
