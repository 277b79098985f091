"""The user's options for reading a source, and the checks that depend on the suite.

Result files seldom say which suite they belong to, how its functions are numbered, or whether the
values still hold each function's bias. A wrong guess would compare unlike numbers, so tables and
competition files both go through the checks here.
"""

import re
import unicodedata
from dataclasses import dataclass, field, replace

import numpy as np

from jabc._common.checks import warn
from jabc._common.grouping import group
from jabc._files.csv_parsing import Numbers, fault
from jabc.study._importing.columns import Columns
from jabc.study._planning.cell import Cell
from jabc.study._planning.values import spans
from jabc.study._suite import suites
from jabc.study._suite.suites import COMPETITIONS, ZERO_ERROR

# From 2024 on, competitions use the 2017 suite, number it 1 to 29, and record 1,000 checkpoints.
RENUMBERED, _RENUMBERS, DENSE_CHECKPOINTS = "cec2024", "cec2017", 1000
_WITHDRAWN = ("cec2017", 2)
# Matches a function's name, as in F5, "F5: Rastrigin", cec2017_f5, and opfunu's F52017.
_FUNCTION = re.compile(
    r"(?:cec[\s_-]?(?P<before>\d{4})[\s_-]*)?(?:f|fn|fun|func|function)[\s_.#-]*"
    r"\{?(?P<number>\d+?)(?P<after>20[012]\d)?\}?(?:\(x\))?(?:\s*:.*|\s+\((?:[^\W\d]|[ '’-])+\))?",
    re.IGNORECASE,
)
_COLOUR = re.compile(r"\x1b\[[\d;]*m")  # colour codes in text copied from a terminal
_SPACES = str.maketrans("\u00a0\u2007\u2009\u202f", "    ", "\u200b\ufeff")


class Errors(Numbers):
    """Reads a file's numbers, and refuses a negative error unless values may be `signed`."""

    def error(self, text: str, line: int, signed: bool = False) -> float:
        value = self.real(text, line, "error")
        if value < -ZERO_ERROR and not signed:
            problem = (
                f"the error {text.strip()} is negative; if it holds the bias, give --subtract-bias"
            )
            raise fault(self.where, line, problem)
        return value


