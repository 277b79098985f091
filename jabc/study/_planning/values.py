"""Parses a study's numbers and selections, which may come from flags, a study file or Python."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from decimal import Decimal
from itertools import groupby
from typing import Any

from jabc._common import checks

# A word processor turns a hyphen into one of the other dashes.
_RANGE = re.compile(r"[fd]?(\d+)(?:[-–—−][fd]?(\d+))?", re.IGNORECASE)


def as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def whole_number(name: str, value: object, least: int) -> int:
    """Check a count, which may be given as text on a command line or in a file."""
    # "100.000" is a hundred to some people and a hundred thousand to others.
    if isinstance(value, str) and not re.fullmatch(r"\s*\d+\.\d{3}\s*", value):
        with suppress(ArithmeticError):
            if (number := Decimal(value)) == number.to_integral_value():
                value = int(min(number, Decimal(2**63)))
    return checks.count(name, value, least, bits=63)


def choose(name: str, value: Any, valid: Sequence[Any], owner: str) -> list[int]:
    """The members of `valid` named by a number, by text such as "1-5,9", or by a list of those."""
    listed = spans(valid)
    text = re.sub(r"\s*([-–—−])\s*", r"\1", ",".join(map(str, as_list(value))))
    chosen: set[int] = set()
    for part in re.findall(r"[^,;\s]+", text):
        if not (match := _RANGE.fullmatch(part.removesuffix(".0"))):
            raise ValueError(f"{name}: {part!r} is not a number or a range; choose from {listed}")
        first, last = int(match[1]), int(match[2] or match[1])
        for end in (first, last):
            if end not in valid:
                raise ValueError(f"{name}: {owner} has no {end}; choose from {listed}")
        if first > last:
            raise ValueError(f"{name}: the range {part} runs backwards; write {last}-{first}")
        chosen.update(number for number in valid if first <= number <= last)
    if not chosen:
        raise ValueError(f"{name}: none are given; choose from {listed}")
    return sorted(chosen)


def choose_names(name: str, value: Any, valid: Sequence[Any]) -> list[str]:
    """The members of `valid` that are named, in a list or between commas."""
    entries = [[entry] if entry in valid else str(entry).split(",") for entry in as_list(value)]
    chosen = [part if part in valid else part.strip() for entry in entries for part in entry]
    for part in chosen:
        if part not in valid:
            raise ValueError(f"{name}: there is no {part!r}; choose from {', '.join(valid)}")
    return [known for known in valid if known in chosen]


def spans(numbers: Sequence[int]) -> str:
    """Write sorted numbers with their runs as ranges, as in "1, 3-30"."""
    runs = [list(run) for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])]
    return ", ".join(f"{run[0][1]}" + f"-{run[-1][1]}" * (len(run) > 1) for run in runs)
