"""Deciding what each column of a table holds.

A column is a key, such as the function or the trial, or it holds results, or it is skipped.
`headings` says what each heading means by itself. This module weighs the headings against each
other, against the first row, and against what the user has said.
"""

import re
from itertools import zip_longest
from typing import NamedTuple

from jabc._common.grouping import group
from jabc._files.csv_parsing import Row, is_number, position_among
from jabc.study._importing.headings import KEYS, SKIP, Meaning, meaning, statistic_in, with_dim
from jabc.study._importing.reading import Reading, named_function, names_suite
from jabc.study._suite.suites import USER_SUITE

LONGEST_NAME = 200
_STATED = 9  # the strength of a role that the user has given
_CELL_KEYS = ("algorithm", "function", "dim", "suite")


class Header(NamedTuple):
    """A table's headings, with the role that each column was given."""

    line: int
    names: list[str]
    keys: dict[str, int]  # the column of each key, such as "function"
    numbers: dict[int, Meaning]  # the meaning of each column of results
    doubt: str = ""  # the error to raise, if the table can be read in two ways

    @property
    def long(self) -> bool:
        """Whether each row has one trial's error."""
        return [(m.role, m.gives) for m in self.numbers.values()] == [("error", {})]


def read_header(rows: list[Row], reading: Reading, named: bool) -> Header | None:
    """Read the first of these rows as a header. Return None if it cannot head a table of results.

    If the file is `named` like a competition's, its name gives the function, so no column need do
    so.
    """
    if any(len(name) > LONGEST_NAME or is_number(name) for name in rows[0].fields):
        return None
    line, names, body = _names(rows)
    roles = _Roles(names, _meanings(names, body, reading), body)
    numbers = {i: roles.meanings[i] for i in roles.choose_numbers()}
    header = Header(line, names, roles.keys, numbers, next(iter(roles.doubts), ""))
    if named:  # Without an error column and keys, it is a competition's matrix with labels.
        return header if header.long and header.keys else None
    known = {*header.keys, *reading.columns.constants}.union(*(m.gives for m in roles.meanings))
    return header if "function" in known else None


class _Roles:
    """Gives each role to a column, and keeps as `doubts` the choices that could go another way."""

    def __init__(self, names: list[str], meanings: list[Meaning], body: list[Row]) -> None:
        self.names, self.meanings, self.body = names, meanings, body
        self.doubts: list[str] = []
        self.keys = {key: i for key in KEYS for i in self._take(key)}
        places = [self.keys[key] for key in _CELL_KEYS if key in self.keys]
        cells = {tuple(map(row.field, places)) for row in body}
        self.one_row_for_each_cell = len(cells) == len(body)

    def choose_numbers(self) -> list[int]:
        """Choose the columns that hold the results."""
        error, mean = self._rivals("error"), self._rivals("mean")
        claims = (self.meanings[i] for i in error + mean)
        stated = next((m.role for m in claims if m.strength == _STATED), None)
        # These columns are headed only with a function, a trial or a dimension.
        across = [i for i in self._rivals("numbers") if self.meanings[i].gives]
        if not stated and (len(across) > 1 or (across and not error)):
            return across
        trial = self.names[self.keys["trial"]].lower() if "trial" in self.keys else ""
        means = mean and stated != "error" and (stated or not error or self.one_row_for_each_cell)
        if self.one_row_for_each_cell and (means or trial in ("runs", "trials")):
            self.keys.pop("trial", None)  # That column only says how many trials there were.
        if means:
            return self._take_means(rivals=[] if stated else error)
        if error or "algorithm" in self.keys:
            return self._take("error")
        # The headings name algorithms, as "jSO" and "jSO mean" do.
        roles = {i: m.role for i, m in enumerate(self.meanings) if "algorithm" in m.gives}
        statistics = [i for i, role in roles.items() if role in ("mean", "std")]
        return statistics or [i for i, role in roles.items() if role in ("error", "numbers")]

    def _take_means(self, rivals: list[int]) -> list[int]:
        """Take the columns of means and deviations. `rivals` are any columns of errors."""
        numbers = self._take("mean") + self._take("std")
        name = self.names[numbers[0]]
        if rivals and not self.meanings[rivals[-1]].is_least:
            self.doubts.append(_either("error", self.names[rivals[-1]], "mean", name))
        if "trial" in self.keys:
            problem = f"there are several trials for each function, and {name!r} is a mean"
            self.doubts.append(f"{problem}; name their errors with --columns error=NAME")
        return numbers

    def _rivals(self, role: str) -> list[int]:
        """The columns with the strongest claim to this role, of those that name no algorithm."""
        claims = {i: m for i, m in enumerate(self.meanings) if "algorithm" not in m.gives}
        most = max((m.strength for m in claims.values() if m.role == role), default=0)
        return [i for i, m in claims.items() if (m.role, m.strength) == (role, most)]

    def _take(self, role: str) -> list[int]:
        """Choose a role's column, or one for each dimension that the headings give.

        If another column has an equal claim and other contents, a doubt is recorded.
        """
        by_dim = group(self._rivals(role), lambda i: self.meanings[i].gives.get("dim")).values()
        for first, other in ((first, other) for first, *others in by_dim for other in others):
            name, other_name = self.names[first], self.names[other]
            if name and name.lower() == other_name.lower():
                self.doubts.append(f"two columns are named {role}; keep one")
            elif any(row.field(first) != row.field(other) for row in self.body):
                self.doubts.append(_either(role, name, role, other_name))
        return [first for first, *_ in by_dim]


