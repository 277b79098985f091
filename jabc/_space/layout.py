"""How the user's x, in any structure and of any kinds, maps to one flat vector.

A point has three forms. Algorithms see its *coordinates*. A `Scale` turns those into its
*numbers*, which are still flat, and have a position for each choice. The objective gets its
*values*, in the structure of the bounds.
"""

import enum
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np

from jabc._common.types import EitherArray, Namespace, PyTree, SameArray, TreeDef
from jabc._files.csv_parsing import folded
from jabc._jax.partition import Partition, is_key, namespace
from jabc._space.choice_options import ChoiceOptions
from jabc._space.scale import Scale


@jax.tree_util.register_static
class Number(enum.Enum):
    ARRAY = enum.auto()  # a part of a `Box`, which is an array even without axes
    REAL = enum.auto()
    INTEGER = enum.auto()


# A `Partition` is a part that is held as it is, and has no coordinates.
Kind: TypeAlias = Number | ChoiceOptions | Partition


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Layout:
    """The tuples have an entry for each part of x. A plain box needs no kinds."""

    structure: TreeDef = field(metadata={"static": True})
    shapes: tuple[tuple[int, ...], ...] = field(metadata={"static": True})
    paths: tuple[str, ...] = field(default=("x",), metadata={"static": True})
    kinds: tuple[Kind, ...] = ()
    scale: Scale | None = None

    @property
    def vector(self) -> bool:
        """Whether x is one flat array."""
        return jax.tree_util.treedef_is_leaf(self.structure) and len(self.shapes[0]) == 1

    @property
    def plain(self) -> bool:
        """Whether the values are the coordinates themselves."""
        return not self.kinds and self.scale is None

    @cached_property
    def names(self) -> list[str]:
        """Each coordinate's path, as in `layers[0].weight[2][1]`."""
        return [
            path + "".join(f"[{i}]" for i in index)
            for path, shape in zip(self.paths, self.shapes, strict=True)
            for index in np.ndindex(shape)
        ]

    def name(self, coordinate: int) -> str:
        """For an error."""
        return f"coordinate {coordinate}" if self.vector else self.names[coordinate]

    @cached_property
    def columns(self) -> list[Kind]:
        """Each coordinate's kind."""
        return [kind for kind, shape, _ in self._parts() for _ in range(math.prod(shape))]

    @property
    def whole(self) -> np.ndarray:
        """The coordinates of integers and choices."""
        return np.array(
            [kind is Number.INTEGER or isinstance(kind, ChoiceOptions) for kind in self.columns]
        )

    @property
    def choices(self) -> np.ndarray | None:
        """Each coordinate's number of options, which is 0 unless it is a choice's."""
        if not any(isinstance(kind, ChoiceOptions) for kind in self.kinds):
            return None
        return np.array(
            [k.size if isinstance(k, ChoiceOptions) else 0 for k in self.columns], np.int32
        )

    def for_tracing(self) -> "Layout":
        """Without the choices' own objects."""
        pairs = zip(self.kinds, self.paths, strict=False)
        kinds = (k.for_tracing(path) if isinstance(k, ChoiceOptions) else k for k, path in pairs)
        return replace(self, kinds=tuple(kinds))

    def numbers(self, coordinates: SameArray) -> SameArray:
        return cast(SameArray, self.scale.numbers(coordinates)) if self.scale else coordinates

    def coordinates(self, numbers: SameArray) -> SameArray:
        return cast(SameArray, self.scale.coordinates(numbers)) if self.scale else numbers

    def unravel(self, coordinates: EitherArray) -> PyTree:
        """The values at (..., D), keeping the leading axes."""
        return self.values(self.numbers(coordinates))

    def values(self, numbers: EitherArray) -> PyTree:
        if not self.kinds:
            return self.split(numbers)
        xp = jnp if isinstance(numbers, jax.Array) else namespace(self)
        pieces = zip(self.kinds, self._pieces(numbers), strict=True)
        return self.structure.unflatten(_value(xp, kind, piece) for kind, piece in pieces)

    def host_point(self, numbers: np.ndarray) -> PyTree:
        """One point's values, with Python's own numbers and the choices' own objects."""
        if not self.kinds:
            return self.split(numbers)
        pieces = zip(self.kinds, self._pieces(numbers), strict=True)
        return self.structure.unflatten(_host_value(kind, piece) for kind, piece in pieces)

    def one_array(self, numbers: EitherArray) -> EitherArray:
        """One point's numbers, with a choice among numbers as the number that is chosen."""
        if not self.kinds:
            return numbers
        xp = namespace((self, numbers))
        pieces = zip(self.kinds, self._pieces(numbers), strict=True)
        chosen = (
            _value(xp, k, p) if isinstance(k, ChoiceOptions) and k.of_numbers else p
            for k, p in pieces
        )
        return xp.concatenate([piece.ravel().astype(numbers.dtype) for piece in chosen])

    def numbers_of(self, tree: object, name: str) -> EitherArray:
        """The inverse of `values`. It also takes the columns of a table, by name or in order."""
        shapes: list[tuple[int, ...]]
        if columns := self._as_columns(tree):
            kinds, shapes, paths = self.columns, [()] * len(columns), self.names
        else:
            columns, kinds = self._leaves(tree, name), [kind for kind, *_ in self._parts()]
            shapes, paths = list(self.shapes), list(self.paths)
        parts = [
            (_numbers(kind, column, self._where(name, path)), shape, self._where(name, path))
            for kind, column, shape, path in zip(kinds, columns, shapes, paths, strict=True)
            if not isinstance(kind, Partition)
        ]
        first, shape, _ = parts[0]
        return _joined(parts, first.shape[: max(first.ndim - len(shape), 0)], broadcast=False)

    def split(self, flat: EitherArray) -> PyTree:
        """Any (..., D) array in the structure of x, with no change to its numbers."""
        if self.shapes == (flat.shape[-1:],):
            return self.structure.unflatten([flat])
        return self.structure.unflatten(self._pieces(flat))

    def join(self, tree: object, name: str) -> EitherArray:
        """The inverse of `split`, for one point. A scalar fills a part, or all of them."""
        single = is_scalar(tree)
        return self.join_parts(
            [tree] * len(self.shapes) if single else self._leaves(tree, name), name
        )

    def join_parts(self, leaves: Sequence[object], name: str) -> EitherArray:
        parts = [
            (as_array(leaf, self._where(name, path)), shape, self._where(name, path))
            for leaf, (kind, shape, path) in zip(leaves, self._parts(), strict=True)
            if not isinstance(kind, Partition)
        ]
        return _joined(parts, (), broadcast=True)

    def _parts(self) -> Iterator[tuple[Kind, tuple[int, ...], str]]:
        kinds = self.kinds or (Number.ARRAY,) * len(self.shapes)
        return zip(kinds, self.shapes, self.paths, strict=True)

    def _pieces(self, flat: EitherArray) -> Iterator[EitherArray]:
        ends = pairwise(accumulate(map(math.prod, self.shapes), initial=0))
        for shape, (start, end) in zip(self.shapes, ends, strict=True):
            yield flat[..., start:end].reshape(flat.shape[:-1] + shape)

    def _leaves(self, tree: object, name: str) -> list:
        try:
            return self.structure.flatten_up_to(tree)
        except (ValueError, TypeError) as error:
            raise ValueError(f"{name} must have the bounds' structure: {error}") from None

    def _as_columns(self, tree: PyTree) -> list | None:
        if isinstance(tree, Mapping) and len(tree) == len(self.names):
            # A journal puts "x." before a name that it uses itself.
            given = {folded(str(key)).removeprefix("x."): column for key, column in tree.items()}
            names = [folded(name).removeprefix("x.") for name in self.names]
            if len(given) == len(names) and given.keys() == set(names):
                return [given[name] for name in names]
        listed = isinstance(tree, list | tuple) and len(tree) == len(self.shapes)
        if not (listed or getattr(tree, "shape", ())[-1:] == (len(self.shapes),)):
            return None
        if self.paths != tuple(f"x[{i}]" for i in range(len(self.shapes))) or any(self.shapes):
            return None
        return list(tree) if listed else [tree[..., i] for i in range(len(self.shapes))]

    def _where(self, name: str, path: str) -> str:
        return name if path == "x" else f"{path} in {name}"


