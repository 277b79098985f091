"""`Result`, which a solve returns, and how it is made from the records of the trials.

A result is a pytree, so that it can leave a `jit` or a `vmap`. Outside of those, it is put together
in NumPy, so that looking at a run in progress compiles nothing.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Literal, TypeVar

import jax
import numpy as np
from jax import Array

from jabc._common.lazy import pd
from jabc._common.types import PyTree
from jabc._jax.partition import is_array, is_key, namespace, without_gradient
from jabc._jax.precise import handed_over
from jabc._problem.problem import deb_merit
from jabc._solve.answer import display
from jabc._solve.answer.minima import (
    FoundMinima,
    each_array,
    found_in,
    in_one_row,
    in_order,
    merged,
)
from jabc._solve.step import history
from jabc._solve.step.per_problem import PerProblem
from jabc._solve.step.search import Record, Search
from jabc._solve.step.stopping import MESSAGES, Status, status_of
from jabc._space.layout import Layout
from jabc._space.per_coordinate import like_x, with_constants


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """A pytree of arrays. With `trials=N`, each has a leading axis of N.

    With `Each`, an axis of problems comes before that.

    Attributes:
        x: the best point, in the structure of the bounds.
        fun: the objective there.
        nfev: the evaluations used.
        success: whether a finite, feasible value was found, and any target was met.
        status: a `Status`, as an integer; `message` puts it in words.
        violation: the sum of the constraints' positive parts at x; zero if feasible.
        history: the best feasible value at each checkpoint.
        history_nfev: the evaluations behind each entry of `history`.
        stderr: a fit's error bars, in the structure and the units of x. This and the next four are
            None unless it is a fit. On the host they also need `least_squares`' own search.
        covariance: a matrix, in the order of `jax.flatten_util.ravel_pytree(x)`. A complex number
            has two rows, and a choice has one.
        dof: the residuals that were used, less the free parameters.
        at_bound: in the structure of x. On a bound, an error bar holds on one side only.
        identified: likewise. Where it is false, the data do not determine the parameter, and its
            error bar is infinite.
        minima: with that argument, the best distinct minima. It has `x`, `fun` and `hits`, and for
            a fit the five fields above, each with a row for every minimum, best first. An unused
            row has no hits, and the worst value, which is infinite.
    """

    x: PyTree
    fun: Array
    nfev: Array
    success: Array
    status: Array
    violation: Array
    history: Array
    history_nfev: Array
    _polished_norm: Array | None
    _sign: int
    # This works out `converged` and `gradient_norm`. It holds the objective, so it is left out of
    # the pytree and of a pickle.
    _examine: Callable[[str, "Result"], Array] | None = None
    # The axes along which `best` chooses. With `Each`, it chooses only along the last, which is the
    # trials', and along none if there is no such axis.
    _best_among: Literal["all", "last", "none"] = "all"
    stderr: PyTree = None
    covariance: PyTree = None
    dof: PyTree = None
    at_bound: PyTree = None
    identified: PyTree = None
    minima: FoundMinima | None = None

    def __repr__(self) -> str:
        if (best := self._best_to_show()) is None:
            return f"Result(x={self.x!r}, fun={self.fun!r}, status={self.status!r}, ...)"
        lines, one = self._summary(best), not best.fun.ndim
        with np.printoptions(threshold=30, linewidth=80, precision=12):
            nfev = f"{best.nfev:,}" if one else str(best.nfev)
            lines |= {"fun": str(best.fun), "x": repr(jax.tree.map(_shown, best.x)), "nfev": nfev}
            if best.stderr is not None and one:
                lines |= {"x": display.as_text(best._parameters()), "dof": f"{best.dof:,}"}
            if best.minima is not None and one:
                listed = best.minima.hits > 0
                lines["minima"] = str(best.minima.fun[listed])
                lines["hits"] = str(best.minima.hits[listed])
            if np.any(best.violation != 0):
                lines["violation"] = str(best.violation)
        indented = (text.replace("\n", "\n" + " " * 11) for text in lines.values())
        return "\n".join(["Result", *map("{:>9}  {}".format, lines, indented)])

    def _repr_html_(self) -> str | None:
        """Notebooks show this. With None, they fall back on the text."""
        if (best := self._best_to_show()) is None or best.fun.ndim > 1:
            return None
        lines, tables = self._summary(best), []
        if best.fun.ndim:
            tables.append(display.answers("problem", best.x, best._outcome(), len(best.fun)))
        else:
            lines |= {"fun": f"{best.fun:.12g}", "nfev": f"{best.nfev:,}"}
            lines |= {"violation": f"{best.violation:.3g}"} if best.violation != 0 else {}
            lines |= {} if best.dof is None else {"dof": f"{best.dof:,}"}
            tables.append(best._parameters())
            if (minima := best.minima) is not None:
                fields: dict = {"fun": minima.fun, "hits": minima.hits}
                count = int(np.count_nonzero(minima.hits))
                tables.append(display.answers("minimum", minima.x, fields, count))
        return display.as_html([display.Table(["Result", ""], [*lines.items()], 0), *tables])

    def to_frame(self) -> "pd.DataFrame":
        """A pandas frame with a row for each problem and trial.

        It has a column for each number in x, by its name, and then `fun`, `nfev`, `status`,
        `success` and `violation`. A fit also has `stderr.NAME` for each.
        """
        if namespace(self) is not np:
            raise ValueError("to_frame needs numbers: call it outside jit, vmap and grad")
        names = {"all": ["trial"], "last": ["problem", "trial"], "none": ["problem"]}
        # Any further axes come from the user's `vmap`, and have no name.
        axes = [*[None] * self.fun.ndim, *names[self._best_among]][-max(self.fun.ndim, 1) :]
        more = {"success": np.asarray(self.success), "violation": np.asarray(self.violation)}
        return display.frame(self.x, self.stderr, self._outcome() | more, axes)

    def _outcome(self) -> dict[str, np.ndarray]:
        status = np.array([status.name for status in Status])[np.asarray(self.status)]
        return {"fun": np.asarray(self.fun), "nfev": np.asarray(self.nfev), "status": status}

    def _parameters(self) -> display.Table:
        return display.parameters(self.x, self.stderr, self.at_bound, self.identified)

    def _best_to_show(self) -> "Result | None":
        """The best trial in NumPy, or None if the leaves are tracers or stand-ins for arrays."""
        flat = replace(self, x=None, stderr=None, at_bound=None, identified=None, minima=None)
        leaves = [self.fun, self.status, *jax.tree.leaves(flat)]
        if namespace(self) is not np or not all(isinstance(a, Array | np.ndarray) for a in leaves):
            return None
        return jax.tree.map(_in_numpy, self).best

    def _summary(self, best: "Result") -> dict[str, str]:
        """How many problems and trials there are, and how they ended."""
        counts = np.bincount(np.ravel(self.status))
        tally = ", ".join(f"{n:,} {Status(i).name}" for i, n in enumerate(counts) if n)
        lines = {}
        if best.fun.ndim:
            lines["problems"] = f"{best.fun.size:,}"
        if self.fun.ndim > best.fun.ndim:
            whose = "each problem's best" if best.fun.ndim else "the best of them"
            lines["trials"] = f"{tally}; {whose} follows"
        elif best.fun.ndim:
            lines["status"] = tally
        if not best.fun.ndim:
            lines["status"] = f"{Status(int(best.status)).name}: {best.message}"
        return lines

    @property
    def message(self) -> str | list:
        """The status in words, for each trial."""
        return np.array([MESSAGES[status] for status in Status])[np.asarray(self.status)].tolist()

    @property
    def best(self) -> "Result":
        """The best trial by Deb's rules, as a `Result`. With `Each`, the best of each problem."""
        if self.fun.ndim == 0 or self._best_among == "none":
            return self
        xp = namespace(self)  # NumPy has nothing to compile.
        kept = self.fun.shape[:-1] if self._best_among == "last" else ()
        rivals = in_one_row(replace(self, minima=None), kept, self.fun.ndim)
        fun, violation = without_gradient((rivals.fun, rivals.violation))
        fun = self._sign * fun
        # Close violations can share a merit, and then the exact numbers decide.
        order = xp.lexsort((fun, violation, deb_merit(xp, fun, violation)))
        where = (*np.indices(kept), order[..., 0], ...)
        best = each_array(lambda array: array[where], rivals)
        best = replace(best, minima=self.minima and merged(self.minima, kept, self._sign))
        best = best if self._best_among == "all" else replace(best, _best_among="none")
        if xp is np and type(self.fun) is not np.ndarray:
            # Nothing may be rounded, and a host's result must stay off the GPU.
            devices = self.fun.devices() if isinstance(self.fun, Array) else ()
            home = next(iter(devices)) if len(devices) == 1 else jax.default_device.value
            with jax.enable_x64(isinstance(self.fun, Array)), jax.default_device(home):
                best = handed_over(best)
        elif xp is np:
            best = jax.tree.map(lambda a: a[()] if isinstance(a, np.ndarray) else a, best)
        return replace(best, _examine=self._examine)

    @property
    def converged(self) -> Array:
        """Whether x is a feasible, isolated minimum: a Newton step from it is tiny against the box.

        It is false wherever x has no derivative, so a loss can use it as a mask. No scaling of the
        objective or of x changes it. Reading it takes second derivatives, outside the budget, and
        must happen inside the `jit` or `vmap` that made the result.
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

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_examine": None}


_NOT_LEAVES = ("_sign", "_examine", "_best_among")
jax.tree_util.register_dataclass(
    Result,
    data_fields=[f.name for f in fields(Result) if f.name not in _NOT_LEAVES],
    meta_fields=["_sign", "_best_among"],
    drop_fields=["_examine"],
)


Answer = TypeVar("Answer", Result, FoundMinima)


class _Text(str):
    """Prints without quotes inside a container."""

    __repr__ = str.__str__


def _in_numpy(leaf: object) -> object:
    return np.asarray(leaf) if is_array(leaf) and not is_key(leaf) else leaf


def _shown(leaf: object) -> object:
    return _Text(leaf) if isinstance(leaf, np.ndarray | np.generic) else leaf


def presented(search: Search, result: Result) -> Result:
    """The result with its flat coordinates turned into the user's x."""
    layout = search.problem.space.layout
    minima = result.minima and _presented(layout, result.minima)
    return replace(_presented(layout, result), minima=minima)


