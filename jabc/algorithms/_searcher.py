"""The interface through which a solve drives an algorithm, whoever wrote that algorithm.

`Algorithm` implements it for jabc's algorithms and their subclasses, and `Foreign` for any other
object with init, ask and tell. The names start with an underscore because users' colonies inherit
them.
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

    limits: int = 0  # the number of constraint limits whose excess will be in `Measured`
    integers: Array | None = None  # true for the coordinates that the objective sees rounded
    tol: Array | None = None
    choices: Array | None = None  # each coordinate's number of options; 0 unless a choice
    periods: Array | None = None  # 0 unless an angle
    groups: Array | None = None  # of coordinates that the objective sees sorted; see `Scale`


class Searcher(abc.ABC):
    """An algorithm as a solve sees it. The defaults suit one whose state is opaque."""

    # Raised when a release changes the search, so that stored runs and studies can tell.
    _REVISION: ClassVar[int] = 0
    _SAME_STATE_REVISIONS: ClassVar[tuple[int, ...]] = ()  # earlier revisions with this same state
    _DESCENDS: ClassVar[bool] = False  # whether it follows gradients, exact or estimated
    _FITS: ClassVar[bool] = False  # whether it is told a fit's linearizations, as its gradients
    # For a periodic parameter, how many extra periods the search box has on either side, so that
    # the search can cross the seam. A population should get none, since it would spread over the
    # repeated minima.
    _SPARE_TURNS: ClassVar[float] = 0

    @property
    def _as_given(self) -> PyTree:
        """The object that the user passed as the algorithm."""
        return self

    @property
    def _built_in(self) -> bool:
        """Whether jabc defines it, so that its name, settings and revision identify it."""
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

    def _mark_size(self, state: PyTree) -> int:
        """The length of a mark in its catalogue, for one that can list minima."""
        raise NotImplementedError

    def _wants_marks(self, state: PyTree) -> Array:
        """A mask of the rows that were asked for at which the user's key is needed."""
        raise NotImplementedError

    def _confirmed(self, state: PyTree, tol: Array, quiet: Array) -> Array | None:
        """Whether the best value can be trusted, after `quiet` evaluations with no gain over `tol`.

        None leaves that to the solve, which then waits until the search has stalled.
        """
        return None

    def _woken(self, state: PyTree) -> PyTree:
        """The state of a trial that had settled, and must now confirm its answer again."""
        return state

    def _aged(self, state: PyTree, amount: Array) -> PyTree:
        """The state with `amount` added to its stored values, for a noisy objective.

        Without this, a point that once drew a lucky value would never be replaced.
        """
        return state

    def _with_evals_left(self, state: PyTree, evals: int) -> PyTree:
        """The state with its schedules spread over a budget that has been extended."""
        return state

    def _vmap_axes(self, state: PyTree, box_per_problem: bool) -> PyTree:
        """For `vmap`: 0 for what differs from trial to trial, and None for what a block shares."""
        return 0


def is_user_defined(algorithm: object) -> bool:
    """Whether the algorithm's class was defined outside jabc."""
    return type(algorithm).__module__.partition(".")[0] != "jabc"
