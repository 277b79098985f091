"""Under `jax.debug_nans`, the objective's first NaN is an error, and no longer the worst value.

The search itself runs with that check off, since it uses NaN on purpose. So the NaN ends its trial
and stays in the record as the best value. A `Run` raises when it finds one there. Under `jit` the
result holds the NaN, and JAX reports it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._jax.vmap_control import choose
from jabc._solve.step.per_problem import PerProblem
from jabc._solve.step.search import Record, Search


def caught(record: Record, x: Array, values: Array, counted: Array) -> Record:
    """The record, ended at the first of these points whose value is NaN, if there is one."""
    first = jnp.argmax(jnp.isnan(values))
    culprit = record.best._replace(x=x[first], value=values[first])
    ended = record._replace(best=culprit, active=jnp.bool(False))
    return choose(counted & jnp.isnan(values[first]), ended, record)


def report(search: Search, per_problem: PerProblem, problems: np.ndarray, record: Record) -> None:
    """Raise if a block's record holds a NaN. `problems` has the problem of each lane.

    A traced objective is called again at that point, so that JAX can name the operation at fault.
    """
    nans = np.isnan(record.best.value).ravel()
    if not nans.any():
        return
    number = problems[nans.argmax()]
    problem = search.given(per_problem.take(number)).problem
    x = np.asarray(record.best.x).reshape(len(nans), -1)[nans.argmax()]
    where = f"the objective gave NaN at x = {problem.space.layout.unravel(x)}"
    where += f" in problem {number}" if per_problem.problems else ""
    try:
        if not problem.inexact:
            with jax.debug_nans(True):
                problem.objective(jnp.asarray(x))
    except FloatingPointError as error:
        raise FloatingPointError(f"{where}: {error}") from error
    raise FloatingPointError(f"{where}, and jax.debug_nans is on")
