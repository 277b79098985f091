"""What `minimize` returns."""

import enum
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._solve.driver import Outcome, Search


class Status(enum.IntEnum):
    """Why a trial ended. The first two are successes."""

    COMPLETED = 0
    TARGET_REACHED = 1
    TARGET_MISSED = 2
    NO_FINITE_VALUE = 3
    INFEASIBLE = 4
    INVALID_BOUNDS = 5


_MESSAGES = {
    Status.COMPLETED: "the search ran to its end",
    Status.TARGET_REACHED: "the target was reached",
    Status.TARGET_MISSED: "the budget ran out before the target was reached",
    Status.NO_FINITE_VALUE: "no finite value was found: every point gave NaN or an infinity",
    Status.INFEASIBLE: "no feasible point with a finite value was found",
    Status.INVALID_BOUNDS: "the traced bounds are reversed, infinite or NaN; nothing was evaluated",
}


@dataclass(frozen=True, eq=False)
class Result:
    """A pytree of arrays. With `trials=N`, each has a leading axis of N.

    Attributes:
        x: the best point, in the structure of the bounds.
        fun: the objective there.
        nfev: the evaluations used.
        success: whether a finite, feasible value was found, and any target was met.
        status: a `Status`, as an integer; `message` puts it in words.
        violation: the sum of the constraints' positive parts at x; zero if feasible.
        history: the best feasible value at each checkpoint.
        history_nfev: the evaluations behind each entry of `history`.
    """

    x: Any
    fun: Array
    nfev: Array
    success: Array
    status: Array
    violation: Array
    history: Array = field(repr=False)
    history_nfev: Array = field(repr=False)
    _polished_norm: Array | None = field(repr=False)
    _sign: int = field(repr=False)
    # Holds the objective, so it is no part of the pytree or of a pickle.
    _measure_norm: Callable[[Any], Array] | None = field(default=None, repr=False)

    @property
    def message(self) -> str | list[Any]:
        """The status in words, for each trial."""
        return np.array([_MESSAGES[status] for status in Status])[np.asarray(self.status)].tolist()

    @property
    def best(self) -> "Result":
        """The best trial by Deb's rules, as a result of its own."""
        if self.fun.ndim == 0:
            return self
        fun, violation = jax.lax.stop_gradient((self.fun.ravel(), self.violation.ravel()))
        i = jnp.lexsort(
            (self._sign * fun, violation, self.status.ravel() == Status.NO_FINITE_VALUE)
        )
        where = jnp.unravel_index(i[0], self.fun.shape)
        return jax.tree.map(lambda a: a[where], self)._measured_by(self._measure_norm)

    @property
    def gradient_norm(self) -> Array:
        """The norm of the projected gradient at x. Trust derivatives only where it is small.

        Reading it takes one gradient of the objective, outside the budget, unless the result has
        left the `jit` or `vmap` that made it. Then it is the polish's last measurement.
        """
        if self._measure_norm is not None:
            return self._measure_norm(self.x)
        if self._polished_norm is None:
            raise ValueError(
                "this result no longer holds its objective: read gradient_norm inside the "
                "function that calls minimize, or pass polish=True"
            )
        return self._polished_norm

    def _measured_by(self, measure: Callable[[Any], Array] | None) -> "Result":
        return replace(self, _measure_norm=measure)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_measure_norm": None}


jax.tree_util.register_dataclass(
    Result,
    data_fields=[f.name for f in fields(Result) if f.name not in ("_sign", "_measure_norm")],
    meta_fields=["_sign"],
    drop_fields=["_measure_norm"],
)


def summarize(search: Search, outcome: Outcome) -> Result:
    """One trial's result, in the user's sign and structure."""
    problem, best = search.problem, outcome.best
    status = jnp.int32(Status.TARGET_MISSED)
    for holds, reason in (  # each overrides those before it
        (search.target == -jnp.inf, Status.COMPLETED),
        (best.value <= search.target, Status.TARGET_REACHED),
        (best.violation > 0, Status.INFEASIBLE),
        (best.merit == jnp.inf, Status.NO_FINITE_VALUE),
        (~problem.valid(), Status.INVALID_BOUNDS),
    ):
        status = jnp.where(holds, np.int32(reason), status)
    return Result(
        x=problem.space.layout.unravel(best.x),
        fun=problem.sign * best.value,
        nfev=outcome.nfev,
        success=status <= np.int32(Status.TARGET_REACHED),
        status=status,
        violation=best.violation,
        history=problem.sign * outcome.history,
        history_nfev=outcome.history_nfev,
        _polished_norm=outcome.gradient_norm,
        _sign=problem.sign,
    )
