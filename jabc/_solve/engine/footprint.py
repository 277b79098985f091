"""What one trial costs in memory and in time, as far as its traces tell.

This is known before anything is compiled, so it makes the first plan. XLA's report on the compiled
programs then has the last word on memory.
"""

from typing import NamedTuple

from jabc._jax import jaxprs
from jabc._jax.jaxprs import Cost
from jabc._jax.machine import LIVE_COPIES, nbytes
from jabc._solve.engine.templates import template_of
from jabc._solve.step.per_problem import PerProblem
from jabc._solve.step.search import Search

# An algorithm's step takes about this many operations for each byte of its state and its points.
_OPERATIONS_PER_BYTE = 2


class Footprint(NamedTuple):
    """Sizes are in bytes."""

    state: int
    candidates: int
    temporary: int  # the largest array of a step, with the objective's values but no gradients
    record: int
    data: int  # what `Each` gives its problem
    points: int  # in a step
    evaluation: Cost  # of one point of a step, with its gradient if the algorithm descends
    polishing: Cost  # of one gradient in the polish

    @classmethod
    def of(cls, search: Search, per_problem: PerProblem) -> "Footprint":
        template, plain = template_of(search.without_objective()), search.problem.objective.cost
        candidates, asking = template.asking
        polish = search.polish
        return cls(
            state=nbytes(template.trial),
            candidates=nbytes(candidates),
            temporary=max(asking.largest_bytes, plain.largest_bytes * search.rows),
            record=nbytes(template.trial.record),
            data=nbytes(per_problem) // (per_problem.problems or 1),
            points=search.rows,
            evaluation=jaxprs.cost(search.gradient.code.jaxpr) if search.gradient else plain,
            polishing=jaxprs.cost(polish.gradient.code.jaxpr) if polish else Cost(),
        )

    @property
    def algorithm_bytes(self) -> int:
        """What a step needs even if it evaluates one point at a time."""
        return LIVE_COPIES * (self.state + self.candidates)

    @property
    def likely_bytes(self) -> int:
        """A guess at all that a step needs. A tile takes a second copy of the data."""
        evaluating = max(self.points * self.evaluation.largest_bytes, self.polishing.largest_bytes)
        return 2 * (self.algorithm_bytes + max(self.temporary, evaluating) + self.data)

    @property
    def most_bytes(self) -> int:
        """What a step would need if XLA freed none of the objective's arrays."""
        evaluating = max(self.points * self.evaluation.total_bytes, self.polishing.total_bytes)
        return self.likely_bytes + evaluating

    @property
    def arithmetic(self) -> float:
        """About how many numbers a step computes."""
        moving = _OPERATIONS_PER_BYTE * (self.state + self.candidates)
        return moving + self.points * self.evaluation.arithmetic
