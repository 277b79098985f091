"""Reads every form that bounds may take as one `Description`, in the user's numbers.

Bounds may be pairs, an array, scipy's `Bounds`, a `Box`, or a pytree of parameters. Only this file
tells those apart, so the rest of the package deals with one form. Their values are checked later,
in `space.py`, since traced bounds and those of many problems cannot be.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jabc._common.types import EitherArray, PyTree, Sides, TreeDef
from jabc._jax.partition import Partition, is_array, is_tracer, namespace
from jabc._space.choice_options import ChoiceOptions
from jabc._space.layout import (
    Kind,
    Layout,
    Number,
    as_array,
    as_pairs,
    is_complex,
    is_scalar,
    path_name,
)
from jabc._space.orderings import Permutation
from jabc._space.parameters import Choice, Integer, Parameter, Real, is_parameter


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Box:
    """Lower and upper bounds: two arrays, or two pytrees of arrays, whose structure x takes.

    A list of numbers counts as an array. A scalar bound is broadcast against an array. Two scalars
    take the structure of `x0`, which may be a whole model.

    Args:
        lower: the least value of each coordinate. None or -inf leaves it open, which needs `x0`.
        upper: the greatest, in the same structure.

    >>> box = Box({"rate": 0.0, "weights": [-1, -1]}, {"rate": 5.0, "weights": [1, 1]})
    """

    lower: PyTree
    upper: PyTree


Bounds: TypeAlias = (
    Box
    | Permutation
    | Parameter
    | Sides
    | EitherArray
    | Iterable[Sequence[ArrayLike | None] | EitherArray | Parameter]
    | Mapping[str, PyTree]
)


class Part(NamedTuple):
    """One leaf of x."""

    kind: Kind
    shape: tuple[int, ...]
    low: PyTree = 0
    high: PyTree = 0
    log: bool = False
    periodic: bool = False
    weights: bool = False  # whether it is a model's array, whose entries share one size
    ordered: bool = False


class Description(NamedTuple):
    """Bounds in one form, with flat arrays. Only their structure has been checked."""

    layout: Layout
    parts: list[Part]
    low: EitherArray
    high: EitherArray
    open_sides: np.ndarray  # (2, D): where a bound is known to be infinite
    dtype: np.dtype

    def flags(self, name: str) -> np.ndarray:
        """The field `name` of the parts, repeated for each of their coordinates."""
        sizes = [math.prod(part.shape) for part in self.parts]
        return np.repeat([getattr(part, name) for part in self.parts], sizes)

    @property
    def groups(self) -> np.ndarray:
        """For each coordinate, the first of those that it is sorted with, or else itself."""
        sizes = [math.prod(part.shape) for part in self.parts]
        within = [
            np.arange(size) % max(part.shape[-1], 1) if part.ordered else np.zeros(size)
            for part, size in zip(self.parts, sizes, strict=True)
        ]
        return (np.arange(sum(sizes)) - np.concatenate(within)).astype(np.int32)


def described(bounds: Bounds, x0: object) -> Description:
    """Read any form of bounds. `x0` supplies the structure if the bounds are two scalars."""
    bounds = reusable(bounds)
    if any(map(is_parameter, jax.tree.leaves(bounds, is_parameter))):
        structure, paths, parts = _of_parameters(bounds)
        numbers = jax.tree.leaves([(part.low, part.high) for part in parts])
    else:
        box = _as_box(bounds, x0)
        structure, paths, parts = _of_box(box, x0)
        numbers = jax.tree.leaves(bounds if isinstance(bounds, list | tuple) else box)
    if not any(math.prod(part.shape) for part in parts):
        raise ValueError(
            "the bounds are empty: give at least one (low, high) pair, or an x0 with some floats"
        )
    kinds = tuple(part.kind for part in parts)
    plain = all(kind is Number.ARRAY for kind in kinds)
    layout = Layout(structure, tuple(part.shape for part in parts), paths, () if plain else kinds)
    lows, highs = [part.low for part in parts], [part.high for part in parts]
    low = layout.join_parts(lows, "the lower bound")
    high = layout.join_parts(highs, "the upper bound")
    known = (layout.join_parts(jax.tree.map(_known, side), "") for side in (lows, highs))
    open_sides = np.array([side == end for side, end in zip(known, _ENDS, strict=True)])
    return Description(layout, parts, low, high, open_sides, _dtype(numbers))


def reusable(bounds: PyTree) -> PyTree:
    """The same bounds, in a form that can be read more than once, which a `zip` cannot."""
    return list(bounds) if isinstance(bounds, zip) else bounds


_ENDS = (-np.inf, np.inf)
_Parts: TypeAlias = tuple[TreeDef, tuple[str, ...], list[Part]]


def _of_parameters(tree: PyTree) -> _Parts:
    """The parts of a pytree of parameters. Any other leaf in it is held constant."""
    if isinstance(tree, Box):
        raise TypeError("a Box holds numbers: pass Real, Integer and Choice without one")
    structure, paths, leaves, in_class = _flattened(tree)
    parts = []
    for leaf, path, inside in zip(leaves, paths, in_class, strict=True):
        if isinstance(leaf, Choice):
            options = ChoiceOptions.of(leaf.options)
            parts.append(Part(options, (), 0, options.size - 1))
        elif isinstance(leaf, Real | Integer):
            parts.append(_ranged(leaf, path))
        elif isinstance(leaf, Box | Permutation):
            raise TypeError(f"{path} is a {type(leaf).__name__}, which must be the whole bounds")
        elif not inside and isinstance(leaf, list | tuple) and len(leaf) == 2:
            raise ValueError(
                f"{path} is {leaf!r:.40}, which could be bounds or a constant: write "
                "jabc.Real(low, high), or for a constant an array"
            )
        else:
            parts.append(_held(leaf))
    return structure, paths, parts


def _ranged(parameter: Real | Integer, path: str) -> Part:
    """The part for a `Real` or an `Integer`, with its bounds broadcast to its shape."""
    low, high = map(_opened, (parameter.low, parameter.high), _ENDS)
    shape = _shape(low, high, path) if parameter.shape is None else parameter.shape
    assert isinstance(shape, tuple)
    try:
        low, high = (_spread(side, shape) if np.ndim(side) else side for side in (low, high))
    except ValueError:
        raise ValueError(f"the bounds of {path} do not fit its shape, {shape}") from None
    if isinstance(parameter, Integer):
        return Part(Number.INTEGER, shape, low, high, parameter.log)
    if parameter.ordered and not (shape and _is_level(low) and _is_level(high)):
        raise ValueError(
            f"{path} is ordered, so it needs a shape, and the same finite bounds for every entry"
        )
    flags = {name: getattr(parameter, name) for name in ("log", "periodic", "ordered")}
    return Part(Number.REAL, shape, low, high, **flags)


def _is_level(side: PyTree) -> bool:
    """Whether a bound is one finite number all along its last axis, as far as that is known."""
    if namespace(side) is not np:
        return np.ndim(side) == 0
    side = np.atleast_1d(side)
    return bool(not np.isinf(side).any() and (side == side[..., :1]).all())


def _of_box(box: Box, x0: object) -> _Parts:
    """The parts of a `Box`. Inside a model, what is not a searchable number is held constant."""
    if x0 is not None and is_scalar(box.lower) and is_scalar(box.upper):
        structure, paths, leaves, in_class = _flattened(x0)
        parts = [
            _held(leaf)
            if inside and not _has_floats(leaf)
            else _boxed(box.lower, box.upper, inside, start=leaf)
            for leaf, inside in zip(leaves, in_class, strict=True)
        ]
        return structure, paths, parts
    structure, paths, lows, in_class = _flattened(box.lower)
    try:
        highs = structure.flatten_up_to(box.upper)
    except ValueError as error:
        raise ValueError(f"lower and upper bounds must match in structure: {error}") from None
    parts = [
        _held(low)
        if inside and not (is_array(low) or is_scalar(low) or _is_numbers(low))
        else _boxed(low, high, inside)
        for low, high, inside in zip(lows, highs, in_class, strict=True)
    ]
    return structure, paths, parts


def _boxed(low: PyTree, high: PyTree, weights: bool, start: PyTree = None) -> Part:
    """One part of a `Box`. It has the shape and the kind of its `start`, or else of its bounds."""
    like, name = ((low, high), "the bounds") if start is None else ((start, 0), "x0")
    if not is_complex(like):
        return Part(Number.ARRAY, _shape(like[0], like[1], name), low, high, weights=weights)
    first, second = jax.tree.map(np.real, like)
    shape = (*_shape(first, second, name), 2)

    def paired(side: PyTree) -> EitherArray:
        """A real bound holds for the real and the imaginary part alike."""
        pairs = as_pairs(side, name) if is_complex(side) else as_array(side, name)[..., None]
        return _spread(pairs, shape) if pairs.ndim == 1 or pairs.shape[:-1] == shape[:-1] else side

    # The parts share one size, since a start on the real axis says nothing of the other's.
    return Part(Number.COMPLEX, shape, paired(low), paired(high), weights=True)


def _flattened(tree: PyTree) -> tuple[TreeDef, tuple[str, ...], list, list[bool]]:
    """A tree's structure, its leaves' paths, its leaves, and whether each lies inside a class.

    A class is any node but a dict, a list or a tuple. It is taken to be a model, whose leaves may
    include settings that must not be searched.
    """

    def is_leaf(node: object) -> bool:
        return _is_numbers(node) or isinstance(node, Parameter | Box | Permutation)

    def ends_plain_part(node: object) -> bool:
        return is_leaf(node) or not isinstance(node, dict | list | tuple | None)

    in_class = [
        leaf is not node
        for node in jax.tree.leaves(tree, ends_plain_part)
        for leaf in jax.tree.leaves(node, is_leaf)
    ]
    pairs, structure = jax.tree.flatten_with_path(tree, is_leaf)
    paths = tuple(path_name(path) for path, _ in pairs)
    return structure, paths, [leaf for _, leaf in pairs], in_class


def _as_box(bounds: PyTree, x0: object) -> Box:
    """Any form of bounds that holds no parameters, as a `Box` with infinities for open sides."""
    if isinstance(bounds, Box):
        # None means an open side, except where it is an empty node of the user's pytree.
        gaps = _gaps(bounds.lower) & _gaps(bounds.upper) if x0 is None else _gaps(x0)
        return Box(_opened(bounds.lower, -np.inf, gaps), _opened(bounds.upper, np.inf, gaps))
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # scipy's, without importing it
        return Box(bounds.lb, bounds.ub)
    remedy = "give a list of (low, high) pairs, jabc.Box(lower, upper), or a dict of jabc.Real"
    if isinstance(bounds, tuple) and len(bounds) == 2 and not all(type(b) is tuple for b in bounds):
        raise ValueError(f"a tuple of two is ambiguous as bounds: {remedy}")
    if isinstance(bounds, np.ndarray) and bounds.dtype == object:
        bounds = bounds.tolist()
    if isinstance(bounds, list | tuple) and bounds and all(map(_is_pair, bounds)):
        lows, highs = map(list, zip(*bounds, strict=True))
        return Box(_opened(lows, -np.inf), _opened(highs, np.inf))
    try:
        pairs = as_array(bounds, "the bounds")
    except ValueError as error:
        raise ValueError(f"{error}; {remedy}") from None
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(f"the bounds have shape {pairs.shape}, not (D, 2): {remedy}")
    return Box(pairs[:, 0], pairs[:, 1])


def _is_pair(node: object) -> bool:
    if not isinstance(node, list | tuple) or len(node) != 2:
        return False
    return all(side is None or is_scalar(side) for side in node)


def _gaps(tree: PyTree) -> set[tuple]:
    """The paths at which a tree holds None."""
    return {path for path, leaf in jax.tree.leaves_with_path(tree, _is_none) if leaf is None}


def _opened(side: PyTree, end: float, gaps: Iterable[tuple] = ()) -> PyTree:
    """The side with `end` in place of each None, except at the paths in `gaps`."""

    def filled(path: tuple, leaf: object) -> object:
        return end if leaf is None and path not in gaps else leaf

    return jax.tree.map_with_path(filled, side, is_leaf=_is_none)


def _is_none(node: object) -> bool:
    return node is None


def _held(leaf: object) -> Part:
    """A part that has no coordinates, and reaches the objective as it is."""
    return Part(Partition.of(leaf, is_array), (0,))


def _shape(low: object, high: object, name: str) -> tuple[int, ...]:
    return as_array(low, name).shape or as_array(high, name).shape


def _spread(side: PyTree, shape: tuple[int, ...]) -> EitherArray:
    xp = namespace(side)
    return xp.broadcast_to(xp.asarray(side), shape)


def _known(leaf: PyTree) -> PyTree:
    """The leaf, or zeros if it is traced, since a traced bound is taken to be finite."""
    return np.zeros(leaf.shape) if is_tracer(leaf) else leaf


def _has_floats(node: object) -> bool:
    return any(
        isinstance(a, float | complex) or (is_array(a) and jnp.issubdtype(a.dtype, jnp.inexact))
        for a in jax.tree.leaves(node)
    )


def _dtype(leaves: list) -> np.dtype:
    """JAX's default float, unless the bounds' arrays are of a narrower float type."""
    floats = [
        leaf.dtype
        for leaf in leaves
        if hasattr(leaf, "dtype")
        and jnp.issubdtype(leaf.dtype, jnp.floating)
        and not getattr(leaf, "weak_type", False)
    ]
    widest = max(floats, key=lambda dtype: dtype.itemsize, default=float)
    return np.dtype(jax.dtypes.canonicalize_dtype(widest))


def _is_numbers(node: object) -> bool:
    """Whether a node is a plain, perhaps nested, list of scalars."""
    if type(node) is not list and type(node) is not tuple:
        return False
    return all(is_scalar(entry) or _is_numbers(entry) for entry in node)
