"""Calls a plain Python objective and its constraints at the points of one step.

A call may be costly, so each result is stored as soon as it arrives, and an error or an interrupt
loses none. With a `Simulator`, points that its call cache knows are not evaluated again.
"""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

import jax
import numpy as np

from jabc._common.checks import warn
from jabc._common.types import PyTree, Workers
from jabc._jax.config import JaxConfig
from jabc._problem.constraints import Constraint, excess, gathered
from jabc._problem.evaluator import Data, scalar
from jabc._problem.host.call import Call, Point, one_line, points_of
from jabc._problem.host.call_cache import Visit
from jabc._problem.host.simulator import Simulator
from jabc._problem.residuals import MISSING, Misfit, Residuals, as_vector
from jabc._space.scale import Scale
from jabc._space.space import Space
from jabc._workers.mapper import Mapper, Outcome

# A table of results has a row for each point. Its columns are the objective's value, the total
# violation, and the norm of the amounts by which the limits are exceeded.
COLUMNS = 3
_OBJECTIVE = 0  # The functions are numbered from the objective, and the constraints follow it.


class Functions(NamedTuple):
    """The user's functions, and what is needed to call them."""

    fun: Callable
    constraints: Sequence[Constraint]
    args: tuple
    space: Space
    batched: bool
    noisy: bool
    config: JaxConfig  # The functions run under these JAX settings, which are the user's.
    fit: Residuals | None = None  # If `fun` gives residuals, this has the loss that sums them.


@dataclass(frozen=True, eq=False)
class Rows:
    """The points of one step, and what is known of them so far."""

    x: np.ndarray
    table: np.ndarray  # A row that is not done has the worst value.
    done: np.ndarray
    # Maps each row to what its functions have returned so far, by their numbers.
    outputs: defaultdict[int, dict[int, object]] = field(default_factory=lambda: defaultdict(dict))
    misfits: dict[int, Misfit] = field(default_factory=dict)  # of a fit's rows that have any

    @classmethod
    def at(cls, x: np.ndarray) -> "Rows":
        return cls(x, np.full((len(x), COLUMNS), np.inf), np.zeros(len(x), bool))


class _Step(NamedTuple):
    """What `Caller.fill` knows about the rows that it is filling."""

    rows: Rows
    numbers: np.ndarray  # These are the points in the user's units.
    problems: Sequence[int]  # Each row belongs to one problem.
    data: Callable[[int], Data]  # Gives a problem's data.
    cutoff: float
    points: list[Point]  # These are the call cache's keys, and are empty if there is no cache.


