"""Under `jax.debug_nans`, the objective's first NaN is an error, and no longer the worst value.

It ends its trial and stays in the record. So a result under `jit` holds it, and JAX reports that.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._jax.vmap_control import choose
from jabc._solve.step.per_problem import PerProblem
from jabc._solve.step.search import Record, Search


def caught(record: Record, x: Array, values: Array, counted: Array) -> Record:
    """The record with the first of these rows whose value is NaN, if any is."""
    first = jnp.argmax(jnp.isnan(values))
    culprit = record.best._replace(x=x[first], value=values[first])
    ended = record._replace(best=culprit, active=jnp.bool(False))
    return choose(counted & jnp.isnan(values[first]), ended, record)


def report(search: Search, per_problem: PerProblem, problems: np.ndarray, record: Record) -> None:
    """Raise if a block's record holds a NaN, with JAX's own account of it where there is one."""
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
