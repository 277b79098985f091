"""The traced gradients that a polish descends. `step/polish.py` has the descent itself.

They are traced before the search begins, so that an objective without a derivative is refused
before any of the budget is spent.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jabc._common.types import Optimizer
from jabc._jax.program import Program
from jabc._problem.problem import SearchProblem
from jabc._solve.gradients import kkt, linearization
from jabc._solve.gradients.modes import Mode


class Penalty(NamedTuple):
    """The augmented Lagrangian's penalty: Σ weight/2·(limit + shift, beyond [low, high])²."""

    shifts: Array  # the multipliers over the weights
    weights: Array
    low: Array
    high: Array

    def beyond(self, limits: Array) -> Array:
        """How far each shifted limit lies outside its range."""
        shifted = limits + self.shifts
        return shifted - jnp.clip(shifted, self.low, self.high)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Polish:
    """What a polish needs of the problem. Its *level* is the signed value plus any penalty."""

    gradient: Program  # (x, problem, penalty) -> the level's gradient, (value, limits, level)
    slopes: Program | None  # (x, problem) -> the gradients of the value and of the limits
    optimizer: Optimizer | None = field(metadata={"static": True})  # optax's, or None for ours
    linearization: Program | None = None  # of a fit, which descends by Levenberg and Marquardt

    @classmethod
    def of(cls, given: bool | Optimizer | None, problem: SearchProblem) -> "Polish | None":
        """The polish that the `polish` argument asks for, or None."""
        if given is None or isinstance(given, bool | np.bool_):
            if not given:
                return None
        elif not (hasattr(given, "init") and hasattr(given, "update")):
            raise TypeError(f"polish must be True, False or an optax optimizer, not {given!r}")
        optimizer = None if isinstance(given, bool | np.bool_) else given
        problem.require_gradients("polish", ": drop polish")
        problem, space = lax.stop_gradient(problem), problem.space
        x = jax.ShapeDtypeStruct((space.dim,), space.dtype)
        limits = jax.ShapeDtypeStruct((problem.signature.limits,), problem.signature.dtype)
        mode = Mode.cheaper(partial(kkt.outputs, problem), x)
        penalized = problem.constrained and optimizer is None

        def level(x: Array, problem: SearchProblem, penalty: Penalty) -> tuple[Array, tuple]:
            value, limits = problem.objective(x)
            level = problem.sign * value
            if penalized:
                level += jnp.sum(penalty.weights * penalty.beyond(limits) ** 2) / 2
            return level, (value, limits, level)

        penalty = Penalty._make([limits] * 4)
        gradient = Program.of(mode.jacobian(level, has_aux=True), x, problem, penalty)
        outputs = mode.jacobian(lambda x, problem: kkt.outputs(problem, x))
        slopes = Program.of(outputs, x, problem) if penalized else None
        fits = problem.objective.absolute_sigma is not None and optimizer is None and not penalized
        return cls(gradient, slopes, optimizer, linearization.program_of(problem) if fits else None)