@dataclass(frozen=True)
class Reading:
    """The options of `load` that say how to read a source."""

    suite: str | None = None  # as the user or the file names it
    subtract_bias: bool = False
    columns: Columns = field(default_factory=Columns)

    def in_suite(self, suite: str | int | None) -> "Reading":
        """Copy these options with another suite, which may be spelled like "CEC 2017" or 2017."""
        name = None if suite is None else suites.spelled(str(suite))
        if name not in (None, *COMPETITIONS, RENUMBERED, suites.USER_SUITE):
            known = ", ".join([*COMPETITIONS, RENUMBERED])
            raise ValueError(
                f"there is no suite {suite!r}; choose from {known} or {suites.USER_SUITE}"
            )
        return replace(self, suite=name)

    def in_year(self, year: str) -> "Reading":
        """The options for a function whose name holds its year, as cec2017_f5 does.

        The year 2017 is not enough, because that suite's functions are numbered in two ways.
        """
        dated = self.in_suite(year)
        if dated.name == _RENUMBERS and self.suite is None:
            raise ValueError(
                "CEC 2017's functions are numbered 1 and 3 to 30 by its organisers, and 1 to 29 "
                f"by opfunu; say which with --suite {_RENUMBERS} or --suite {RENUMBERED}"
            )
        return self if self.suite and dated.name == self.name else dated

    @property
    def name(self) -> str:
        """The name of the suite under which the cells are stored."""
        return _RENUMBERS if self.suite == RENUMBERED else self.suite or suites.DEFAULT

    def number(self, function: int) -> int:
        """Convert a file's function number to ours. The 2024 numbering closes the gap at F2."""
        return function + (self.suite == RENUMBERED and function > 1)

    def why_missing(self, function: int, dim: int) -> str | None:
        """Say why the suite lacks this function or dimension, or return None if it has both."""
        suite = COMPETITIONS[self.name]
        remedy = "" if self.suite else "; give --suite if it is another"
        if self.number(function) not in suite.functions and (self.name, function) != _WITHDRAWN:
            last = len(suite.functions) if self.suite == RENUMBERED else suite.functions[-1]
            return f"{suite.title} has functions 1 to {last}, not {function}{remedy}"
        if dim not in suite.dims:
            return f"{suite.title} has dimensions {spans(suite.dims)}, not {dim}{remedy}"
        return None

    def settled(self, source: str, cells: list[Cell]) -> list[Cell]:
        """Finish a source's cells: drop the function that CEC 2017 withdrew, and check biases."""
        remarks = []
        if self.suite == RENUMBERED:
            # These files record a solved trial as 1e-8, which CEC 2017 would not count as zero.
            cells = [
                replace(c, errors=np.where(c.errors == ZERO_ERROR, 0, c.errors)) for c in cells
            ]
        if withdrawn := [c for c in cells if (c.suite, c.function) == _WITHDRAWN]:
            if self.suite == RENUMBERED:
                raise ValueError(
                    f"{source} has an F2 and itself names {_RENUMBERS}, which withdrew it: if it "
                    f"is numbered 1 to 29, write {RENUMBERED} there, and otherwise drop --suite"
                )
            if {cell.function for cell in cells} == set(range(1, 30)):
                raise ValueError(
                    f"{source} has functions 1 to 29, which could be CEC 2017 without its F30, or "
                    f"the 2024 numbering: give --suite {RENUMBERED} for that, or else remove F2"
                )
            cells = [cell for cell in cells if cell not in withdrawn]
            remarks.append(f"F2 in {source} is left out, since CEC 2017 withdrew it.")
        if not cells:
            raise ValueError(
                f"{source} has only F2, which CEC 2017 withdrew; if it is numbered as in 2024, "
                f"give --suite {RENUMBERED}"
            )
        by_algorithm = group(cells, lambda cell: cell.algorithm).values()
        return noted([c for some in by_algorithm for c in self._unbiased(source, some)], *remarks)

    def _unbiased(self, source: str, cells: list[Cell]) -> list[Cell]:
        """Subtract one algorithm's biases if asked, or warn if its values seem to hold them."""
        if cells[0].suite not in COMPETITIONS:
            return cells
        biases = np.array([COMPETITIONS[cell.suite].bias(cell.function) for cell in cells])
        # A paper's three digits may round a value to just under its bias.
        above = np.array([cell.errors.min() for cell in cells]) - biases
        possible = (above >= -5e-3 * abs(biases)).all()
        # Poor errors may exceed a few biases by chance, but seldom five, or one by very little.
        is_telling = len(set(biases)) >= 5 or (above < 0.05 * biases).any()
        who = f"{cells[0].algorithm!r} in {source}"
        if self.subtract_bias and possible:
            remark = f"The bias was subtracted from the values of {who}."
            cells = [replace(c, errors=c.errors - b) for c, b in zip(cells, biases, strict=True)]
        elif self.subtract_bias:
            if min(cell.errors.min() for cell in cells) < -ZERO_ERROR:
                raise ValueError(
                    f"{who} has values below both zero and the bias: is the suite right?"
                )
            remark = f"No bias was subtracted from {who}, since some of its values are below it."
        elif possible and (biases > 0).all() and is_telling:
            remark = (
                f"The values of {who} seem to hold the bias, since none is below it. If they do, "
                "give --subtract-bias (subtract_bias=True in Python)."
            )
            warn(remark)
        else:
            return cells
        return noted(cells, remark)


def assumed(source: str, suite: str, by_shape: bool) -> str:
    """Word the remark that a source names no suite, and say which was assumed."""
    how = "from the shape of its tables" if by_shape else "by default"
    title = COMPETITIONS[suite].title
    return f"{source} names no suite, so {title} was assumed {how}. If it is not, give --suite."


def named_function(text: str) -> tuple[int, str | None] | None:
    """Parse a name such as F5 into the function's number and any year, or return None."""
    match = _FUNCTION.fullmatch(text.strip())
    return (int(match["number"]), match["before"] or match["after"]) if match else None


def names_suite(text: str) -> bool:
    return bool(re.fullmatch(r"cec[\s_'-]*(20)?\d\d", text, re.IGNORECASE))


def normal(label: str) -> str:
    """Give one spelling to labels that look alike, of which Unicode has several."""
    return unicodedata.normalize("NFC", _COLOUR.sub("", label)).translate(_SPACES)


def noted(cells: list[Cell], *remarks: str) -> list[Cell]:
    """Copy the cells, with these remarks added to each."""
    return [replace(cell, remarks=(*cell.remarks, *remarks)) for cell in cells]
