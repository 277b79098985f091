"""A simulator's one record of its calls, from which a search takes the values that are known.

The record outlives a search, in memory or in a journal. So before a new search may use it, we check
that its calls were of the same function, and that this received the same inputs.
"""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import jax
import numpy as np

from jabc._common.grouping import listed
from jabc._common.types import PyTree
from jabc._fingerprint import fingerprint
from jabc._fingerprint.evidence import disagree
from jabc._fingerprint.fingerprint import Fingerprint
from jabc._jax.partition import Partition
from jabc._problem.host.call import Call, Point, digest, numbers_of, points_of
from jabc._problem.host.inputs import Inputs, with_code
from jabc._problem.host.journal import ROUNDING, Journal
from jabc._problem.host.journal_sheet import INPUTS
from jabc._space.choice_options import ChoiceOptions
from jabc._space.layout import Layout
from jabc._space.space import Space

_ROUNDED = 1e-3  # A value may differ by this share if its point has been rounded.
_CHECKED_ROW = 10  # Early rows are typical ones. The very first may be a special x0.
# Estimate the noise from five or more repeats, and allow ten times their largest difference.
_LEAST_REPEATS, _NOISE_MARGIN = 5, 10


@dataclass(frozen=True, eq=False)
class Calls:
    """Each field has an entry for every call."""

    x: PyTree
    fun: np.ndarray
    seconds: np.ndarray
    error: np.ndarray  # of text, which is empty unless the call failed

    def __len__(self) -> int:
        return len(self.fun)


class Visit(NamedTuple):
    """A search, as the cache knows it."""

    search: object  # the same object each time that it goes on
    space: Space
    fun: Callable
    args: tuple
    sign: int
    noisy: bool
    many: bool  # whether it has many problems


