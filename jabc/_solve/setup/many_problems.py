"""Gathers the arguments that `Each` marks into one `PerProblem`.

All the problems run in one compiled program, so they must agree in their number and in the
structure of x. The first problem supplies that structure, and never a number of another's.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jabc._common.types import EitherArray, PyTree
from jabc._jax.partition import is_key, is_tracer, namespace
from jabc._numerics.random import key_words
from jabc._problem.evaluator import Data
from jabc._solve.setup.options import Options
from jabc._solve.step.per_problem import PerProblem
from jabc._space.bounds import Description, described
from jabc._space.each import Each, arrays_of, holds_each, is_each
from jabc._space.orderings import Permutation
from jabc._space.space import Space, as_space, check, space_of

MARKABLE = ("args", "bounds", "x0", "target", "seed")


def check_marks(options: Options) -> None:
    """Refuse `Each` around any other argument. Around a flag, it would pass for True."""
    for name, value in vars(options).items():
        if is_each(value) and name not in MARKABLE:
            raise ValueError(
                f"the problems must share {name}: Each is only for {', '.join(MARKABLE)}"
            )


def split_args(args: tuple, traced: bool) -> tuple[tuple, Data]:
    """The shared entries of `args`, with None for those in `Each`, and those by their places.

    `traced` says whether the data will pass through JAX.
    """
    for place, entry in enumerate(args):
        if holds_each(entry.values if is_each(entry) else entry):
            raise ValueError(
                f"args[{place}] has an Each inside it: mark a whole entry, as in "
                "args=(shared, jabc.Each(data))"
            )
    data = {i: arrays_of(e, f"args[{i}]", traced) for i, e in enumerate(args) if is_each(e)}
    return tuple(None if is_each(entry) else entry for entry in args), data


def spaces(
    bounds: PyTree, x0: PyTree, integrality: PyTree, pooled: bool = False
) -> tuple[Space, PyTree, PerProblem]:
    """The search's space and starts, and each problem's box, scale and starts if those may differ.

    Bounds in `Each` are not checked, so that bad ones spoil only their problem. The search's space
    is then the unit box, which stands in for them. `space_of` explains `pooled`.
    """
    if not holds_each((bounds, x0)):
        space = as_space(bounds, x0, integrality, pooled)
        return space, space.points(x0), PerProblem({})
    name = "the bounds or x0"
    bounds, x0 = _at_marks(lambda each: Each(arrays_of(each, name)), (bounds, x0))
    counts = {len(array): name for array in jax.tree.leaves(_marks((bounds, x0)))}
    _require_one_count(counts)
    first_bounds, first_x0 = _at_marks(lambda each: _first(each.values), (bounds, x0))
    if isinstance(first_bounds, Permutation):
        if holds_each(bounds):
            raise ValueError("the problems must share one Permutation: give their data in args")
        space = as_space(bounds)
        starts = _for_each(space.points, x0)
        return space, space.points(first_x0), PerProblem({}, starts=starts)
    given = described(first_bounds, first_x0)
    low, high, starts = _for_each(partial(_numbers, given), bounds, x0)
    if holds_each(bounds):
        sides = _open_sides(bounds, first_x0, low, high)
    else:
        check(given, started=True)
        shared = given.low, given.high, given.open_sides
        low, high, sides = (namespace(a).broadcast_to(a, (*counts, *a.shape)) for a in shared)
    given = given._replace(low=low, high=high, open_sides=sides)
    space = space_of(given, starts if starts.size else None, integrality, pooled)
    starts, xp = space.layout.coordinates(starts).astype(space.dtype), namespace((space, starts))
    starts = xp.clip(starts, space.lower[:, None], space.upper[:, None])
    per_problem = PerProblem({}, starts=starts if starts.size else None)
    if holds_each(bounds) or (sides.any() and not pooled):
        scale = None if pooled else space.layout.scale
        per_problem = per_problem._replace(box=(space.lower, space.upper), scale=scale)
    first = space.between(space.lower[0], space.upper[0])
    first = first if pooled else first.scaled(_first(space.layout.scale))
    if holds_each(bounds):
        first = first.between(np.zeros(space.dim, space.dtype), np.ones(space.dim, space.dtype))
    return first, starts[0], per_problem


def _numbers(first: Description, bounds: PyTree, x0: PyTree) -> tuple:
    """One problem's flat bounds and starts."""
    one, dim = described(bounds, x0), len(first.low)
    starts = np.zeros((0, dim)) if x0 is None else one.layout.numbers_of(x0, "x0")
    if namespace(one.layout) is jnp and namespace(first.layout) is np:
        raise ValueError(
            "the problems must share their choices' options and their held values: give what "
            "differs in args"
        )
    return one.low, one.high, starts.reshape(-1, dim)


