"""A checked search, which all its trials share, and what each trial has of its own."""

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
from jabc._solve.step.per_problem import PerProblem
from jabc.algorithms._searcher import Searcher


class Record(NamedTuple):
    """What a trial has found, which is all that a result needs.

    An algorithm's state has a best point too, for its own moves. This one is the user's: it is
    decoded, keeps its value and violation apart, and stops changing once the trial has ended.
    """

    best: Point
    nfev: Array
    active: Array  # false once a stopping rule has ended the trial, and in a spare lane
    history: Array
    history_nfev: Array
    gradient_norm: Array  # as the polish measured it
    settled: Array | None = None  # with `tol`: whether its search has ended, but for any polish

    @property
    def searching(self) -> Array:
        return self.active if self.settled is None else self.active & ~self.settled


class Gain(NamedTuple):
    """A trial's latest gain of more than `tol`."""

    merit: Array
    nfev: Array


class Trial(NamedTuple):
    state: PyTree  # the algorithm's
    record: Record
    step: Array  # the same for all the trials of a block
    key: Array | None  # for a noisy objective
    finalists: noise.Finalists | None  # likewise
    gain: Gain | None = None  # with `tol`


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Search:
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
    behaviour: Hashable = field(
        metadata={"static": True}
    )  # of a user's algorithm; see `outline.py`
    # Whether a last step is taken when only some of its rows fit in the budget.
    partial_step: bool = field(metadata={"static": True})
    debug_nans: bool = field(metadata={"static": True})

    @property
    def steps(self) -> Array:
        full, spare = divmod(self.search_evals, self.rows)
        return full + (spare > 0) if self.partial_step else full

    def counts(self, trial: Trial) -> Array:
        """Whether the next step counts for this trial."""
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
        """Each is rounded down to a whole step of the search, but never below the first."""
        return (self.checkpoints // self.rows).clip(1, self.steps)

    def evals_left(self, step: Array | int) -> Array:
        """The evaluations that the algorithm itself will still be told of, from this step on."""
        if self.problem.noisy:
            return (noise.stages(self.steps).race - step) * (self.rows - 1)
        return self.search_evals - step * self.rows

    def given(self, per_problem: PerProblem) -> "Search":
        """The search of one problem among many."""
        problem = self.problem
        if per_problem.data:
            problem = replace(problem, objective=problem.objective.given(per_problem.data))
        if per_problem.box is not None:
            space = problem.space.between(*per_problem.box)
            problem = replace(problem, space=space)
        starts = self.starts if per_problem.starts is None else per_problem.starts
        target = self.target if per_problem.target is None else per_problem.target
        return replace(self, problem=problem, starts=starts, target=target)

    def without_objective(self) -> "Search":
        """For the programs that evaluate nothing, which then serve every objective alike."""
        return replace(self, problem=self.problem.without_objective(), polish=None, gradient=None)

    def lane_axes(self, trial: Trial, per_problem: PerProblem) -> PyTree:
        """For `vmap`: 0 for what each trial has of its own, and None for what its block shares."""
        axes = jax.tree.map(lambda _: 0, trial)
        state = self.algorithm._vmap_axes(trial.state, box_per_problem=per_problem.box is not None)
        return axes._replace(step=None, state=state)