class CallCache:
    # Older pickles have neither of these attributes.
    _record = ""  # of the inputs that the usable calls received
    _inputs: Inputs | None = None  # as they were when the running search began or went on

    def __init__(self, journal: Journal | None) -> None:
        self.journal = journal
        self._calls: list[Call] = []
        self._first_usable = 0  # The calls before it were of another function.
        self._known: dict[object, deque[Call] | Call] = {}
        self._visit: Visit | None = None  # the latest
        self._is_open = False
        # It has one entry, for the function with its inputs when the latest search paused.
        self._fingerprints: list[Fingerprint] = []
        self._has_called = False  # since the search began or went on

    def __getstate__(self) -> dict[str, object]:
        visit = self._visit and self._visit._replace(search=None)
        return vars(self) | {"_visit": visit, "_known": {}, "_is_open": False, "_inputs": None}

    def table(self) -> Calls:
        layout = self._visit.space.layout if self._visit else None
        names, calls = layout.names if layout else [], list(self._calls)
        if self.journal and not self._is_open:
            names, calls, _ = self.journal.read(layout)
        points = [call.point for call in calls]
        with jax.enable_x64(True):
            x = layout.values(numbers_of(layout, points)) if layout else _columns(names, points)
        worst = math.inf * (self._visit.sign if self._visit else 1)
        return Calls(
            x,
            np.array([worst if c.failed else c.fun for c in calls], float),
            np.array([call.seconds for call in calls], float),
            np.array([call.error for call in calls], object),
        )

    def open(self, visit: Visit, value_at: Callable[[np.ndarray], float | None]) -> None:
        """Get ready for a search. `value_at` makes a real call, or gives None if that fails."""
        resumed = self._visit is not None and self._visit.search is visit.search
        if resumed and self._is_open:
            return
        if self._is_open:
            raise RuntimeError(
                "this Simulator is in a search that is still running: let that end, or make a "
                "Simulator for each search"
            )
        inputs = Inputs(visit.space.layout, visit.args)
        try:
            if self.journal:
                self._open_journal(self.journal, visit, inputs, resumed, value_at)
            else:
                self._open_memory(visit, inputs, resumed, value_at)
        except BaseException:
            self._release()
            raise
        self._visit, self._inputs, self._has_called, self._is_open = visit, inputs, False, True

    def close(self, search: object) -> None:
        if self._is_open and self._visit and self._visit.search is search:
            self._is_open = False
            try:
                with suppress(OSError):  # `add` has reported it, and `open` will try again.
                    self._flush()
                    self._note_changes_by_calls()
            finally:
                self._release()
            self._fingerprints = [_fingerprint(self._visit)]

    def recall(self, point: Point, problem: int) -> Call | None:
        """An earlier call at this point. Under noise, each is recalled only once."""
        found = self._known.get(_key(digest(point), problem))
        if isinstance(found, deque):
            found = found.popleft() if found else None
        return found if found and _is_near(found.point, point) else None

    def add(self, calls: Sequence[Call], problem: int) -> None:
        """Record these calls. They are kept for the journal even if it cannot take them now."""
        assert self._visit
        stamped = tuple(call._replace(stamp=digest(call.point)) for call in calls)
        if self.journal:
            self.journal.unwritten += stamped
        self._calls += stamped
        for call in stamped:
            if call.settled and not self._visit.noisy:
                self._known[_key(call.stamp, problem)] = call
        if self.journal:
            self._flush()
            if not self._has_called:  # A search that is killed never gets to `close`.
                self._has_called = True
                self._note_changes_by_calls()

    def _flush(self) -> None:
        if self.journal and self._visit:
            self.journal.flush(self._visit.space.layout, self._record)

    def _note_changes_by_calls(self) -> None:
        """Keep what the function's calls have changed in its inputs from counting as an edit."""
        assert self._visit
        assert self._inputs
        layout, old = self._visit.space.layout, self._record
        now = Inputs(layout, self._visit.args)
        # The next search in memory finds the inputs as they are now. A journal's may find them as
        # they were, in a new process, so there the parts that have changed must be left out.
        self._record = (self._inputs if self.journal else now).added_to(old, now)
        if self.journal and self._record != old:
            self.journal.tidy(layout, self._record)

    def _release(self) -> None:
        if self.journal:
            self.journal.unlock()

    def _open_journal(
        self, journal: Journal, visit: Visit, inputs: Inputs, resumed: bool, value_at: Callable
    ) -> None:
        journal.lock()
        layout, edited = visit.space.layout, journal.edited
        self._flush()
        if resumed and not edited and not inputs.changed_since(self._record):
            return
        _, calls, old = journal.read(layout)
        values = [call for call in calls if not math.isnan(call.fun)]
        if values and (changed := inputs.changed_since(old)):
            raise ValueError(
                f"{journal.path} belongs to another function: {listed(changed)} changed since its "
                "calls were made. Give this one a journal of its own, or if the values still hold, "
                f"delete the column whose heading begins with {INPUTS!r}"
            )
        unrecorded = not (old or inputs.empty)
        if (edited or self._has_changed(visit)) and (
            difference := _difference(calls, visit, value_at, at_best=unrecorded)
        ):
            raise ValueError(
                f"{journal.path} belongs to another function: {difference}. Give this one a "
                "journal of its own"
                + ("" if visit.noisy else ", or if it is random pass noisy=True")
            )
        record = with_code(old if values else "", fingerprint.of_code(visit.fun))
        # No value can show that a function has been mended, so after an edit its failures are void.
        retry = not any(call.stamp for call in values) or (bool(old) and record != old)
        record = inputs.added_to(record, inputs)
        journal.tidy(layout, record, retry)
        self._calls, self._record = [c.retried() for c in calls] if retry else calls, record
        self._known = {} if resumed and visit.noisy else _index(self._calls, visit)

    def _open_memory(self, visit: Visit, inputs: Inputs, resumed: bool, value_at: Callable) -> None:
        last, usable = self._visit, self._calls[self._first_usable :]
        if last and not self._record:  # It comes from an older pickle.
            then = Inputs(last.space.layout, last.args)
            self._record = then.added_to("", then)
        others = bool(inputs.changed_since(self._record))
        if resumed and not others:
            return
        if last and self._calls:
            _require_same_parameters(last.space.layout, visit.space.layout, self._calls)
            others = others or any(v.many or v.noisy for v in (visit, last))
            changed = not others and self._has_changed(visit)
            others = others or (changed and bool(_difference(usable, visit, value_at)))
            if changed or all(math.isnan(call.fun) for call in usable):
                self._calls[self._first_usable :] = map(Call.retried, usable)
        if others:
            self._first_usable, self._record = len(self._calls), ""
        self._record = inputs.added_to(self._record, inputs)
        self._known = _index(self._calls[self._first_usable :], visit)

    def _has_changed(self, visit: Visit) -> bool:
        """Whether the function, or anything that it reaches, differs from the last search's."""
        old = self._fingerprints
        return not old or fingerprint.compared(old[0], _fingerprint(visit)) != "same"


