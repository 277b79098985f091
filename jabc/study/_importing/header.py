"""Deciding what each column of a table holds.

A column is a key, such as the function or the trial, or it holds results, or it is skipped.
`headings` says what each heading means by itself. This module weighs the headings against each
other, against the first row, and against what the user has said.
"""

import re
from itertools import zip_longest
from typing import NamedTuple

from jabc._files.csv_parsing import Row, is_number, position_among
from jabc.study._importing.headings import KEYS, SKIP, TRIAL, Meaning, meaning, statistic_in
from jabc.study._importing.reading import Reading, named_function, names_suite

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
        return [(m.role, m.gives) for m in self.numbers.values()] == [("error", None)]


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
    known = {*header.keys, *reading.columns.constants}
    return header if "function" in known or roles.giving("function") else None


class _Roles:
    """Gives each role to a column, and keeps as `doubts` the choices that could go another way."""

    def __init__(self, names: list[str], meanings: list[Meaning], body: list[Row]) -> None:
        self.names, self.meanings, self.body = names, meanings, body
        self.doubts: list[str] = []
        self.keys = {key: i for key in KEYS for i in self._take(key)}
        places = [self.keys[key] for key in _CELL_KEYS if key in self.keys]
        cells = {tuple(_field(row, i) for i in places) for row in body}
        self.one_row_for_each_cell = len(cells) == len(body)

    def giving(self, key: str) -> list[int]:
        """The columns whose headings give this key, as "F1" gives a function."""
        return [i for i, m in enumerate(self.meanings) if m.gives and m.gives[0] == key]

    def choose_numbers(self) -> list[int]:
        """Choose the columns that hold the results."""
        error, mean = self._strongest("error"), self._strongest("mean")
        stated = next((m.role for m in (error, mean) if m and m.strength == _STATED), None)
        across = self.giving("function") + self.giving("trial")
        if not stated and (len(across) > 1 or (across and not error)):
            return across
        if mean and stated != "error" and (stated or not error or self.one_row_for_each_cell):
            return self._take_means(rival=None if stated else error)
        if error:
            return self._take_errors()
        return [] if "algorithm" in self.keys else self._algorithms_side_by_side()

    def _take_means(self, rival: Meaning | None) -> list[int]:
        """Take the columns of means and deviations. `rival` is any column of errors."""
        numbers = self._take("mean") + self._take("std")
        name = self.names[numbers[0]]
        if rival and not rival.is_least:
            rival_name = self.names[self.meanings.index(rival)]
            self.doubts.append(_either("error", rival_name, "mean", name))
        if self.one_row_for_each_cell:
            self.keys.pop("trial", None)  # That column only says how many trials there were.
        elif "trial" in self.keys:
            self.doubts.append(
                f"there are several trials for each function, and {name!r} is a mean; "
                "say which column has their errors with --columns error=NAME"
            )
        return numbers

    def _take_errors(self) -> list[int]:
        trial = self.names[self.keys["trial"]].lower() if "trial" in self.keys else ""
        if self.one_row_for_each_cell and trial in ("runs", "trials"):
            del self.keys["trial"]  # That column only says how many trials there were.
        return self._take("error")

    def _algorithms_side_by_side(self) -> list[int]:
        """The columns of a table whose headings name algorithms, as "jSO mean" does."""
        roles = {i: self.meanings[i].role for i in self.giving("algorithm")}
        statistics = [i for i, role in roles.items() if role in ("mean", "std")]
        return statistics or [i for i, role in roles.items() if role in ("error", "numbers")]

    def _rivals(self, role: str) -> list[int]:
        """The columns with the strongest claim to this role."""
        claims = {
            i: m.strength for i, m in enumerate(self.meanings) if m.role == role and not m.gives
        }
        most = max(claims.values(), default=0)
        return [i for i, strength in claims.items() if strength == most]

    def _strongest(self, role: str) -> Meaning | None:
        rivals = self._rivals(role)
        return self.meanings[rivals[-1]] if rivals else None

    def _take(self, role: str) -> list[int]:
        """Choose the column for a role, as a list that is empty if no column claims it.

        If another column has an equal claim and other contents, a doubt is recorded.
        """
        rivals = self._rivals(role)
        for other in rivals[1:]:
            name, other_name = self.names[rivals[0]], self.names[other]
            if name.lower() == other_name.lower():
                self.doubts.append(f"two columns are named {role}; keep one")
            elif any(_field(row, rivals[0]) != _field(row, other) for row in self.body):
                self.doubts.append(_either(role, name, role, other_name))
        return rivals[:1]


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
    meanings = list(map(meaning, names))
    first = [field.strip() for field in body[0].fields] if body else []
    roles = {m.role for m in meanings}
    across = any(m.gives and m.gives[0] == "function" for m in meanings)
    for i, (old, field) in enumerate(zip(meanings, first, strict=False)):
        unclear = (old == SKIP and not names[i]) or (
            old.role == "numbers" and old.gives == ("algorithm", names[i])
        )
        if names_suite(field) or (names[i].lower() == "year" and names_suite(f"cec{field}")):
            meanings[i] = (
                Meaning("suite", 2 * (old.role == "suite")) if old.role != "algorithm" else old
            )
        elif old.role == "function":
            # Prefer a column of the functions' numbers to one that has names such as "Sphere".
            meanings[i] = old._replace(
                strength=old.strength + 3 * bool(is_number(field) or named_function(field))
            )
        elif not unclear or i > 1:
            continue
        elif "function" not in roles and not across and named_function(field):
            meanings[i] = Meaning("function")
            roles.add("function")
        elif statistic_in(field) and ("function" in roles or across):
            meanings[i] = Meaning("statistic")
        elif across and i == 0 and re.search("[a-df-z]", field, re.IGNORECASE):
            meanings[i] = Meaning("trial" if TRIAL.fullmatch(field) else "algorithm")
    for role, heading in reading.columns.stated:
        if (place := position_among(names, heading)) is not None:
            meanings[place] = Meaning(role, _STATED)
        elif heading == "row":
            meanings = [SKIP if m.role == role else m for m in meanings]
    return meanings


def _field(row: Row, place: int) -> str | None:
    return row.fields[place] if place < len(row.fields) else None


def _either(role: str, name: str, other_role: str, other_name: str) -> str:
    """Word a doubt between two columns, with the options that would settle it."""
    return (
        f"{name!r} could be the {role}, or {other_name!r} the {other_role}; say which with "
        f"--columns {role}={name} or --columns {other_role}={other_name}"
    )