def _names(rows: list[Row]) -> tuple[int, list[str], list[Row]]:
    """Return the header's last line number, its headings, and the rows below it."""
    names = [field.strip() for field in rows[0].fields]
    below = rows[1].fields if rows[1:] else []
    if any(re.match(r"[-+−]?\d", f) for f in below) or "mean" not in map(statistic_in, below[1:]):
        return rows[0].line, names, rows[1:]
    # The header has two rows, with each algorithm's name above its "mean" and "std".
    joined, over = [], ""
    for name, under in zip_longest(names, map(str.strip, below), fillvalue=""):
        over = name or over
        joined.append(f"{over} {under}" if statistic_in(under) else name or under)
    return rows[1].line, joined, rows[2:]


def _meanings(names: list[str], body: list[Row], reading: Reading) -> list[Meaning]:
    """Give each column a meaning.

    The heading decides first. Where it is unclear, the field in the first row decides. The roles
    that the user has given override both.
    """
    meanings = list(map(with_dim, names))
    dims = {m.gives.get("dim") for m in meanings} - {None}
    told = any(m.role == "dim" for m in meanings) or {"error", "mean"} & reading.columns.roles
    for i, m in enumerate(meanings):
        # A name such as "DE-2D" stays whole, unless other headings show that it holds a dimension.
        if told or (len(dims) == 1 and m.role == "numbers" and "algorithm" in m.gives):
            meanings[i] = meaning(names[i])
    body = [row for row in body if len(row.fields) > 1] or body
    across = any("function" in m.gives for m in meanings)
    for i, (old, field) in enumerate(zip(meanings, body[0].fields if body else [], strict=False)):
        field, heading = field.strip(), names[i].lower()
        unclear = (old == SKIP and not heading) or old.gives == {"algorithm": names[i]}
        if names_suite(field) or (heading == "year" and names_suite(f"cec{field}")):
            if old.role != "algorithm":
                meanings[i] = Meaning("suite", 2 * (old.role == "suite"))
        elif old.role == "function":
            # A column of the functions' numbers is preferred to one of names such as "Sphere".
            numbered = is_number(field) or named_function(field)
            meanings[i] = Meaning("function", old.strength + 4 * bool(numbered))
        elif (unclear or old == SKIP) and not across and _is_numbering(i, names, body, reading):
            meanings[i] = Meaning("function", 3)
        elif unclear and i < 3 and statistic_in(field):
            if across or any(m.role == "function" for m in meanings):
                meanings[i] = Meaning("statistic")
        elif unclear and across and i == 0 and re.search("[a-df-z]", field, re.IGNORECASE):
            meanings[i] = Meaning("trial" if "trial" in meaning(field).gives else "algorithm")
    for role, heading in reading.columns.stated:
        if (place := position_among(names, heading)) is not None:
            meanings[place] = Meaning(role, _STATED)
        elif heading == "row":
            meanings = [SKIP if m.role == role else m for m in meanings]
    return meanings


def _is_numbering(place: int, names: list[str], body: list[Row], reading: Reading) -> bool:
    """Whether a column without a telling heading holds the numbers of the suite's functions.

    Bare numbers count only beside the functions' names, one for each. A user's own functions are
    known by those names.
    """
    field = body[0].field(place).strip()
    named = next((i for i, name in enumerate(names) if meaning(name).role == "function"), None)
    if named is None or reading.name == USER_SUITE or USER_SUITE in body[0].fields:
        return named is None and bool(named_function(field))
    numbers, labels = ({row.field(i) for row in body} - {""} for i in (place, named))
    bare = field.isdecimal() and names[place].lower() in ("", "#", "id")
    return bool(named_function(field)) or (bare and len(numbers) <= len(labels))


def _either(role: str, name: str, other_role: str, other: str) -> str:
    """Word a doubt between two columns, with the options that would settle it."""
    problem = f"{name!r} could be the {role}, or {other!r} the {other_role}"
    return f"{problem}; say which with --columns {role}={name} or --columns {other_role}={other}"