def _fingerprint(visit: Visit) -> Fingerprint:
    """With the inputs as roots, it also covers those of their methods that the function names."""
    kinds = visit.space.layout.kinds
    objects = [kind.combined() for kind in kinds if isinstance(kind, Partition)]
    objects += [
        option
        for kind in kinds
        if isinstance(kind, ChoiceOptions) and kind.table is None
        for option in kind.options
        if not isinstance(option, str)
    ]
    return fingerprint.of_code(visit.fun, visit.args, *objects)


def _key(stamp: str, problem: int) -> object:
    return (stamp, problem) if problem else stamp


def _index(calls: list[Call], visit: Visit) -> dict:
    calls = [call for call in calls if call.settled]
    if visit.noisy:
        queues = defaultdict[str, deque[Call]](deque)
        for call in calls:
            queues[call.stamp or digest(call.point)].append(call)
        return queues
    known = {call.stamp: call for call in reversed(calls)}
    # As a start, a point goes to the search's coordinates and back, which may change a last digit.
    inside, starts = _as_starts(calls, visit.space)
    for call, is_inside, start in zip(calls, inside, starts, strict=True):
        if is_inside and start != call.point:
            known.setdefault(digest(start), call._replace(point=start))
    return known | {digest(call.point): call for call in calls}


def _as_starts(calls: list[Call], space: Space) -> tuple[np.ndarray, list[Point]]:
    """Whether each call's point lies in the space, and what it would become as a search's x0."""
    x, inside = space.located(numbers_of(space.layout, [call.point for call in calls]))
    numbers = space.layout.numbers(np.where(inside[:, None], x, space.lower))
    return inside, points_of(space.layout, numbers)


def _difference(calls: list[Call], visit: Visit, value_at: Callable, at_best: bool = False) -> str:
    """How the function differs from the one that made these calls, by one real call.

    If their inputs are unknown, the call is made `at_best`, where a stale value does most harm.
    """
    made = [call for call in calls if call.stamp and not math.isnan(call.fun)]
    made = [call for call in made if math.isfinite(call.fun)] or made
    candidates = (call for call in made if _as_starts([call], visit.space)[0][0])
    if not (early := list(islice(candidates, _CHECKED_ROW))):
        return ""
    call, noise = early[-1], _noise(made) if visit.noisy else 0
    if at_best and not visit.noisy:
        # A value of 0 would hide a change of scale, and a rounded point would hide a small change.
        telling = (c for c in made if c.fun and c.stamp == digest(c.point))
        ranked = sorted(telling, key=lambda c: visit.sign * c.fun)
        call = next((c for c in ranked if _as_starts([c], visit.space)[0][0]), call)
    if noise is None or (value := value_at(numbers_of(visit.space.layout, [call.point]))) is None:
        return ""
    room = _NOISE_MARGIN * noise
    if call.stamp != digest(call.point):  # A spreadsheet has rounded the point.
        room += _ROUNDED * max(abs(call.fun), np.median([abs(other.fun) for other in early]))
    if not disagree(value, call.fun, math.ulp(1), room if math.isfinite(room) else 0):
        return ""
    return f"at {list(call.point)} it has {call.fun}, and a call now gives {value}"


def _noise(calls: list[Call]) -> float | None:
    """The widest gap between two values at one point, if enough points were repeated."""
    first: dict[str, Call] = {}
    gaps = [abs(c.fun - old.fun) for c in calls if (old := first.setdefault(c.stamp, c)) is not c]
    return max(gaps) if len(gaps) >= _LEAST_REPEATS else None


def _is_near(written: Point, asked: Point) -> bool:
    return written == asked or all(
        a == b if isinstance(a, str) or isinstance(b, str) else math.isclose(a, b, rel_tol=ROUNDING)
        for a, b in zip(written, asked, strict=True)
    )


def _require_same_parameters(old: Layout, new: Layout, calls: list[Call]) -> None:
    try:
        same = (
            old.names == new.names and not np.isnan(numbers_of(new, [c.point for c in calls])).any()
        )
    except (TypeError, ValueError):
        same = False
    if not same:
        raise ValueError(
            "this Simulator has evaluations of other parameters, or of options that are now "
            "missing: make a new one for this search"
        )


def _columns(names: list[str], points: list[Point]) -> PyTree:
    """A journal's points before a search has told their structure. `x0` takes them as they are."""
    if not points:
        return None
    columns = [
        np.array(column, object if any(isinstance(field, str) for field in column) else float)
        for column in zip(*points, strict=True)
    ]
    table, vector = dict(zip(names, columns, strict=True)), [f"x[{i}]" for i in range(len(names))]
    return np.stack([table[name] for name in vector], 1) if set(names) == set(vector) else table