def _open_sides(bounds: PyTree, x0: PyTree, low: EitherArray, high: EitherArray) -> np.ndarray:
    """Which of each problem's bounds are infinite. As when alone, a traced one counts as finite."""

    def ends(bounds: PyTree) -> tuple:
        one = described(bounds, x0)
        return one.low, one.high

    if namespace((low, high)) is jnp:
        known = jax.tree.map(lambda a: np.ones(a.shape) if is_tracer(a) else a, bounds)
        low, high = _for_each(ends, known)
    return np.stack([low == -np.inf, high == np.inf], 1)


def keys_of(seed: Each) -> EitherArray:
    """The words of each problem's key, which are those that its seed gives alone."""
    seeds = seed.values
    if isinstance(seeds, list | tuple | range) and seeds:  # No one array holds every integer.
        rows = list(map(key_words, seeds))
        return namespace(rows).stack(rows)
    array = arrays_of(seed, "seed")
    shape, dtype = getattr(array, "shape", ()), getattr(array, "dtype", np.dtype(object))
    if len(shape) == 1 and is_key(array) and jax.random.key_data(array).shape[1] != 2:
        words = jax.lax.map(key_words, array)  # Under `vmap`, these draw from the first key alone.
    elif shape[1:] == (2,) and dtype == np.uint32:
        words = array
    elif len(shape) != 1 or not (is_key(array) or dtype.kind in "iu"):
        raise ValueError("Each in seed must hold one integer or one JAX key for each problem")
    elif isinstance(seeds, jax.Array):
        words = jax.vmap(key_words)(seeds)
    else:
        words = np.stack(divmod(array.astype(np.uint64), 2**32), 1).astype(np.uint32)
    return namespace(words).asarray(words)


def _for_each(function: Callable, *trees: PyTree) -> PyTree:
    """The function of each problem's own version of the trees, stacked along a leading axis."""

    def of_one(values: list[PyTree]) -> PyTree:
        remaining = iter(values)
        return function(*_at_marks(lambda _: next(remaining), trees))

    mapped, values = jax.vmap(of_one), [each.values for each in _marks(trees)]
    if namespace(trees) is jnp:
        return mapped(values)
    # Known numbers stay known even under `jit`, and in float64, to be rounded inward afterwards.
    with jax.ensure_compile_time_eval(), jax.enable_x64(True):
        return jax.tree.map(lambda array: namespace(array).asarray(array), mapped(values))


def _marks(tree: PyTree) -> list[Each]:
    return list(filter(is_each, jax.tree.leaves(tree, is_each)))


def _at_marks(function: Callable[[Each], PyTree], tree: PyTree) -> PyTree:
    return jax.tree.map(lambda n: function(n) if is_each(n) else n, tree, is_leaf=is_each)


def _first(arrays: PyTree) -> PyTree:
    return jax.tree.map(lambda array: array[0], arrays)


def check_counts(per_problem: PerProblem) -> None:
    """Refuse arguments that disagree on the number of problems."""
    parts = {f"args[{place}]": entry for place, entry in per_problem.data.items()}
    parts |= {"the bounds": per_problem.box, "x0": per_problem.starts, "target": per_problem.target}
    parts["seed"] = per_problem.key
    _require_one_count({len(a): name for name in parts for a in jax.tree.leaves(parts[name])})


def _require_one_count(counts: dict[int, str]) -> None:
    if len(counts) > 1:
        found = " and ".join(f"{count:,} in {name}" for count, name in counts.items())
        raise ValueError(
            f"every array in Each must have one entry for each problem along its first axis, but "
            f"there are {found}"
        )
