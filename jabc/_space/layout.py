"""How the user's x, in any structure and of any kinds, maps to one flat vector.

A point has three forms. Algorithms see its *coordinates*. A `Scale` turns those into its
*numbers*, which are still flat, and have a position for each choice. The objective gets its
*values*, in the structure of the bounds.
"""

import enum
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import accumulate, pairwise, repeat
from typing import TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np

from jabc._common.checks import warn
from jabc._common.types import EitherArray, Namespace, PyTree, SameArray, TreeDef
from jabc._files.csv_parsing import folded
from jabc._jax.narrowing import USE_X64
from jabc._jax.partition import Partition, is_key, namespace
from jabc._space.choice_options import ChoiceOptions
from jabc._space.scale import Scale


@jax.tree_util.register_static
class Number(enum.Enum):
    """The kind of a part of x that holds plain numbers."""

    ARRAY = enum.auto()  # a part of a `Box`, which is an array even without axes
    REAL = enum.auto()
    INTEGER = enum.auto()
    COMPLEX = enum.auto()  # Its shape ends in an axis of two, for the real and imaginary parts.


# The kind of one part of x. A `Partition` is a constant, such as a model's activation function,
# which reaches the objective unchanged and has no coordinates.
Kind: TypeAlias = Number | ChoiceOptions | Partition


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Layout:
    """The structure of x, and the maps between its three forms.

    A *part* is one leaf of x. `shapes`, `paths` and `kinds` have an entry for each part, except
    that `kinds` is empty if every part is a plain array.
    """

    structure: TreeDef = field(metadata={"static": True})
    shapes: tuple[tuple[int, ...], ...] = field(metadata={"static": True})
    paths: tuple[str, ...] = field(default=("x",), metadata={"static": True})
    kinds: tuple[Kind, ...] = ()
    scale: Scale | None = None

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
        """What an error calls this coordinate."""
        one_vector = jax.tree_util.treedef_is_leaf(self.structure) and len(self.shapes[0]) == 1
        return f"coordinate {coordinate}" if one_vector else self.names[coordinate]

    @cached_property
    def columns(self) -> list[Kind]:
        """Each coordinate's kind."""
        parts = ((Number.ARRAY if k is Number.COMPLEX else k, s) for k, s, _ in self._parts())
        return [kind for kind, shape in parts for _ in range(math.prod(shape))]

    @property
    def whole(self) -> np.ndarray:
        """A mask of the coordinates that belong to integers and choices."""
        return np.array([k is Number.INTEGER or isinstance(k, ChoiceOptions) for k in self.columns])

    @property
    def choices(self) -> np.ndarray | None:
        """Each coordinate's number of options (0 for a number), or None if x has no choices."""
        if not any(isinstance(kind, ChoiceOptions) for kind in self.kinds):
            return None
        sizes = [kind.size if isinstance(kind, ChoiceOptions) else 0 for kind in self.columns]
        return np.array(sizes, np.int32)

    def for_tracing(self) -> "Layout":
        """The layout without the Python objects of its choices, which JAX cannot trace."""
        pairs = zip(self.kinds, self.paths, strict=False)
        kinds = (k.for_tracing(path) if isinstance(k, ChoiceOptions) else k for k, path in pairs)
        return replace(self, kinds=tuple(kinds))

    def numbers(self, coordinates: SameArray) -> SameArray:
        return cast(SameArray, self.scale.numbers(coordinates)) if self.scale else coordinates

    def coordinates(self, numbers: SameArray) -> SameArray:
        return cast(SameArray, self.scale.coordinates(numbers)) if self.scale else numbers

    def unravel(self, coordinates: EitherArray) -> PyTree:
        """The values at coordinates of shape (..., D). Every leaf keeps the leading axes."""
        numbers = self.numbers(coordinates)
        if isinstance(numbers, jax.Array) or namespace(self) is jnp:
            return self.values(numbers)
        return self.converted(_result_value, numbers)

    def values(self, numbers: EitherArray) -> PyTree:
        """The values that these numbers stand for, as arrays in the structure of the bounds."""
        xp = jnp if isinstance(numbers, jax.Array) else namespace(self)
        return self.converted(partial(_value, xp), numbers)

    def host_point(self, numbers: np.ndarray) -> PyTree:
        """One point's values for a host objective: Python scalars, and the options as given."""
        return self.converted(_host_value, numbers)

    def one_array(self, numbers: EitherArray) -> EitherArray:
        """One point as a flat array, where a choice among numbers is the chosen number itself."""
        if not self.kinds:
            return numbers
        xp = namespace((self, numbers))
        chosen = (
            _value(xp, k, p) if isinstance(k, ChoiceOptions) and k.of_numbers else p
            for k, p in zip(self.kinds, self._pieces(numbers), strict=True)
        )
        return xp.concatenate([piece.ravel().astype(numbers.dtype) for piece in chosen])

    def numbers_of(self, tree: object, name: str) -> EitherArray:
        """The inverse of `values`. It also takes the columns of a table, by name or in order.

        Here and below, `name` is what errors call the tree.
        """
        parts = self._parts()
        if columns := self._as_columns(tree):
            parts = zip(self.columns, repeat(()), self.names)
        arrays = _read_parts(_numbers, columns or self._leaves(tree, name), parts, name)
        first, shape, _ = arrays[0]
        return _joined(arrays, first.shape[: max(first.ndim - len(shape), 0)], broadcast=False)

    def split(self, flat: EitherArray) -> PyTree:
        """Any (..., D) array in the structure of x, with no change to its numbers."""
        if self.shapes == (flat.shape[-1:],):
            return self.structure.unflatten([flat])
        return self.structure.unflatten(self._pieces(flat))

    def join(self, tree: object, name: str) -> EitherArray:
        """The inverse of `split`, for one point. A scalar fills a part, or all of them."""
        leaves = [tree] * len(self.shapes) if is_scalar(tree) else self._leaves(tree, name)
        return self.join_parts(leaves, name)

    def join_parts(self, leaves: Sequence[object], name: str) -> EitherArray:
        """`join`, given one leaf for each part."""
        arrays = _read_parts(lambda _, a, where: as_array(a, where), leaves, self._parts(), name)
        return _joined(arrays, (), broadcast=True)

    def converted(self, convert: Callable, numbers: EitherArray) -> PyTree:
        """The structure of x, with `convert(kind, piece)` for each part's piece of the numbers."""
        if not self.kinds:
            return self.split(numbers)
        return self.structure.unflatten(map(convert, self.kinds, self._pieces(numbers)))

    def _parts(self) -> Iterator[tuple[Kind, tuple[int, ...], str]]:
        kinds = self.kinds or (Number.ARRAY,) * len(self.shapes)
        return zip(kinds, self.shapes, self.paths, strict=True)

    def _pieces(self, flat: EitherArray) -> Iterator[EitherArray]:
        """A (..., D) array, cut into one array for each part."""
        ends = pairwise(accumulate(map(math.prod, self.shapes), initial=0))
        for shape, (start, end) in zip(self.shapes, ends, strict=True):
            yield flat[..., start:end].reshape(flat.shape[:-1] + shape)

    def _leaves(self, tree: object, name: str) -> list:
        try:
            return self.structure.flatten_up_to(tree)
        except (ValueError, TypeError) as error:
            raise ValueError(f"{name} must have the bounds' structure: {error}") from None

    def _as_columns(self, tree: PyTree) -> list | None:
        """One column for each coordinate, if the tree is a table, and otherwise None.

        A table is a mapping from the coordinates' names. If x is a list of scalars, it may also be
        a list of columns, or an array with the columns along its last axis.
        """
        if isinstance(tree, Mapping) and (columns := _named_columns(tree, self.names)):
            return columns
        listed = isinstance(tree, list | tuple) and len(tree) == len(self.shapes)
        if not (listed or getattr(tree, "shape", ())[-1:] == (len(self.shapes),)):
            return None
        if self.paths != tuple(f"x[{i}]" for i in range(len(self.shapes))) or any(self.shapes):
            return None
        return list(tree) if listed else [tree[..., i] for i in range(len(self.shapes))]


