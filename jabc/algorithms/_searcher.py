"""What a solve asks of an algorithm, so that none of its steps needs to know whose it is.

`Algorithm` answers for jabc's algorithms and their subclasses, and `Foreign` for any other object
with init, ask and tell. The names start with an underscore because users' colonies inherit them.
"""

import abc
from typing import ClassVar, NamedTuple, Self

from jax import Array

from jabc._common.types import PyTree
from jabc._space.bounds import Box
from jabc._space.orderings import Permutation

# With constraints: each candidate's value, and its excess over each limit.
Measured = tuple[Array, Array]


class Briefing(NamedTuple):
    """What a solve knows of its problem, beyond the box that `init` is given."""

    limits: int = 0  # how many will be `measured`
    integers: Array | None = None  # true for the coordinates that the objective sees rounded
    tol: Array | None = None
    choices: Array | None = None  # each coordinate's number of options; 0 unless it is a choice's


class Searcher(abc.ABC):
    """The defaults suit an algorithm whose state a solve cannot look into."""

    # Raised when a release changes the search, so that stored runs and studies can tell.
    _REVISION: ClassVar[int] = 0
    _SAME_STATE_REVISIONS: ClassVar[tuple[int, ...]] = ()  # earlier ones whose state it can use
    _DESCENDS: ClassVar[bool] = False  # whether it follows gradients, exact or estimated
    # How many more turns of an angle it sees on either side. A population should see none, since
    # it would spread over their equal minima.
    _SPARE_TURNS: ClassVar[float] = 0

    @property
    def _as_given(self) -> PyTree:
        """The object that the user passed as the algorithm."""
        return self

    @property
    def _built_in(self) -> bool:
        """Whether its name, its settings and its revision say all about what it does."""
        return not is_user_defined(self._as_given)

    def _size(self, dim: int) -> int:
        """The evaluations that the first population takes, and so the least budget."""
        return 1

    def _planned_for(self, max_evals: int) -> Self:
        """The algorithm, ready for a search of this length."""
        return self

    @abc.abstractmethod
    def _init_in_solve(
        self, key: Array, bounds: Box | Permutation, evals: Array, starts: Array, briefing: Briefing
    ) -> PyTree:
        """`init`, with all that a solve knows. `starts` has a row for each start, perhaps none."""

    @abc.abstractmethod
    def ask(self, state: PyTree) -> tuple[PyTree, PyTree]: ...

    @abc.abstractmethod
    def _tell_in_solve(
        self, state: PyTree, merits: Array, measured: Measured | None, gradients: Array | None
    ) -> PyTree:
        """`tell`, with all that a solve has measured at the candidates."""

    def _confirmed(self, state: PyTree, tol: Array, quiet: Array) -> Array | None:
        """Whether the best value can be trusted, after `quiet` evaluations with no gain over `tol`.

        None leaves that to the solve, which then waits until the search has stalled.
        """
        return None

    def _woken(self, state: PyTree) -> PyTree:
        """The state of a trial that had settled, and must now confirm its answer again."""
        return state

    def _aged(self, state: PyTree, amount: Array) -> PyTree:
        """The state with its remembered values made worse, so that a lucky draw wears off."""
        return state

    def _with_evals_left(self, state: PyTree, evals: int) -> PyTree:
        """The state with its schedules spread over a budget that has been extended."""
        return state

    def _lane_axes(self, state: PyTree, box_per_problem: bool) -> PyTree:
        """For `vmap`: 0 for what differs from trial to trial, and None for what a block shares."""
        return 0


def is_user_defined(algorithm: object) -> bool:
    return type(algorithm).__module__.partition(".")[0] != "jabc"
