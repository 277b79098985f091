"""Calls of a host's functions. Each result is kept as it arrives, so an error loses none."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import groupby
from typing import NamedTuple

import numpy as np

from jabc._common.checks import warn
from jabc._common.types import PyTree, Workers
from jabc._jax.config import JaxConfig
from jabc._problem.constraints import Constraint, excess, gathered
from jabc._problem.evaluator import Data, scalar
from jabc._problem.host.call import Call, Point, one_line, points_of
from jabc._problem.host.call_cache import Visit
from jabc._problem.host.simulator import Simulator
from jabc._space.space import Space
from jabc._workers.mapper import Mapper, Outcome

COLUMNS = 3  # of a host's table: the value, the violation, and the norm of the limits' excess
_OBJECTIVE = 0  # its number among the functions; the constraints follow


class Functions(NamedTuple):
    """What a host calls, and how."""

    fun: Callable
    rules: list[Constraint]
    args: tuple
    space: Space
    batched: bool
    noisy: bool
    config: JaxConfig  # the user's, in which to call them


@dataclass(frozen=True, eq=False)
class Rows:
    """The points of one step, and what is known of them so far."""

    x: np.ndarray
    table: np.ndarray  # A row that is not done has the worst value.
    done: np.ndarray
    # For a row that is under way, what each of its functions has returned.
    outputs: defaultdict[int, dict[int, object]] = field(default_factory=lambda: defaultdict(dict))

    @classmethod
    def at(cls, x: np.ndarray) -> "Rows":
        return cls(x, np.full((len(x), COLUMNS), np.inf), np.zeros(len(x), bool))


class _Step(NamedTuple):
    """`Rows`, while they are being filled."""

    rows: Rows
    numbers: np.ndarray
    problems: Sequence[int]  # each row's
    data: Callable[[int], Data]  # of a problem
    cutoff: float
    points: list[Point]  # only for a simulator


class Caller:
    """Calls the functions, here or on workers. `close` ends its processes, and frees a journal."""

    def __init__(
        self,
        functions: Functions,
        workers: Workers | None = None,
        simulator: Simulator | None = None,
        visit: Visit | None = None,
    ) -> None:
        """With a `visit`, the `simulator` answers from its record, and adds to it."""
        fun, rules, args = functions[:3]
        calls = [(fun, args), *((c.function, args if c.args is None else c.args) for c in rules)]
        # A lambda travels by value, so a worker need not import jabc and JAX.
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
        self._functions, self._layout = functions, functions.space.layout
        self._rules = dict(enumerate(rules, _OBJECTIVE + 1))
        # A guard must hold before any other function may be called.
        self._guards = [i for i, rule in self._rules.items() if np.any(rule.keep_feasible)]
        self._visit, self._call_cache = (
            visit,
            simulator._call_cache if simulator and visit else None,
        )
        self._failures_left = simulator._max_failures if simulator else 0

    def __call__(self, x: np.ndarray, data: Data) -> np.ndarray:
        """The table for these rows."""
        rows = Rows.at(x)
        self.fill(rows, range(len(x)), [0] * len(x), lambda _: data)
        return rows.table

    def fill(
        self,
        rows: Rows,
        wanted: Sequence[int],
        problems: Sequence[int],
        data: Callable[[int], Data],
        cutoff: float = math.inf,
    ) -> None:
        """Evaluate the `wanted` rows that are not done. No call begins after the `cutoff`."""
        if time.monotonic() >= cutoff:
            return
        numbers = self._layout.numbers(rows.x)
        points = points_of(self._layout, numbers) if self._call_cache else []
        step = _Step(rows, numbers, problems, data, cutoff, points)
        with self._functions.config.applied():
            if self._call_cache and self._visit:
                self._call_cache.open(self._visit, self._checked_value)
            self._call(step, wanted, self._guards)
            # A point that comes twice in this step is known by the second pass.
            for _ in range(2 if self._call_cache else 1):
                needed = self._recalled(step, [row for row in wanted if not rows.done[row]])
                if self._functions.batched:
                    self._call_in_batches(step, needed)
                self._call(step, needed, [_OBJECTIVE, *self._rules])

    def close(self) -> None:
        try:
            self._map.close()
        finally:
            if self._call_cache and self._visit:
                self._call_cache.close(self._visit.search)

    def _recalled(self, step: _Step, rows: list[int]) -> list[int]:
        """Take the values that are known. Returns the rows, less the repeats of unknown points."""
        if self._call_cache is None:
            return rows
        kept, asked = [], set()
        for row in rows:
            place = step.points[row], step.problems[row]
            if _OBJECTIVE in step.rows.outputs[row]:
                pass
            elif (call := self._call_cache.recall(*place)) and call.error and math.isnan(call.fun):
                self._finish_failed(step.rows, row)
            elif call:
                self._take(step.rows, row, {_OBJECTIVE: call.fun})
            elif place in asked and not self._functions.noisy:
                continue
            asked.add(place)
            kept.append(row)
        return kept

    def _call(self, step: _Step, rows: Sequence[int], functions: list[int]) -> None:
        """For each row, one item with those of these functions that have yet to answer."""
        done, outputs = step.rows.done, step.rows.outputs
        lacking = [
            (row, missing)
            for row in (rows if functions else ())
            if not done[row] and (missing := [i for i in functions if i not in outputs[row]])
        ]

        def receive(index: int, outcome: Outcome) -> None:
            row, missing = lacking[index]
            try:
                returned = dict(zip(missing, outcome.result(), strict=True))
                if _OBJECTIVE in returned:
                    returned[_OBJECTIVE] = _value(returned[_OBJECTIVE])
            except (Exception, SystemExit) as error:
                return self._fail(step, [row], outcome.seconds, error)
            self._succeed(step, row, outcome.seconds, returned)

        items = [[self._item(step, row, i) for i in missing] for row, missing in lacking]
        self._map.run(items, receive, step.cutoff)

    def _call_in_batches(self, step: _Step, rows: list[int]) -> None:
        """A batch is for one problem, and a lone problem's is split among the workers."""
        rows = [r for r in rows if not step.rows.done[r] and _OBJECTIVE not in step.rows.outputs[r]]
        batches = [list(own) for _, own in groupby(rows, step.problems.__getitem__)]
        if len(batches) == 1:
            batches = [a.tolist() for a in np.array_split(rows, min(self._map.width, len(rows)))]

        def receive(index: int, outcome: Outcome) -> None:
            batch = batches[index]
            seconds = outcome.seconds / len(batch)
            try:
                values = _values(outcome.result()[0], len(batch))
            except (Exception, SystemExit) as error:
                return self._fail(step, batch, seconds, error)
            for row, value in zip(batch, values, strict=True):
                self._succeed(step, row, seconds, {_OBJECTIVE: value})

        items = [
            [(_OBJECTIVE, self._layout.values(step.numbers[b]), step.data(step.problems[b[0]]))]
            for b in batches
        ]
        self._map.run(items, receive, step.cutoff)

    def _item(self, step: _Step, row: int, function: int) -> tuple[int, PyTree, Data]:
        """A row in the form that this function takes, and with its data if that is wanted."""
        rule, numbers = self._rules.get(function), step.numbers[row].copy()
        x = (
            self._layout.one_array(numbers)
            if rule and rule.flat
            else self._layout.host_point(numbers)
        )
        return function, x, {} if rule and rule.args is not None else step.data(step.problems[row])

    def _succeed(self, step: _Step, row: int, seconds: float, returned: dict[int, PyTree]) -> None:
        try:
            if self._call_cache and _OBJECTIVE in returned:
                call = Call(step.points[row], returned[_OBJECTIVE], seconds)
                self._call_cache.add(call, step.problems[row])
        finally:  # A full disk must not cost the value too.
            self._take(step.rows, row, returned)

    def _fail(self, step: _Step, rows: list[int], seconds: float, error: BaseException) -> None:
        """Give these rows the worst value, or raise if there have been too many failures."""
        allowed = self._failures_left > 0
        self._failures_left -= allowed
        for row in rows:
            if allowed:
                self._finish_failed(step.rows, row)
            if self._call_cache:
                call = Call(step.points[row], math.nan, seconds, one_line(error), settled=allowed)
                self._call_cache.add(call, step.problems[row])
        if allowed:
            return
        numbers = step.numbers[rows]
        x = self._layout.values(numbers) if rows[1:] else self._layout.host_point(numbers[0])
        with suppress(AttributeError), np.printoptions(floatmode="unique"):
            # A frozen exception takes no note.
            where = (
                f", in problem {step.problems[rows[0]]}"
                if step.data(step.problems[rows[0]])
                else ""
            )
            error.add_note(f"The evaluation that failed was at x = {x!r}{where}.")
            if self._call_cache:
                error.add_note("To go on past failures, give the Simulator a higher max_failures.")
        raise error

    def _take(self, rows: Rows, row: int, returned: dict[int, PyTree]) -> None:
        """Add to a row's outputs, and fill in its line of the table once they suffice."""
        outputs = rows.outputs[row] = rows.outputs[row] | returned
        if len(outputs) <= len(self._rules) and not self._is_forbidden(outputs):
            return
        violation = norm = 0.0
        if limits := {i: outputs[i] for i in self._rules if i in outputs}:
            rules = [self._rules[i] for i in limits]
            parts = excess(np, *gathered(np, rules, list(limits.values())))
            violation, norm = float(parts.sum()), np.hypot.reduce(parts, initial=0)
        rows.table[row] = outputs.get(_OBJECTIVE, np.inf), violation, norm
        rows.done[row] = True

    def _finish_failed(self, rows: Rows, row: int) -> None:
        rows.table[row, 1:] = np.inf if self._rules else 0
        rows.done[row] = True

    def _is_forbidden(self, outputs: dict[int, object]) -> bool:
        guards = [(self._rules[i], outputs[i]) for i in self._guards if i in outputs]
        pairs = (rule.limits(np, returned, rule.keep_feasible) for rule, returned in guards)
        return any(excess(np, np.concatenate(pair), len(pair[1])).any() for pair in pairs)

    def _checked_value(self, numbers: np.ndarray) -> float | None:
        """The objective at one row, outside the record, to tell whether it is the same function."""
        numbers, batched = numbers.astype(self._functions.space.dtype), self._functions.batched
        x = self._layout.values(numbers) if batched else self._layout.host_point(numbers[0])
        try:
            ((returned,),) = self._map([[(_OBJECTIVE, x, {})]])
            return _values(returned, 1)[0] if batched else _value(returned)
        except Exception as error:
            doing = "the one call that checks whether the recorded values are this function's"
            if not self._failures_left:
                with suppress(AttributeError):
                    error.add_note(f"This was {doing}, at x = {x!r}.")
                raise
            warn(f"{doing} failed ({one_line(error)}), so they are taken on trust")
            return None


def _value(returned: object) -> float:
    return float(returned if isinstance(returned, float) else scalar(np, returned))


def _values(returned: object, count: int) -> list[float]:
    array = np.asarray(returned)
    if array.shape not in ((count,), (count, 1)) or array.dtype.kind not in "biuf":
        raise ValueError(
            f'with host="batch", the objective must return one real number for each of '
            f"the {count} rows that it is given, not {array.dtype}{array.shape}"
        )
    return array.ravel().astype(float).tolist()