def _named_columns(table: Mapping, names: list[str]) -> list | None:
    """The columns of these names, or None. A table of arrays may have more, such as its notes."""
    if len(table) != len(names) and any(getattr(c, "ndim", 0) != 1 for c in table.values()):
        return None

    def bare(name: str) -> str:  # A journal puts "x." before a name that is taken, in any case.
        return re.sub(r"^(x\.)+", "", name)

    for spelled in (str, bare, lambda name: bare(folded(name))):
        given = {spelled(str(key)): column for key, column in table.items()}
        wanted = list(map(spelled, names))
        if len(given) == len(table) and len(given.keys() & wanted) == len(names):
            return [given[name] for name in wanted]
    return None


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


def is_complex(tree: object) -> bool:
    return any(map(np.iscomplexobj, jax.tree.leaves(tree)))


def as_pairs(values: PyTree, name: str) -> EitherArray:
    """Complex numbers as a real array, whose last axis holds their real and imaginary parts."""
    real = as_array(jax.tree.map(np.real, values), name)
    imaginary = as_array(jax.tree.map(np.imag, values), name)
    return namespace((real, imaginary)).stack([real, imaginary], -1)


def is_scalar(value: object) -> bool:
    return isinstance(value, int | float | complex) or getattr(value, "shape", None) == ()


