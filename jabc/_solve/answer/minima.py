"""`FoundMinima`, a result's list of minima, and how the lists of several trials become one."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import jax
import numpy as np
from jax import Array

from jabc._common.types import EitherArray, PyTree, Tree
from jabc._jax.partition import is_key, namespace, without_gradient
from jabc._problem.problem import SearchProblem
from jabc.algorithms._catalogue import Catalogue


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class FoundMinima:
    """The best distinct minima, best first. Each array has a row for each, after a result's axes.

    Attributes:
        x: the points, in the structure of the bounds. An unused row repeats the result's x.
        fun: their values. An unused row has the worst, which is infinite.
        hits: how often the search landed on each; 0 in an unused row.
        stderr, covariance, dof, at_bound, identified: for a fit, as in `Result`.
    """

    x: PyTree
    fun: Array
    hits: Array
    _mark: Array = field(repr=False)
    _radius: Array = field(repr=False)
    stderr: PyTree = field(default=None, repr=False)
    covariance: PyTree = field(default=None, repr=False)
    dof: PyTree = field(default=None, repr=False)
    at_bound: PyTree = field(default=None, repr=False)
    identified: PyTree = field(default=None, repr=False)


def in_order(catalogue: Catalogue) -> Catalogue:
    """The catalogues of all the trials along one axis, each with its best row first."""
    xp = namespace(catalogue)
    order = xp.argsort(catalogue.value, 1, stable=True)
    return jax.tree.map(lambda array: _rows(array, order), catalogue)


def found_in(problem: SearchProblem, catalogue: Catalogue, best: Array) -> FoundMinima:
    """The minima of catalogues that are in order, with x still flat."""
    xp, x = namespace(catalogue), catalogue.x
    if problem.free is not None:  # The best point has the fixed coordinates too.
        places = xp.searchsorted(problem.free, np.arange(best.shape[-1])).clip(max=x.shape[-1] - 1)
        is_free = (problem.free[places] == np.arange(best.shape[-1]))[None, None]
        x = xp.where(is_free, x[..., places], best[:, None])
    if (scale := problem.space.layout.scale) is not None:
        x = xp.asarray(scale.canonical(x), x.dtype)
    x = xp.where((catalogue.value < np.inf)[..., None], x, best[:, None])
    fun = problem.sign * catalogue.value.astype(problem.signature.dtype)
    return FoundMinima(x, fun, catalogue.hits, catalogue.mark, catalogue.radius)


def in_one_row(tree: Tree, kept: tuple[int, ...], axes: int) -> Tree:
    """The tree with its arrays' leading `axes` joined into one, apart from the `kept` ones.

    A model's other leaves, such as functions, have no axes.
    """
    xp = namespace(tree)

    def joined(array: EitherArray) -> EitherArray:
        array = array if is_key(array) else xp.asarray(array)
        return array.reshape(*kept, math.prod(array.shape[len(kept) : axes]), *array.shape[axes:])

    return each_array(joined, tree)


def each_array(change: Callable[[PyTree], PyTree], tree: Tree) -> Tree:
    return jax.tree.map(lambda a: change(a) if isinstance(a, Array | np.ndarray) else a, tree)


def merged(minima: FoundMinima, kept: tuple[int, ...], sign: int) -> FoundMinima:
    """One list from those of all the trials. The `kept` axes, which are the problems', remain."""
    xp, count = namespace(minima), minima.fun.shape[-1]
    every = in_one_row(minima, kept, minima.fun.ndim)
    left, picks, hits, used = sign * without_gradient(every.fun), [], [], []
    for _ in range(count):
        pick = left.argmin(-1)[..., None]
        mark, radius = (_rows(array, pick) for array in (every._mark, every._radius))
        apart = xp.sqrt(xp.sum((every._mark - mark) ** 2, -1))
        same = (left < np.inf) & (apart <= xp.maximum(every._radius, radius))
        same |= (left < np.inf) & (left == left.min(-1, keepdims=True)) & xp.isnan(apart)
        picks.append(pick)
        hits.append(xp.sum(every.hits * same, -1, dtype=np.int32))
        used.append(same.any(-1))
        left = xp.where(same, np.inf, left)
    order, listed = xp.concatenate(picks, -1), xp.stack(used, -1)
    chosen = each_array(lambda a: _rows(a, xp.where(listed, order, order[..., :1])), every)
    fun = xp.where(listed, chosen.fun, sign * np.inf).astype(chosen.fun.dtype)
    return replace(chosen, fun=fun, hits=xp.stack(hits, -1))


def _rows(array: EitherArray, order: EitherArray) -> EitherArray:
    """`array[..., order, ...]`, along the last axis of `order`."""
    leading = (index[..., None] for index in np.indices(order.shape[:-1]))
    return array[(*leading, order)]
