"""What `minimize` returns."""

import enum
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._core.partition import is_tracer
from jabc._solve.driver import Record, Search


class Status(enum.IntEnum):
    """Why a trial ended. The first two are successes."""

    COMPLETED = 0
    TARGET_REACHED = 1
    TARGET_MISSED = 2
    NO_FINITE_VALUE = 3
    INFEASIBLE = 4
    INVALID_BOUNDS = 5
    STOPPED = 6


_MESSAGES = {
    Status.COMPLETED: "the search ran to its end",
    Status.TARGET_REACHED: "the target was reached",
    Status.TARGET_MISSED: "the budget ran out before the target was reached",
    Status.NO_FINITE_VALUE: "no finite value was found: every point gave NaN or an infinity",
    Status.INFEASIBLE: "no feasible point with a finite value was found",
    Status.INVALID_BOUNDS: "the traced bounds are reversed, infinite or NaN; nothing was evaluated",
    Status.STOPPED: "the run was stopped before its end",
}


@dataclass(frozen=True, eq=False, repr=False)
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
    history: Array
    history_nfev: Array
    _polished_norm: Array | None
    _sign: int
    # Holds the objective, so it is no part of the pytree or of a pickle.
    _examine: Callable[[str, "Result"], Array] | None = None

    def __repr__(self) -> str:
        leaves = [self.fun, self.status, *jax.tree.leaves(self)]
        if not all(isinstance(a, Array | np.ndarray) and not is_tracer(a) for a in leaves):
            return f"Result(x={self.x!r}, fun={self.fun!r}, status={self.status!r}, ...)"
        best = jax.tree.map(np.asarray, self).best
        status = Status(int(best.status))
        lines = {"status": f"{status.name}: {best.message}"}
        if self.fun.ndim:
            counts = np.bincount(np.ravel(self.status))
            tally = ", ".join(f"{n} {Status(i).name}" for i, n in enumerate(counts) if n)
            lines = {"trials": f"{tally}; the best of them follows"} | lines
        with np.printoptions(threshold=30, linewidth=80, precision=8):
            x = jax.tree.map(_Text, best.x)
            lines |= {"fun": str(best.fun), "x": repr(x), "nfev": f"{best.nfev:,}"}
        if best.violation != 0:
            lines["violation"] = str(best.violation)
        indented = (text.replace("\n", "\n" + " " * 11) for text in lines.values())
        return "\n".join(["Result", *map("{:>9}  {}".format, lines, indented)])

    @property
    def message(self) -> str | list[Any]:
        """The status in words, for each trial."""
        return np.array([_MESSAGES[status] for status in Status])[np.asarray(self.status)].tolist()

    @property
    def best(self) -> "Result":
        """The best trial by Deb's rules, as a result of its own."""
        if self.fun.ndim == 0:
            return self
        traced = any(map(is_tracer, jax.tree.leaves(self)))
        xp: Any = jnp if traced else np  # NumPy has nothing to compile
        fun, violation = xp.asarray(self.fun).ravel(), xp.asarray(self.violation).ravel()
        if traced:
            fun, violation = jax.lax.stop_gradient((fun, violation))
        lost = ~xp.isfinite(fun) & ((violation == 0) | ~xp.isfinite(violation))
        where = xp.unravel_index(xp.lexsort((self._sign * fun, violation, lost))[0], self.fun.shape)
        best = jax.tree.map(lambda a: xp.asarray(a)[where], self)
        placed = best if traced or isinstance(self.fun, np.ndarray) else jax.device_put(best)
        return replace(placed, _examine=self._examine)

    @property
    def converged(self) -> Array:
        """Whether x is a feasible, stationary point: a Newton step from it is tiny against the box.

        No scaling of the objective or of x changes that. Reading it takes second derivatives,
        outside the budget, and must happen inside the `jit` or `vmap` that made the result.
        """
        if self._examine is None:
            raise ValueError(
                "this result no longer holds its objective: read converged inside the function "
                "that calls minimize, and return it too"
            )
        return self._examine("converged", self)

    @property
    def gradient_norm(self) -> Array:
        """The norm of the projected gradient at x, or with constraints of the Lagrangian's.

        Reading it takes one gradient of the objective, outside the budget, unless the result has
        left the `jit` or `vmap` that made it. Then it is the polish's last measurement.
        """
        if self._examine is not None:
            return self._examine("gradient_norm", self)
        if self._polished_norm is None:
            raise ValueError(
                "this result no longer holds its objective: read gradient_norm inside the "
                "function that calls minimize, or pass polish=True"
            )
        return self._polished_norm

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_examine": None}


jax.tree_util.register_dataclass(
    Result,
    data_fields=[f.name for f in fields(Result) if f.name not in ("_sign", "_examine")],
    meta_fields=["_sign"],
    drop_fields=["_examine"],
)


class _Text(str):
    """Prints without quotes inside a container."""

    __repr__ = str.__str__


def summarize(xp: Any, search: Search, record: Record, *, ended: bool = True) -> Result:
    """Trials' records as a result in the user's sign and structure, in NumPy or in JAX."""
    problem, best, nfev = search.problem, record.best, record.nfev
    status: Any = np.int32(Status.TARGET_MISSED)
    for holds, reason in (  # each overrides those before it
        (search.target == -np.inf, Status.COMPLETED),
        (best.value <= search.target, Status.TARGET_REACHED),
        (best.violation > 0, Status.INFEASIBLE),
        (best.merit == np.inf, Status.NO_FINITE_VALUE),
        (~record.active & (nfev == 0), Status.INVALID_BOUNDS),
        (record.active & (not ended), Status.STOPPED),
    ):
        status = xp.where(holds, np.int32(reason), status)
    # Checkpoints that share a step share the first one's entry. Those still ahead take the best.
    steps, checkpoints = search.checkpoint_steps, search.checkpoints
    first = xp.searchsorted(steps, steps)
    history, history_nfev = record.history[..., first], record.history_nfev[..., first]
    checkpoints, spent = xp.broadcast_to(checkpoints, history.shape), nfev[..., None]
    ahead = (checkpoints >= spent) | (history_nfev == 0)
    final = xp.where(best.violation > 0, np.inf, best.value)[..., None]
    return Result(
        x=problem.space.layout.unravel(best.x),
        fun=problem.sign * best.value,
        nfev=nfev,
        success=status <= np.int32(Status.TARGET_REACHED),
        status=status,
        violation=best.violation,
        history=problem.sign * xp.where(ahead, final, history),
        history_nfev=xp.where(ahead, spent, history_nfev),
        _polished_norm=record.gradient_norm,
        _sign=problem.sign,
    )