def _presented(layout: Layout, result: Answer) -> Answer:
    result = replace(result, x=layout.unravel(result.x))
    if result.stderr is None:
        return result
    return replace(
        result,
        stderr=like_x(layout, result.stderr, 0, lambda real, imaginary: real + 1j * imaginary),
        at_bound=like_x(layout, result.at_bound, False, operator.or_),
        identified=like_x(layout, result.identified, True, operator.and_),
        covariance=with_constants(layout, result.covariance),
    )


def summarize(
    search: Search, per_problem: PerProblem, trials: int | None, record: Record, ended: bool = True
) -> Result:
    """A result whose x is still flat, from the records of all the trials along one axis."""
    problem, best, xp = search.problem, record.best, namespace(record)
    judged_by = PerProblem({}, target=per_problem.target, scale=per_problem.scale)
    search = search.given(jax.tree.map(lambda a: xp.repeat(a, trials or 1, 0), judged_by))
    status, success = status_of(xp, search, record, ended)
    values, counts = history.filled(xp, search, record)
    result = Result(
        x=best.x,
        fun=problem.sign * best.value,
        nfev=record.nfev,
        success=success,
        status=status,
        violation=best.violation,
        history=problem.sign * values,
        history_nfev=counts,
        _polished_norm=None if search.polish is None else record.gradient_norm,
        _sign=problem.sign,
        _best_among="all" if per_problem.problems is None else "last" if trials else "none",
        minima=record.minima and found_in(search.problem, in_order(record.minima), best.x),
    )
    axes = [size for size in (per_problem.problems, trials) if size is not None]
    return jax.tree.map(lambda array: array.reshape((*axes, *array.shape[1:])), result)