class Caller:
    """Evaluates rows in this process or on workers. `close` ends those and unlocks any journal."""

    def __init__(
        self, functions: Functions, workers: Workers | None = None, visit: Visit | None = None
    ) -> None:
        """A `Simulator` reads and extends its call cache only if `visit` describes a search."""
        fun, constraints, args = functions[:3]
        simulator = fun if isinstance(fun, Simulator) else None
        calls = [(simulator.fun if simulator else fun, args)]
        calls += [(c.function, args if c.args is None else c.args) for c in constraints]
        # A lambda travels by value, so a worker need not import jabc and JAX. It puts a problem's
        # data in the places of the args that `Each` marks.
        self._map = Mapper(
            lambda items: [
                calls[i][0](x, *map(data.get, range(len(calls[i][1])), calls[i][1]))
                for i, x, data in items
            ],
            workers,
            x64=functions.config.enable_x64,
            noisy=functions.noisy,
            timeout=simulator._timeout if simulator else None,
        )
        self._functions, self._layout, self._visit = functions, functions.space.layout, visit
        self._constraints = dict(enumerate(constraints, _OBJECTIVE + 1))
        # A guard is a constraint with `keep_feasible`. It must hold before the rest are called.
        self._guards = [i for i, c in self._constraints.items() if np.any(c.keep_feasible)]
        self._call_cache = simulator._call_cache if simulator and visit else None
        self._failures_left = simulator._max_failures if simulator else 0
        self._residual_count = 0  # until a call shows it
        self._direct = not (
            simulator or constraints or workers or functions.batched or functions.fit
        )

    def fill(
        self,
        rows: Rows,
        wanted: Sequence[int],
        problems: Sequence[int],
        data: Callable[[int], Data],
        cutoff: float = math.inf,
        scale: Scale | None = None,  # each row's, if the problems have their own
    ) -> None:
        """Evaluate the `wanted` rows that are not done. No call begins after the `cutoff`."""
        if time.monotonic() >= cutoff:
            return
        numbers = np.asarray((scale or self._layout).numbers(rows.x))
        points = points_of(self._layout, numbers) if self._call_cache else []
        step = _Step(rows, numbers, problems, data, cutoff, points)
        config = self._functions.config
        with nullcontext() if config == JaxConfig.current() else config.applied():
            if self._direct:
                return self._call_directly(step, wanted)
            if self._call_cache and self._visit:
                self._call_cache.open(self._visit, self._checked_value)
            self._call(step, wanted, self._guards)
            # If a point occurs twice in this step, the second pass finds it in the cache.
            for _ in range(2 if self._call_cache else 1):
                needed = self._recalled(step, [row for row in wanted if not rows.done[row]])
                if self._functions.batched:
                    self._call_in_batches(step, needed)
                self._call(step, needed, [_OBJECTIVE, *self._constraints])

    def close(self) -> None:
        try:
            self._map.close()
        finally:
            if self._call_cache and self._visit:
                self._call_cache.close(self._visit.search)

    def _call_directly(self, step: _Step, wanted: Sequence[int]) -> None:
        """Call a lone function in this process. Making tasks would cost more than a cheap call."""
        (fun, _, args, *_), (rows, numbers, problems, data_of, cutoff, _) = self._functions, step
        values, done, point = rows.table[:, 0], rows.done, self._layout.host_point
        numbers = numbers.copy()  # The user's function may change its x.
        rows.table[:, 1:] = 0
        for row in wanted:
            if time.monotonic() >= cutoff:
                return
            if not done[row]:
                x, data = point(numbers[row]), data_of(problems[row])
                given = map(data.get, range(len(args)), args) if data else args
                try:
                    values[row], done[row] = _value(fun(x, *given)), True
                except (Exception, SystemExit) as error:
                    return self._fail(step, [row], 0, error)

    def _recalled(self, step: _Step, rows: list[int]) -> list[int]:
        """Take what the call cache knows. Returns the rows, less the repeats of unknown points."""
        if self._call_cache is None:
            return rows
        kept, asked = [], set()
        for row in rows:
            place = step.points[row], step.problems[row]
            if _OBJECTIVE in step.rows.outputs[row]:
                pass
            elif (call := self._call_cache.recall(*place)) and call.failed:
                self._finish_failed(step.rows, row)
            elif (
                call and (known := call.residuals if self._functions.fit else call.fun) is not None
            ):
                self._take(step, row, {_OBJECTIVE: known})
            elif place in asked and not self._functions.noisy:
                continue
            asked.add(place)
            kept.append(row)
        return kept

    def _call(self, step: _Step, rows: Sequence[int], functions: list[int]) -> None:
        """At each of the rows, call those of the functions that have not yet answered there."""
        done, outputs = step.rows.done, step.rows.outputs
        tasks = [
            ([row], missing)
            for row in (rows if functions else ())
            if not done[row] and (missing := [i for i in functions if i not in outputs[row]])
        ]
        self._run(step, tasks, batched=False)

    def _call_in_batches(self, step: _Step, rows: list[int]) -> None:
        """Call the objective once for each problem, or for a single problem once on each worker."""
        rows = [r for r in rows if not step.rows.done[r] and _OBJECTIVE not in step.rows.outputs[r]]
        batches = [list(batch) for _, batch in groupby(rows, step.problems.__getitem__)]
        if len(batches) == 1:
            batches = [a.tolist() for a in np.array_split(rows, min(self._map.width, len(rows)))]
        self._run(step, [(batch, [_OBJECTIVE]) for batch in batches], batched=True)

    def _run(self, step: _Step, tasks: list[tuple[list[int], list[int]]], batched: bool) -> None:
        """Run tasks, each of which pairs some rows with the numbers of the functions to call."""

        def receive(index: int, outcome: Outcome) -> None:
            rows, functions = tasks[index]
            seconds = outcome.seconds / len(rows)
            try:
                returned = dict(zip(functions, outcome.result(), strict=True))
                if batched:
                    values = zip(rows, self._outputs(returned[_OBJECTIVE], len(rows)), strict=True)
                elif _OBJECTIVE in returned:
                    returned[_OBJECTIVE] = self._output(returned[_OBJECTIVE])
            except (Exception, SystemExit) as error:
                return self._fail(step, rows, seconds, error)
            outputs = {r: {_OBJECTIVE: v} for r, v in values} if batched else {rows[0]: returned}
            self._succeed(step, outputs, seconds)

        items = [[self._item(step, rows, i, batched) for i in numbers] for rows, numbers in tasks]
        self._map.run(items, receive, step.cutoff)

    def _item(self, step: _Step, rows: list[int], function: int, batched: bool) -> tuple:
        """The function's number, its x, and the problem's data if it takes the objective's args."""
        # The numbers are copied, so the user's function may change its x.
        c, layout = self._constraints.get(function), self._layout
        if batched:
            x = layout.values(step.numbers[rows])
        else:
            numbers = step.numbers[rows[0]].copy()
            x = layout.one_array(numbers) if c and c.flat else layout.host_point(numbers)
        return function, x, {} if c and c.args is not None else step.data(step.problems[rows[0]])

    def _x(self, numbers: np.ndarray, batched: bool) -> PyTree:
        """Rows of numbers in the structure of the bounds: all of them, or else the first."""
        return self._layout.values(numbers) if batched else self._layout.host_point(numbers[0])

    def _succeed(self, step: _Step, outputs: dict[int, dict[int, PyTree]], seconds: float) -> None:
        """Keep what one call has returned for each of its rows, which are all of one problem."""
        try:
            if self._call_cache:
                values = {row: out[_OBJECTIVE] for row, out in outputs.items() if _OBJECTIVE in out}
                calls = [
                    self._record(step.points[row], out, seconds) for row, out in values.items()
                ]
                if calls:
                    self._call_cache.add(calls, step.problems[next(iter(values))])
        finally:  # The search keeps the values even if the journal's disk is full.
            for row, returned in outputs.items():
                self._take(step, row, returned)

    def _fail(self, step: _Step, rows: list[int], seconds: float, error: BaseException) -> None:
        """Give these rows the worst value, or raise if there have been too many failures."""
        allowed = self._failures_left > 0
        self._failures_left -= allowed
        for row in rows if allowed else ():
            self._finish_failed(step.rows, row)
        if self._call_cache:
            text = one_line(error)
            calls = [Call(step.points[row], math.nan, seconds, text, allowed) for row in rows]
            self._call_cache.add(calls, step.problems[rows[0]])
        if allowed:
            return
        x, problem = self._x(step.numbers[rows], len(rows) > 1), step.problems[rows[0]]
        # A frozen exception refuses a note with an AttributeError.
        with suppress(AttributeError), np.printoptions(floatmode="unique"):
            where = f", in problem {problem}" if step.data(problem).keys() - {MISSING} else ""
            error.add_note(f"The evaluation that failed was at x = {x!r}{where}.")
            if self._call_cache:
                error.add_note("To go on past failures, give the Simulator a higher max_failures.")
        raise error

    def _output(self, returned: object) -> PyTree:
        """Check what the objective returned for one point: a number, or a fit's residuals."""
        if self._functions.fit is None:
            return _value(returned)
        residuals = as_vector(np, returned)
        if (count := self._residual_count or len(residuals)) != len(residuals):
            raise ValueError(
                f"the function returned {len(residuals)} residuals, and before that {count}: "
                "return the same number at every point, with NaN for any that is missing"
            )
        self._residual_count = count
        return residuals

    def _outputs(self, returned: PyTree, count: int) -> list:
        """`_output` for each row of a batch."""
        if self._functions.fit is None:
            return _values(returned, count)
        arrays = [np.asanyarray(leaf) for leaf in jax.tree.leaves(returned)]
        if wrong := [array.shape for array in arrays if array.shape[:1] != (count,)]:
            raise ValueError(
                f'with host="batch", every array of residuals must have an axis of the {count} '
                f"rows first, not shape {wrong[0]}"
            )
        return [self._output([array[i] for array in arrays]) for i in range(count)]

    def _record(self, point: Point, output: PyTree, seconds: float) -> Call:
        if (fit := self._functions.fit) is None:
            return Call(point, output, seconds)
        # This leaves out the loss, so that the calls serve a fit with another loss too.
        with np.errstate(all="ignore"):
            total = (np.nansum if fit.nan_policy == "omit" else np.sum)(output**2)
        return Call(point, float(total), seconds, residuals=output)

    def _take(self, step: _Step, row: int, returned: dict[int, PyTree]) -> None:
        """Add to a row's outputs, and fill in its line of the table once they suffice."""
        rows, outputs = step.rows, step.rows.outputs[row]
        outputs |= returned
        if len(outputs) <= len(self._constraints) and not self._is_forbidden(outputs):
            return
        violation = norm = 0.0
        if self._constraints:
            limits = {i: _unmasked(outputs[i]) for i in self._constraints if i in outputs}
            constraints = [self._constraints[i] for i in limits]
            parts = excess(np, *gathered(np, constraints, list(limits.values())))
            violation, norm = float(parts.sum()), np.hypot.reduce(parts, initial=0)
        value = outputs.get(_OBJECTIVE, np.inf)
        if (fit := self._functions.fit) and _OBJECTIVE in outputs:
            with np.errstate(all="ignore"):
                missing = step.data(step.problems[row]).get(MISSING)
                value, rows.misfits[row] = fit._summed(np, value, missing)
        rows.table[row] = value, violation, norm
        rows.done[row] = True

    def _finish_failed(self, rows: Rows, row: int) -> None:
        rows.table[row, 1:] = np.inf if self._constraints else 0
        rows.done[row] = True

    def _is_forbidden(self, outputs: dict[int, object]) -> bool:
        """Whether a guard is violated, so that the other functions must not be called."""
        answered = (i for i in self._guards if i in outputs)
        guards = [(self._constraints[i], _unmasked(outputs[i])) for i in answered]
        pairs = (guard.limits(np, returned, guard.keep_feasible) for guard, returned in guards)
        return any(excess(np, np.concatenate(pair), len(pair[1])).any() for pair in pairs)

    def _checked_value(self, numbers: np.ndarray) -> float | None:
        """Make one unrecorded call, by which the call cache tells whether the function changed."""
        batched = self._functions.batched
        x = self._x(numbers.astype(self._functions.space.dtype), batched)
        try:
            ((returned,),) = self._map([[(_OBJECTIVE, x, {})]])
            output = self._outputs(returned, 1)[0] if batched else self._output(returned)
            return self._record((), output, 0).fun
        except Exception as error:
            doing = "the one call that checks whether the recorded values are this function's"
            if not self._failures_left:
                with suppress(AttributeError):
                    error.add_note(f"This was {doing}, at x = {x!r}.")
                raise
            warn(f"{doing} failed ({one_line(error)}), so they are taken on trust")
            return None


def _unmasked(returned: object) -> object:
    """NaN in place of what is masked, such as a sum over no data, which NumPy would read as 0."""
    masked = isinstance(returned, np.ma.MaskedArray)
    return np.ma.filled(np.ma.asarray(returned, float), np.nan) if masked else returned


def _value(returned: object) -> float:
    return float(returned if isinstance(returned, float) else scalar(np, _unmasked(returned)))


def _values(returned: object, count: int) -> list[float]:
    """Check what the objective returned for a batch of `count` rows, and give a float for each."""
    array = np.asarray(_unmasked(returned))
    if array.shape not in ((count,), (count, 1)) or array.dtype.kind not in "biuf":
        raise ValueError(
            f'with host="batch", the objective must return one real number for each of '
            f"the {count} rows that it is given, not {array.dtype}{array.shape}"
        )
    return array.ravel().astype(float).tolist()