def _value(xp: Namespace, kind: Kind, piece: EitherArray) -> PyTree:
    """One part's value as an array, from its piece of the numbers."""
    if isinstance(kind, Partition):
        lead = piece.shape[:-1]
        spread = [(jnp if is_key(a) else xp).broadcast_to(a, lead + a.shape) for a in kind.traced]
        return (replace(kind, traced=spread) if lead else kind).combined()
    if kind is Number.ARRAY or kind is Number.REAL:
        return piece
    if kind is Number.COMPLEX:
        return xp.asarray(piece[..., 0] + 1j * piece[..., 1])
    whole = _integers(xp, piece)
    return kind.at(xp, whole) if isinstance(kind, ChoiceOptions) else whole


def _integers(xp: Namespace, piece: EitherArray) -> EitherArray:
    """The nearest integers. An open side can pass their range, and then they stop at its end."""
    dtype, rounded = jnp.result_type(int), xp.asarray(xp.round(piece))
    if xp is np and dtype == np.int32 and (abs(rounded.astype(float)) >= 2**31).any():
        warn(f"an Integer has reached the end of int32's range: bound it, or {USE_X64}")
        # The objective saw JAX's conversion, which stops there. NumPy's would wrap around.
        rounded = np.asarray(rounded.astype(float).clip(-(2**31), 2**31 - 1))
    return rounded.astype(dtype)


def _result_value(kind: Kind, piece: EitherArray) -> PyTree:
    """One part's value in a result, where a host's choice is the option that the user gave."""
    if isinstance(kind, ChoiceOptions) and kind.objects:
        return kind.as_given(np.asarray(_integers(np, piece)))
    return _value(np, kind, piece)


def _host_value(kind: Kind, piece: EitherArray) -> object:
    """One part's value for a host objective, from its piece of one point's numbers."""
    if isinstance(kind, ChoiceOptions) and kind.objects:
        return kind.options[round(piece.item())]
    if piece.ndim or kind is Number.ARRAY or isinstance(kind, ChoiceOptions):
        return _value(np, kind, piece)
    return round(piece.item()) if kind is Number.INTEGER else piece.item()


def _numbers(kind: Kind, given: object, where: str) -> EitherArray:
    """One part's numbers, from the value that a user gave for it."""
    if isinstance(kind, ChoiceOptions):
        try:
            return kind.positions(given)
        except ValueError as error:
            raise ValueError(f"{where}: {error}") from None
    if kind is Number.COMPLEX:
        return as_pairs(given, where)
    array = as_array(given, where)
    if kind is Number.INTEGER and namespace(array) is np and (array % 1 != 0).any():
        raise ValueError(f"{where} must be whole numbers, not {given!r:.60}")
    return array


def _read_parts(read: Callable, leaves: Sequence, parts: Iterator, name: str) -> list[tuple]:
    """For each part that has coordinates: its leaf as an array, its shape, and its name."""
    arrays = []
    for leaf, (kind, shape, path) in zip(leaves, parts, strict=True):
        if not isinstance(kind, Partition):
            where = name if path == "x" else f"{path} in {name}"
            arrays.append((read(kind, leaf, where), shape, where))
    return arrays


def _joined(parts: list[tuple], lead: tuple[int, ...], broadcast: bool) -> EitherArray:
    """The arrays from `_read_parts`, checked against their shapes and joined into (*lead, D)."""
    for array, shape, where in parts:
        if array.shape != lead + shape and not (broadcast and array.ndim == 0):
            raise ValueError(
                f"{where} has shape {array.shape} where the bounds have shape {shape}: "
                "make them match"
            )
    xp = namespace([array for array, *_ in parts])
    flat = (xp.broadcast_to(a, lead + s).reshape(*lead, math.prod(s)) for a, s, _ in parts)
    return xp.concatenate(list(flat), -1)
