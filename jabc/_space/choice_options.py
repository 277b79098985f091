"""The options of a `Choice`, which a search knows only by their positions.

A traced objective needs the options as arrays that can be indexed, a host objective needs the
user's original objects, and a journal needs a line of text for each. `ChoiceOptions` gives all
three, and finds an option's position again from any of them.
"""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from jabc._common.checks import UntraceableError
from jabc._common.types import EitherArray, Namespace, PyTree
from jabc._files.csv_parsing import position_among
from jabc._jax import narrowing
from jabc._jax.partition import Static, is_array, is_tracer, namespace

# A value within this relative distance of an option counts as that option, since it may have been
# through float32 or a spreadsheet.
_CLOSE = 1e-6


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ChoiceOptions:
    table: PyTree  # the options stacked, or None unless they are numbers of one shape
    # The options as the user gave them. They are static, so a traced search drops them, or else new
    # numbers would compile a new program.
    objects: Static | None = field(metadata={"static": True})

    @classmethod
    def of(cls, options: PyTree) -> "ChoiceOptions":
        table = options if is_tracer(options) else _stacked(options)
        return cls(table, Static(options) if namespace(table) is np else None)

    def for_tracing(self, name: str) -> "ChoiceOptions":
        """The table alone, in the types that JAX allows. `name` is the parameter's, for errors."""
        if self.table is None:
            raise UntraceableError(
                f"{name} is a Choice that JAX cannot trace: give it numbers, or arrays of one "
                "shape, or pass host=True outside any jit, vmap or grad"
            )
        narrowing.check_data(f"the Choice {name}", self.table)
        if self.of_numbers and self.objects and self.table.dtype == np.float64:
            ranked = np.sort(self.table)
            narrowing.check_gaps(lambda _: f"two options of {name}", ranked[:-1], ranked[1:], 1)
        narrow = jax.dtypes.canonicalize_dtype
        return ChoiceOptions(jax.tree.map(lambda a: a.astype(narrow(a.dtype)), self.table), None)

    @property
    def size(self) -> int:
        return len(self.options if self.table is None else jax.tree.leaves(self.table)[0])

    @property
    def options(self) -> tuple:
        return cast(tuple, self.objects.value) if self.objects else ()

    @property
    def of_numbers(self) -> bool:
        """Whether every option is a single number."""
        return is_array(self.table) and self.table.ndim == 1

    @cached_property
    def labels(self) -> list[str]:
        """For each option, one line of text that is the same in every process."""
        labels = list(map(_label, self.options))
        uses = Counter(labels)
        return [text if uses[text] == 1 else f"{text} #{i}" for i, text in enumerate(labels)]

    def at(self, xp: Namespace, positions: EitherArray) -> PyTree:
        """The options at these positions: as arrays of numbers, or else one array of objects."""
        if self.table is not None:
            return jax.tree.map(lambda column: xp.asarray(column)[positions], self.table)
        if is_tracer(positions):
            self.for_tracing("a parameter")  # This raises, since there is no table.
        return self._objects_at(positions)

    def as_given(self, positions: np.ndarray) -> PyTree:
        """`at`, for a host's result, where stacking must not turn an option into something else.

        Numbers of one type stay an array, like the result's other numbers. So do many trials'
        arrays of one type.
        """
        types = {tuple(map(_type, jax.tree.leaves(option))) for option in self.options}
        if len(types) == 1 and (self.of_numbers or positions.ndim):
            return self.at(np, positions)
        return self._objects_at(positions)

    def _objects_at(self, positions: EitherArray) -> np.ndarray:
        return np.fromiter(self.options, object)[np.asarray(positions), ...]

    def positions(self, given: PyTree) -> EitherArray:
        """The position of an option or its label, or the positions of an array or list of those."""
        if (found := self.position(given)) is not None:
            return np.array(found)
        if self.table is not None:
            with suppress(TypeError, ValueError):
                return self._nearest(given)
        if isinstance(given, list | tuple) or len(getattr(given, "shape", ())) > 0:
            return np.array([self.positions(one) for one in given])
        raise ValueError(f"{given!r:.60} is not one of its options")

    def position(self, given: object) -> int | None:
        """The position of one option or label, or None if it is neither."""
        if isinstance(given, str):
            known = given in self._by_label
            return self._by_label[given] if known else position_among(self.labels, given)
        same = [i for i, option in enumerate(self.options) if _same(option, given)]
        # 1, 1.0 and True are equal, and yet may be three options.
        return min(same, key=lambda i: _type(self.options[i]) != _type(given), default=None)

    @cached_property
    def _by_label(self) -> dict[str, int]:
        texts = {option: i for i, option in enumerate(self.options) if isinstance(option, str)}
        return texts | {label: i for i, label in enumerate(self.labels)}

    def _nearest(self, given: PyTree) -> EitherArray:
        """The positions of the nearest options in the table. Known values must be close to one."""
        xp = namespace((given, self.table))

        def gaps(column: EitherArray, values: EitherArray) -> EitherArray:
            column, values = xp.asarray(column, float), xp.asarray(values, float)
            lead = values.shape[: values.ndim - column.ndim + 1]
            column, values = column.reshape(self.size, -1), values.reshape(*lead, 1, -1)
            size = xp.maximum(abs(column), xp.finfo(column.dtype).tiny ** 0.5)
            with np.errstate(invalid="ignore"):  # An infinite option is near only to itself.
                gap = xp.where(column == values, 0, abs(column - values) / size)
            return xp.where(xp.isnan(gap), xp.inf, gap).max(-1)

        total = sum(jax.tree.leaves(jax.tree.map(gaps, self.table, given)))
        if xp is np and not (np.min(total, -1) <= _CLOSE).all():
            raise ValueError("no option is close")
        return xp.argmin(total, -1)


def _stacked(options: tuple) -> PyTree:
    """The options stacked along a new axis, or None unless they are numbers of one structure."""
    leaves = jax.tree.leaves(options)
    if not leaves or not all(map(_is_numeric, leaves)):
        return None
    xp = namespace(leaves)
    try:
        table = jax.tree.map(lambda *column: xp.stack(list(map(xp.asarray, column))), *options)
    except ValueError:  # They differ in structure or in shape.
        return None
    columns = jax.tree.leaves(table)
    return table if columns and all(map(is_array, columns)) else None


def _type(value: PyTree) -> object:
    """A number's or an array's dtype, and the class of anything else."""
    if is_array(value):
        return str(value.dtype)
    return np.dtype(type(value)).name if _is_numeric(value) else type(value)


def _is_numeric(value: object) -> bool:
    return is_array(value) or type(value) in (bool, int, float, complex)


def _same(option: object, given: object) -> bool:
    if option is given:
        return True
    if isinstance(option, str) and isinstance(given, float):  # A CSV reader turns "1" into 1.0.
        with suppress(ValueError):
            return float(option) == given
    if is_array(option) or is_array(given) or namespace(given) is jnp:
        return False
    with suppress(Exception):  # Containers of arrays, for one, refuse to compare.
        return bool(option == given)
    return False


def _label(option: object) -> str:
    """An option as one line of text. Its type stands in if its repr is long or holds an address."""
    if isinstance(option, str):
        return option if option.isprintable() and option else repr(option)
    if isinstance(option, np.ndarray | np.generic | jax.Array):
        option = option.tolist()
    text = getattr(option, "__name__", None) or repr(option)
    readable = isinstance(text, str) and " at 0x" not in text and len(text) <= 200
    return " ".join(text.split()) if readable else type(option).__name__