def path_name(path: tuple) -> str:
    """A path in a pytree as a user would write it."""
    steps = (jax.tree_util.keystr((key,), simple=True) for key in path)
    text = "".join(f"[{step}]" if step.isdecimal() else f".{step}" for step in steps)
    return text[1:] if text.startswith(".") else f"x{text}"


def as_array(values: object, name: str) -> jax.Array:
    """A real array, in NumPy if its values are known, so that they can be checked."""
    if any(map(np.ma.is_masked, jax.tree.leaves(values))):
        raise ValueError(f"{name} must have no masked entries: fill them")
    try:
        array = namespace(values).asarray(values)
        if array.dtype == object and all(isinstance(v, int | float) for v in array.flat):
            array = array.astype(float)
    except (ValueError, TypeError):
        raise ValueError(f"{name} must be numbers in rows of equal length") from None
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
        raise ValueError(f"{name} must be finite real numbers, not {values!r:.60}")
    return array


def is_scalar(value: object) -> bool:
    return isinstance(value, int | float) or getattr(value, "shape", None) == ()


def _value(xp: Namespace, kind: Kind, piece: EitherArray) -> PyTree:
    if isinstance(kind, Partition):
        lead = piece.shape[:-1]
        spread = [(jnp if is_key(a) else xp).broadcast_to(a, lead + a.shape) for a in kind.traced]
        return (replace(kind, traced=spread) if lead else kind).combined()
    if kind is Number.ARRAY or kind is Number.REAL:
        return piece
    whole = xp.asarray(xp.round(piece)).astype(jnp.result_type(int))
    return kind.at(xp, whole) if isinstance(kind, ChoiceOptions) else whole


def _host_value(kind: Kind, piece: EitherArray) -> object:
    if isinstance(kind, ChoiceOptions) and kind.objects:
        return kind.options[round(piece.item())]
    if piece.ndim or kind is Number.ARRAY or isinstance(kind, ChoiceOptions):
        return _value(np, kind, piece)
    return round(piece.item()) if kind is Number.INTEGER else piece.item()


def _numbers(kind: Kind, given: object, where: str) -> EitherArray:
    if isinstance(kind, ChoiceOptions):
        try:
            return kind.positions(given)
        except ValueError as error:
            raise ValueError(f"{where}: {error}") from None
    array = as_array(given, where)
    if kind is Number.INTEGER and namespace(array) is np and (array % 1 != 0).any():
        raise ValueError(f"{where} must be whole numbers, not {given!r:.60}")
    return array


def _joined(parts: list[tuple], lead: tuple[int, ...], broadcast: bool) -> EitherArray:
    """Each part is an array, the shape that it must have after `lead`, and its name."""
    for array, shape, where in parts:
        if array.shape != lead + shape and not (broadcast and array.ndim == 0):
            raise ValueError(
                f"{where} has shape {array.shape} where the bounds have shape {shape}: "
                "make them match"
            )
    xp = namespace([array for array, *_ in parts])
    flat = (xp.broadcast_to(a, lead + s).reshape(*lead, math.prod(s)) for a, s, _ in parts)
    return xp.concatenate(list(flat), -1)
