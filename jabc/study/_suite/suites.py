"""The suites that a study can run: each CEC competition, or a set of the user's problems.

A suite holds the protocol: the functions and dimensions, the number of trials, the budget, and the
checkpoints at which errors are recorded. The rest of a study asks the suite for these, and so works
alike for every kind.
"""

import importlib
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np

import cec_jax
from cec_jax._function import YEARS
from jabc.study._suite.problem import Problem

Function = int | str  # a competition's number, or a user's name

USER_SUITE = "own"  # the name under which results on a user's problems are stored
DEFAULT = "cec2013"
EVALS_PER_DIM = 10_000
ZERO_ERROR = 1e-8


@dataclass(frozen=True)
class Suite:
    """A suite of the user's problems. Its protocol is the default, which competitions vary."""

    name: str = USER_SUITE
    title: str = "Own problems"
    trials: int = 25
    percents: tuple[int, ...] = (1, *range(10, 101, 10))  # of the budget, at each checkpoint
    functions: list[Function] = field(default_factory=list, compare=False)
    dims: tuple[int, ...] = ()
    default_dims: tuple[int, ...] = ()
    problems: Mapping[str, Problem] = field(default_factory=dict, compare=False)

    def has(self, function: Function, dim: int) -> bool:
        return self.problems[str(function)].dim == dim

    def problem(self, function: Function, dim: int) -> Problem:
        return self.problems[str(function)]

    def only(self, function: Function) -> "Suite":
        """Cut the suite down to one function, so that a worker is sent no other problem's data."""
        return _user_suite({str(function): self.problems[str(function)]})

    def describe(self, function: Function) -> str:
        """The function's descriptive name, such as "Sphere", if it has one."""
        return ""

    def cost(self, function: Function) -> int:
        """The rough relative cost of an evaluation. Only the order of the work depends on it."""
        return 1

    def budget(self, dim: int) -> int:
        return EVALS_PER_DIM * dim

    def checkpoints(self, dim: int, budget: int) -> list[int]:
        """The counts of evaluations at which a trial's error is recorded."""
        return [max(1, budget * percent // 100) for percent in self.percents]

    def solved(self, errors: np.ndarray) -> np.ndarray:
        """Tell which of the errors count as zero."""
        return errors < ZERO_ERROR


@dataclass(frozen=True)
class Competition(Suite):
    """A CEC competition, whose functions come from cec_jax."""

    year: int = 2013
    counts_row: ClassVar[bool] = False  # whether its files end with each trial's evaluations

    @classmethod
    def of(cls, year: int, trials: int, percents: tuple[int, ...] = Suite.percents) -> Self:
        """Make a year's competition, with the functions and dimensions that cec_jax has for it."""
        functions, dims = list[Function](YEARS[year].entries), YEARS[year].dims
        return cls(f"cec{year}", f"CEC {year}", trials, percents, functions, dims, (10,), year=year)

    def has(self, function: Function, dim: int) -> bool:
        return function in self.functions and dim in self.dims

    def problem(self, function: Function, dim: int) -> Problem:
        f = getattr(cec_jax, self.name)(function, dim)
        return Problem(f.error, f.bounds, optimum=0)

    def only(self, function: Function) -> Suite:
        return self

    def describe(self, function: Function) -> str:
        return YEARS[self.year].entries[int(function)].name

    def cost(self, function: Function) -> int:
        parts = YEARS[self.year].entries[int(function)].parts
        return sum(len(getattr(part, "parts", "1")) for part in parts)

    def bias(self, function: Function) -> float:
        return YEARS[self.year].bias(int(function))


@dataclass(frozen=True)
class _Cec2022(Competition):
    """CEC 2022, which has other budgets and checkpoints than the earlier years."""

    counts_row = True

    def budget(self, dim: int) -> int:
        return {10: 200_000, 20: 1_000_000}.get(dim, EVALS_PER_DIM * dim)

    def checkpoints(self, dim: int, budget: int) -> list[int]:
        # The 1e-6 keeps rounding error from pushing an exact integer down by one.
        return [max(1, math.floor(dim ** (k / 5 - 3) * budget + 1e-6)) for k in range(16)]

    def solved(self, errors: np.ndarray) -> np.ndarray:
        """The rules of 2022 record a solved trial as exactly 1e-8, so that counts as zero too."""
        return errors <= ZERO_ERROR


_FOURTEEN = (1, 2, 3, 5, *range(10, 101, 10))
COMPETITIONS = {
    "cec2013": Competition.of(2013, trials=51),
    "cec2014": Competition.of(2014, trials=51, percents=_FOURTEEN),
    "cec2017": Competition.of(2017, trials=51, percents=_FOURTEEN),
    "cec2022": _Cec2022.of(2022, trials=30),
}


def _user_suite(problems: dict[str, Problem]) -> Suite:
    dims = tuple(sorted({problem.dim for problem in problems.values()}))
    return Suite(functions=list(problems), dims=dims, default_dims=dims, problems=problems)


def spelled(name: str) -> str:
    """Normalise a suite's name, so that "CEC 2017", "CEC-17" and "2017" all give "cec2017"."""
    year = re.fullmatch(r"(?:cec)?[\s_'-]*(?:20)?(\d\d)(?:\.0)?", name.strip(), re.IGNORECASE)
    return f"cec20{year[1]}" if year else name.strip().lower()


def named(name: str) -> Suite:
    """The suite that stored results name. A user's suite comes back without its problems."""
    return COMPETITIONS.get(name) or Suite()


def label(function: Function) -> str:
    """A function's name for tables and messages, such as "F5"."""
    return function if isinstance(function, str) else f"F{function}"


def resolve(suite: object) -> Suite:
    """Make a suite from a competition's name, `module:name`, or a mapping of names to problems."""
    if isinstance(suite, str | int) and spelled(str(suite)) in COMPETITIONS:
        return COMPETITIONS[spelled(str(suite))]
    if isinstance(suite, str) and re.fullmatch(r"\w+(\.\w+)*:\w+", suite):
        module, name = suite.split(":")
        try:
            suite = getattr(importlib.import_module(module), name)
        except (ImportError, SyntaxError, AttributeError) as error:
            raise ValueError(f"cannot import the suite {suite} ({error})") from None
        suite = suite() if callable(suite) else suite
    if not isinstance(suite, Mapping) or not suite:
        raise ValueError(
            f"there is no suite {suite!r:.60}; choose from {', '.join(COMPETITIONS)}, or give a "
            "mapping of names to jabc.study.Problem, or module:name for one"
        )
    for name, problem in suite.items():
        if not (isinstance(name, str) and name.strip() and name.isprintable()):
            raise ValueError(f"a problem's name must be one line of printable text, not {name!r}")
        if not isinstance(problem, Problem):
            raise ValueError(
                f"{name!r} must be a jabc.study.Problem(fun, bounds), not {problem!r:.60}"
            )
    return _user_suite(dict(suite))
