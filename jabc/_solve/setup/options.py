"""The arguments of a solve, written once for `minimize`, `maximize`, `Run` and studies.

They are the fields of a dataclass, and `takes` gives a function those fields as its signature. So a
new argument is added in one place, and help, editors and type checkers still see it by name.
"""

import functools
import inspect
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Concatenate, Literal, ParamSpec, TypeVar

from jax.typing import ArrayLike

from jabc._common import types
from jabc._problem.minima import Minima
from jabc._solve.answer.result import Result
from jabc._solve.step.history import DEFAULT_CHECKPOINTS
from jabc._space.bounds import Bounds
from jabc._space.each import Each

P = ParamSpec("P")
Form = TypeVar("Form")
Returned = TypeVar("Returned")
Owner = TypeVar("Owner")


@dataclass(frozen=True, eq=False)
class Options:
    """The arguments as the user gave them, unchecked. `minimize` says what each one means."""

    fun: types.Objective
    bounds: Bounds | Each
    algorithm: str | types.AskTell | None = None
    _: KW_ONLY
    args: object = ()
    max_evals: types.Count | None = None
    trials: types.Count | None = None
    seed: types.Seed | Each = 0
    target: ArrayLike | Each | None = None
    x0: types.PyTree = None
    polish: bool | types.Optimizer | None = False
    constraints: types.Constraints | None = None
    integrality: types.PyTree = None
    host: bool | Literal["batch"] = False
    history: types.Count | Sequence[types.Count] | types.EitherArray | None = DEFAULT_CHECKPOINTS
    progress: bool = False
    noisy: types.Noisy = False
    workers: types.Workers | None = None
    tol: ArrayLike | None = None
    minima: types.Count | Minima | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class CallOptions(Options):
    """The arguments of `minimize` and `maximize`."""

    callback: Callable[[Result], object] | None = None
    max_time: float | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class RunOptions(Options):
    """The arguments of `Run`."""

    maximize: bool = False


def takes(form: Callable[P, Form]) -> Callable[[Callable[[Form], Returned]], Callable[P, Returned]]:
    """Make a function of one dataclass take the dataclass's fields as its arguments."""
    return lambda function: _spread(form, function)


def method_takes(
    form: Callable[P, Form],
) -> Callable[[Callable[[Owner, Form], None]], Callable[Concatenate[Owner, P], None]]:
    """`takes`, for a method."""
    return lambda method: _spread(form, method)


def _spread(form: Callable, function: Callable) -> Callable:
    signature, fields = inspect.signature(function), inspect.signature(form).parameters
    leading = list(signature.parameters.values())[:-1]  # `self`, or nothing

    @functools.wraps(function)
    def spread(*args: object, **kwargs: object) -> object:
        try:
            options = form(*args[len(leading) :], **kwargs)
        except TypeError as error:  # It names the dataclass, which the user has never met.
            raise TypeError(f"{function.__qualname__}({str(error).partition('(')[2]}") from None
        return function(*args[: len(leading)], options)

    vars(spread)["__signature__"] = signature.replace(parameters=[*leading, *fields.values()])
    hints = {name: field.annotation for name, field in fields.items()}
    spread.__annotations__ = hints | {"return": signature.return_annotation}
    return spread
