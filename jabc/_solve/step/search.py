"""The data that a step works on: the `Search` that all trials share, and the state of one `Trial`.

Both are pytrees. The numbers of a search are leaves, and only what shapes the program is static, so
that a solve with a new budget, seed or target reuses the compiled program.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jabc._common.types import EitherArray, Namespace, PyTree
from jabc._jax.program import Program
from jabc._problem.problem import Point, SearchProblem
from jabc._solve.gradients.polish_programs import Polish
from jabc._solve.step import noise
from jabc._solve.step.division import Division
from jabc._solve.step.listing import Listing
from jabc._solve.step.per_problem import PerProblem
from jabc._solve.step.plateaus import Ground
from jabc.algorithms._catalogue import Catalogue
from jabc.algorithms._fitting.landings import Linearization
from jabc.algorithms._searcher import Searcher


class Record(NamedTuple):
    """What a trial has found, which is all that a result needs.

    An algorithm's state has a best point too, which guides its moves. The one here is for the user:
    it is the point that the objective saw, keeps its value and its violation apart, and stops
    changing once the trial has ended.
    """

    best: Point
    nfev: Array
    active: Array  # false once a stopping rule has ended the trial, and in a spare lane
    history: Array
    history_nfev: Array
    gradient_norm: Array  # as the polish measured it
    settled: Array | None = None  # with `tol`: whether the search has ended; a polish may follow
    linearization: Linearization | None = None  # at the best point of a fit by differences
    minima: Catalogue | None = None  # in the algorithm's coordinates

    @property
    def searching(self) -> Array:
        return self.active if self.settled is None else self.active & ~self.settled


class Gain(NamedTuple):
    """The merit and the evaluation count when a trial last improved by more than `tol`."""

    merit: Array
    nfev: Array


class Trial(NamedTuple):
    """Everything that one trial carries from step to step. Unused features leave None."""

    state: PyTree  # the algorithm's
    record: Record
    step: Array  # the same for all the trials of a block
    key: Array | None  # for a noisy objective
    finalists: noise.Finalists | None  # for a noisy objective
    gain: Gain | None = None  # with `tol`
    ground: Ground | None = None  # with `tol`

    @property
    def lent_state(self) -> PyTree:
        """The algorithm's state, with the record's catalogue if there is one."""
        minima = self.record.minima
        return self.state if minima is None else replace(self.state, catalogue=minima)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Search:
    """A checked problem, with the algorithm, the budget and the rules by which it is searched."""

    problem: SearchProblem
    algorithm: Searcher
    key: EitherArray
    starts: EitherArray  # (n, D)
    target: EitherArray  # -inf if there is none
    tol: Array | None
    max_evals: Array
    search_evals: Array  # max_evals less the polish's share
    checkpoints: Array
    polish: Polish | None
    gradient: Program | None  # for an algorithm that descends
    rows: int = field(metadata={"static": True})  # evaluations in a step
    # What a user-defined algorithm computes. It is here so that a change compiles a new program.
    behaviour: Hashable = field(metadata={"static": True})
    # Whether a last step is taken when only some of its rows fit in the budget.
    partial_step: bool = field(metadata={"static": True})
    debug_nans: bool = field(metadata={"static": True})
    division: Division = field(default=Division(), metadata={"static": True})
    listing: Listing | None = None  # with `minima`

    @property
    def steps(self) -> Array:
        """The number of steps that the search's budget allows."""
        full, spare = divmod(self.search_evals, self.rows)
        return full + (spare > 0) if self.partial_step else full

    @property
    def fits_by_differences(self) -> bool:
        """Whether a step's points are a stencil, whose residuals give a `Linearization`."""
        return self.algorithm._FITS and self.rows > 1

    def counts(self, trial: Trial) -> Array:
        """Whether the next step counts for this trial. One that has ended still steps along."""
        return trial.record.searching & (trial.step < self.steps)

    def next_rows(self, xp: Namespace, trial: Trial) -> Array | np.int32:
        """The evaluations in the next step, if it counts."""
        left = self.search_evals - trial.record.nfev
        return xp.clip(left, 0, self.rows) if self.partial_step else np.int32(self.rows)

    def wanted(self, xp: Namespace, trial: Trial) -> Array:
        """How many of the next step's rows to evaluate."""
        return xp.where(self.counts(trial), self.next_rows(xp, trial), 0)

    @property
    def checkpoint_steps(self) -> Array:
        """The step of each checkpoint, rounded down, but never to before the first step."""
        return (self.checkpoints // self.rows).clip(1, self.steps)

    def evals_left(self, step: Array | int) -> Array:
        """The evaluations that the algorithm itself will still be told of, from this step on."""
        if self.problem.noisy:
            return (noise.stages(self.steps).race - step) * (self.rows - 1)
        return self.search_evals - step * self.rows

    def given(self, per_problem: PerProblem) -> "Search":
        """The search of one problem among many, given that problem's row of `PerProblem`.

        Given many rows, it cannot be stepped, but it reads points with a leading axis of them.
        """
        problem = self.problem
        if per_problem.data:
            problem = replace(problem, objective=problem.objective.given(per_problem.data))
        if per_problem.box is not None:
            problem = replace(problem, space=problem.space.between(*per_problem.box))
        if (scale := per_problem.scale) is not None:
            objective, space = problem.objective.scaled(scale), problem.space.scaled(scale)
            problem = replace(problem, objective=objective, space=space)
        if per_problem.integers is not None:
            problem = replace(problem, integers=per_problem.integers)
        key = self.key if per_problem.key is None else per_problem.key
        starts = self.starts if per_problem.starts is None else per_problem.starts
        target = self.target if per_problem.target is None else per_problem.target
        listing = self.listing and self.listing.given(problem.objective.data, per_problem.scale)
        return replace(
            self, problem=problem, key=key, starts=starts, target=target, listing=listing
        )

    def without_objective(self) -> "Search":
        """The search for programs that evaluate nothing, which all objectives can then share."""
        problem, listing = (
            self.problem.without_objective(),
            self.listing and replace(self.listing, key=None),
        )
        return replace(self, problem=problem, polish=None, gradient=None, listing=listing)

    def lane_axes(self, trial: Trial, per_problem: PerProblem) -> PyTree:
        """A trial's axes for `vmap`: 0 where trials differ, and None where a block shares."""
        axes = jax.tree.map(lambda _: 0, trial)
        state = self.algorithm._vmap_axes(trial.state, box_per_problem=per_problem.box is not None)
        return axes._replace(step=None, state=state)
