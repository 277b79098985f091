"""The traced gradients that a polish descends. `step/polish.py` has the descent itself."""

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
from jabc._solve.gradients import kkt
from jabc._solve.gradients.modes import Mode


class Penalty(NamedTuple):
    """Σ weight/2·(how far limit + shift lies outside [low, high])²."""

    shifts: Array  # the multipliers over the weights
    weights: Array
    low: Array
    high: Array

    def beyond(self, limits: Array) -> Array:
        shifted = limits + self.shifts
        return shifted - jnp.clip(shifted, self.low, self.high)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Polish:
    gradient: Program  # of (x, problem, penalty): the outputs, their level and its gradient
    slopes: Program | None  # of (x, problem): every output's gradient, to size the penalty
    optimizer: Optimizer | None = field(metadata={"static": True})  # optax's, or None for L-BFGS

    @classmethod
    def of(cls, given: bool | Optimizer | None, problem: SearchProblem) -> "Polish | None":
        """From the `polish` argument."""
        if given is None or isinstance(given, bool | np.bool_):
            if not given:
                return None
            optimizer = None
        elif hasattr(given, "init") and hasattr(given, "update"):
            optimizer = given
        else:
            raise TypeError(f"polish must be True, False or an optax optimizer, not {given!r}")
        problem.require_gradients("polish", ": drop polish")
        problem, space = lax.stop_gradient(problem), problem.space
        x = jax.ShapeDtypeStruct((space.dim,), space.dtype)
        limits = jax.ShapeDtypeStruct((problem.signature.limits,), problem.signature.dtype)
        mode = Mode.of(partial(kkt.outputs, problem), x)
        sliding = problem.constrained and optimizer is None

        def level(x: Array, problem: SearchProblem, penalty: Penalty) -> tuple[Array, tuple]:
            value, limits = problem.objective(x)
            level = problem.sign * value
            if sliding:
                level += jnp.sum(penalty.weights * penalty.beyond(limits) ** 2) / 2
            return level, (value, limits, level)

        def outputs(x: Array, problem: SearchProblem) -> Array:
            return kkt.outputs(problem, x)

        penalty = Penalty._make([limits] * 4)
        gradient = Program.of(mode.jacobian(level, has_aux=True), x, problem, penalty)
        slopes = Program.of(mode.jacobian(outputs), x, problem) if sliding else None
        return cls(gradient, slopes, optimizer)
