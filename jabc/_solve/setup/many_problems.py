"""Gathers the arguments that `Each` marks into one `PerProblem`.

All the problems run in one compiled program, so they must agree in their number, in the structure
of x and in its scale. The first problem supplies that structure, and the others only numbers.
"""

from contextlib import nullcontext

import jax
import numpy as np

from jabc._common.types import PyTree
from jabc._jax.partition import is_tracer, namespace
from jabc._jax.unstable import transforming
from jabc._problem.evaluator import Data
from jabc._solve.step.per_problem import PerProblem
from jabc._space.bounds import described
from jabc._space.each import arrays_of, holds_each, is_each
from jabc._space.orderings import Permutation
from jabc._space.space import Space, as_space, check, space_of


def split_args(args: tuple) -> tuple[tuple, Data]:
    """The shared entries of `args`, with None for those in `Each`, and those by their places."""
    for place, entry in enumerate(args):
        if holds_each(entry.values if is_each(entry) else entry):
            raise ValueError(
                f"args[{place}] has an Each inside it: mark a whole entry, as in "
                "args=(shared, jabc.Each(data))"
            )
    data = {i: arrays_of(entry, f"args[{i}]") for i, entry in enumerate(args) if is_each(entry)}
    return tuple(None if is_each(entry) else entry for entry in args), data


def spaces(bounds: PyTree, x0: PyTree, integrality: PyTree) -> tuple[Space, PyTree, PerProblem]:
    """The search's space and starts, and the box and the starts of each problem if those differ.

    Bounds in `Each` are not checked, so that bad ones spoil only their problem. The search's space
    is then the unit box, which stands in for them.
    """
    if not holds_each((bounds, x0)):
        space = as_space(bounds, x0, integrality)
        return space, space.points(x0), PerProblem({})
    nodes, structure = jax.tree.flatten((bounds, x0), is_each)
    name = "the bounds or x0"
    marked = {i: arrays_of(node, name) for i, node in enumerate(nodes) if is_each(node)}
    _require_one_count({len(array): name for array in jax.tree.leaves(marked)})

    def filled(marked: dict[int, PyTree]) -> tuple:
        """The bounds and x0, with these values in place of their `Each` nodes."""
        return jax.tree.unflatten(structure, (marked.get(i, node) for i, node in enumerate(nodes)))

    first_bounds, first_x0 = filled(jax.tree.map(lambda array: array[0], marked))
    if isinstance(first_bounds, Permutation):
        if holds_each(bounds):
            raise ValueError("the problems must share one Permutation: give their data in args")
        space = as_space(bounds)
        starts = jax.vmap(lambda marked: space.points(filled(marked)[1]))(marked)
        per_problem = PerProblem({}, starts=namespace(starts).asarray(starts))
        return space, space.points(first_x0), per_problem
    given = described(first_bounds, first_x0)

    def numbers(marked: dict[int, PyTree]) -> tuple:
        """One problem's flat bounds and starts."""
        bounds, x0 = filled(marked)
        one, dim = described(bounds, x0), len(given.low)
        starts = np.zeros((0, dim)) if x0 is None else one.layout.numbers_of(x0, "x0")
        if any(map(is_tracer, jax.tree.leaves(one.layout))) and namespace(given.layout) is np:
            raise ValueError(
                "the problems must share their choices' options and their held values: give what "
                "differs in args"
            )
        return one.low, one.high, starts.reshape(-1, dim)

    # Known bounds go through `vmap` in float64, so that they can be rounded inward afterwards.
    with nullcontext() if transforming() else jax.enable_x64(True):
        low, high, starts = (namespace(a).asarray(a) for a in jax.vmap(numbers)(marked))
    if holds_each(bounds):
        sides = given.open_sides
        if namespace((low, high)) is np:
            sides = sides | np.array([low == -np.inf, high == np.inf]).any(1)
        given = given._replace(low=low, high=high, open_sides=sides)
    else:
        check(given, started=True)
    space = space_of(given, starts if starts.size else None, integrality)
    starts, xp = space.layout.coordinates(starts).astype(space.dtype), namespace((space, starts))
    starts = xp.clip(starts, space.lower[..., None, :], space.upper[..., None, :])
    per_problem = PerProblem({}, starts=starts if starts.size else None)
    if not holds_each(bounds):
        return space, starts[0], per_problem
    unit = space.between(np.zeros(space.dim, space.dtype), np.ones(space.dim, space.dtype))
    return unit, starts[0], per_problem._replace(box=(space.lower, space.upper))


def check_counts(per_problem: PerProblem) -> None:
    """Refuse arguments that disagree on the number of problems."""
    parts = {f"args[{place}]": entry for place, entry in per_problem.data.items()}
    parts |= {"the bounds": per_problem.box, "x0": per_problem.starts, "target": per_problem.target}
    _require_one_count({len(a): name for name in parts for a in jax.tree.leaves(parts[name])})


def _require_one_count(counts: dict[int, str]) -> None:
    if len(counts) > 1:
        found = " and ".join(f"{count:,} in {name}" for count, name in counts.items())
        raise ValueError(
            f"every array in Each must have one entry for each problem along its first axis, but "
            f"there are {found}"
        )
