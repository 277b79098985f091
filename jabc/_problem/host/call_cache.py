"""A simulator's one record of its calls, from which a search takes the values that are known.

The record outlives a search, in memory or in a journal. So before a new search may use it, we check
that its calls were of the same function.
"""

import math
from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import jax
import numpy as np

from jabc._common.types import PyTree
from jabc._fingerprint import fingerprint
from jabc._fingerprint.evidence import disagree
from jabc._fingerprint.fingerprint import Fingerprint
from jabc._problem.host.call import Call, Point, digest, numbers_of, points_of
from jabc._problem.host.journal import ROUNDING, Journal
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
    def __init__(self, journal: Journal | None) -> None:
        self.journal = journal
        self._calls: list[Call] = []
        self._first_usable = 0  # The calls before it were of another function.
        self._known: dict[object, deque[Call] | Call] = {}
        self._visit: Visit | None = None  # the latest
        self._is_open = False
        # Of the function with its args, and of the args alone, when the latest search paused.
        self._fingerprints: list[Fingerprint] = []

    def __getstate__(self) -> dict[str, object]:
        visit = self._visit and self._visit._replace(search=None)
        return vars(self) | {"_visit": visit, "_known": {}, "_is_open": False}

    def table(self) -> Calls:
        layout = self._visit.space.layout if self._visit else None
        names, calls = layout.names if layout else [], list(self._calls)
        if self.journal and not self._is_open:
            names, calls = self.journal.read(layout)
        points = [call.point for call in calls]
        with jax.enable_x64(True):
            x = layout.values(numbers_of(layout, points)) if layout else _columns(names, points)
        worst = math.inf * (self._visit.sign if self._visit else 1)
        return Calls(
            x,
            np.array([worst if c.error and math.isnan(c.fun) else c.fun for c in calls], float),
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
        try:
            if self.journal:
                self._open_journal(self.journal, visit, resumed, value_at)
            elif not resumed:
                self._open_memory(visit, value_at)
        except BaseException:
            self._release()
            raise
        self._visit, self._is_open = visit, True

    def close(self, search: object) -> None:
        if self._is_open and self._visit and self._visit.search is search:
            self._is_open = False
            self._release()
            self._fingerprints = _fingerprints(self._visit)

    def recall(self, point: Point, problem: int) -> Call | None:
        """An earlier call at this point. Under noise, each is recalled only once."""
        found = self._known.get(_key(digest(point), problem))
        if isinstance(found, deque):
            found = found.popleft() if found else None
        return found if found and _is_near(found.point, point) else None

    def add(self, call: Call, problem: int) -> None:
        assert self._visit
        call = call._replace(stamp=digest(call.point))
        self._calls.append(call)
        if call.settled and not self._visit.noisy:
            self._known[_key(call.stamp, problem)] = call
        if self.journal:
            self.journal.append(call, self._visit.space.layout)

    def _release(self) -> None:
        if self.journal:
            self.journal.unlock()

    def _open_journal(
        self, journal: Journal, visit: Visit, resumed: bool, value_at: Callable
    ) -> None:
        journal.lock()
        if resumed and not journal.edited:
            return
        layout, edited = visit.space.layout, journal.edited
        _, calls = journal.read(layout)
        changed = edited or self._changes(visit)[0]
        if changed and (difference := _difference(calls, visit, value_at)):
            raise ValueError(
                f"{journal.path} belongs to another function: {difference}. Give this one a "
                "journal of its own"
                + ("" if visit.noisy else ", or if it is random pass noisy=True")
            )
        journal.tidy(layout)
        self._calls = calls
        self._known = {} if resumed and visit.noisy else _index(calls, visit)

    def _open_memory(self, visit: Visit, value_at: Callable) -> None:
        if self._visit and self._calls:
            _require_same_parameters(self._visit.space.layout, visit.space.layout, self._calls)
            code, args = self._changes(visit)
            usable = self._calls[self._first_usable :]
            others = args or any(v.many or v.noisy for v in (visit, self._visit))
            if others or (code and _difference(usable, visit, value_at)):
                self._first_usable = len(self._calls)
        self._known = _index(self._calls[self._first_usable :], visit)

    def _changes(self, visit: Visit) -> list[bool]:
        """Whether the function or its args, and whether the args, differ from the last search's."""
        pairs = zip(self._fingerprints, _fingerprints(visit), strict=False)
        return [fingerprint.compared(*pair) != "same" for pair in pairs] or [True, True]


def _fingerprints(visit: Visit) -> list[Fingerprint]:
    return [fingerprint.of_code(visit.fun, visit.args), fingerprint.of_code(visit.args)]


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


def _difference(calls: list[Call], visit: Visit, value_at: Callable) -> str:
    """How the function differs from the one that made these calls, by one real call."""
    made = [call for call in calls if call.stamp and call.settled and math.isfinite(call.fun)]
    candidates = (call for call in made if _as_starts([call], visit.space)[0][0])
    if not (early := list(islice(candidates, _CHECKED_ROW))):
        return ""
    call, noise = early[-1], _noise(made) if visit.noisy else 0
    if noise is None or (value := value_at(numbers_of(visit.space.layout, [call.point]))) is None:
        return ""
    room = _NOISE_MARGIN * noise
    if call.stamp != digest(call.point):  # A spreadsheet has rounded the point.
        room += _ROUNDED * max(abs(call.fun), np.median([abs(other.fun) for other in early]))
    if not disagree(value, call.fun, math.ulp(1), room):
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
    if names == [f"x[{i}]" for i in range(len(names))]:
        return np.stack(columns, 1)
    return dict(zip(names, columns, strict=True))
