"""`Real`, `Integer` and `Choice`, with which users describe the parameters of a search.

Any pytree of these may stand for the bounds. Each is a pytree too, whose leaves are its bounds or
its options, so that those can be traced, or differ from problem to problem.
"""

from collections.abc import Iterable, Mapping, Set
from dataclasses import KW_ONLY, dataclass
from functools import partial

import jax
import numpy as np

from jabc._common import checks
from jabc._common.types import PyTree
from jabc._jax.partition import is_tracer


@dataclass(frozen=True, eq=False)
class Real:
    """A real number, or an array of them.

    Args:
        low: the least value. None or -inf leaves that side open, which needs `x0`.
        high: the greatest value, or likewise None or inf.
        log: search every decade alike. The bounds must be positive.
        periodic: `low` and `high` are the same point, as for an angle.
        shape: of the array. By default, that of `low` and `high`.
        ordered: the array arrives sorted, rising along its last axis. All its entries must have the
            same finite bounds.

    >>> space = {"rate": Real(1e-6, 1, log=True)}
    >>> result = minimize(lambda p: (p["rate"] / 1e-4 - 1) ** 2, space, max_evals=500)
    >>> round(float(result.x["rate"]), 6)
    0.0001
    """

    low: PyTree
    high: PyTree
    _: KW_ONLY
    log: bool = False
    periodic: bool = False
    shape: int | tuple[int, ...] | None = None
    ordered: bool = False

    def __post_init__(self) -> None:
        _check_shape(self)
        if self.ordered and self.periodic:
            raise ValueError("angles have no order: drop ordered or periodic")
        if self.log and self.periodic:
            raise ValueError("a Real cannot be both log and periodic: drop one")


@dataclass(frozen=True, eq=False)
class Integer:
    """A whole number, or an array of them, which the objective gets as integers.

    Args:
        low: the least value. None or -inf leaves that side open, which needs `x0`.
        high: the greatest value, which is included, or likewise None or inf.
        log: search every decade alike. The bounds must be positive.
        shape: of the array. By default, that of `low` and `high`.

    >>> int(minimize(lambda n: abs(n - 6.2), Integer(1, 9), max_evals=100).x)
    6
    """

    low: PyTree
    high: PyTree
    _: KW_ONLY
    log: bool = False
    shape: int | tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        _check_shape(self)


@dataclass(frozen=True, eq=False)
class Choice:
    """One of several options, in no order.

    Args:
        options: numbers, or arrays of one shape. For a host objective, any objects.

    >>> minimize(len, Choice(["sigmoid", "elu", "tanh"]), host=True, max_evals=50).x
    'elu'
    """

    options: PyTree

    def __post_init__(self) -> None:
        options = self.options
        # A set is refused because its order changes from one process to the next, so that one seed
        # would give different searches.
        if isinstance(options, str | bytes | Mapping | Set) or not isinstance(options, Iterable):
            raise TypeError(f"Choice takes a list of options, not a {type(options).__name__}")
        if not is_tracer(options):
            listed = np.array(options) if isinstance(options, jax.Array) else options
            object.__setattr__(self, "options", tuple(listed))
        if len(self.options) == 0:
            raise ValueError("Choice needs at least one option")


Parameter = Real | Integer | Choice


def is_parameter(node: object) -> bool:
    return isinstance(node, Parameter)


def _check_shape(parameter: Real | Integer) -> None:
    """Check the parameter's `shape`, and store it as a tuple."""
    if (shape := parameter.shape) is not None:
        sizes = shape if isinstance(shape, Iterable) else [shape]
        whole = tuple(checks.count("a size in shape", size, 0) for size in sizes)
        object.__setattr__(parameter, "shape", whole)


def _flatten(names: tuple[str, ...], parameter: Parameter) -> tuple[list, tuple]:
    rest = dict(vars(parameter))
    return [rest.pop(name) for name in names], tuple(rest.items())


def _unflatten(cls: type, names: tuple[str, ...], rest: tuple, leaves: list) -> Parameter:
    # Skip the constructor's checks, since JAX also fills pytrees with placeholders.
    parameter: Parameter = object.__new__(cls)
    vars(parameter).update((*zip(names, leaves, strict=True), *rest))
    return parameter


for _cls, _names in ((Real, ("low", "high")), (Integer, ("low", "high")), (Choice, ("options",))):
    jax.tree_util.register_pytree_node(
        _cls, partial(_flatten, _names), partial(_unflatten, _cls, _names)
    )
