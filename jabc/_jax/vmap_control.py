"""Branches and loop tests for code that runs under `vmap`, with a trial in each lane.

Under `vmap`, a branch on one trial's value computes both sides for all trials. Work is skipped only
if the whole batch decides together, which these functions let the code of one trial ask for.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jabc._common.types import Tree
from jabc._jax.unstable import custom_vmap


@custom_vmap
def in_any_trial(flag: Array) -> Array:
    """`any` over every enclosing `vmap`, so that a loop's or a branch's test stays one scalar."""
    return flag


@in_any_trial.def_vmap
def _in_any_trial_batched(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return in_any_trial(flags.any()), False


def choose(condition: ArrayLike, yes: Tree, no: Tree) -> Tree:
    """`where`, for two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def if_needed(needed: Array, work: Callable[[], Tree], spare: Tree) -> Tree:
    """`work()`, or perhaps `spare` if no trial needs it.

    Only a CPU skips the work. A GPU would return to the host to decide, which costs it more.
    """
    always = lax.platform_dependent(cpu=lambda: False, default=lambda: True)
    return lax.cond(in_any_trial(needed) | always, work, lambda: spare)
