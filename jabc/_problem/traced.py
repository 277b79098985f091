"""An objective that JAX can trace, so that it is compiled into the search's loop.

The function and its constraints become one `Program` of a flat point. Its data are arguments of the
compiled loop, and so new data compile nothing.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._common.checks import UntraceableError
from jabc._common.types import EitherArray, PyTree
from jabc._fingerprint.inspection import Inspection
from jabc._jax import jaxprs, narrowing
from jabc._jax.partition import Partition, copied, is_array, is_array_or_number, on_a_mesh
from jabc._jax.program import Program
from jabc._problem.constraints import Constraint, excess, gathered
from jabc._problem.evaluator import Data, Evaluations, Evaluator, Signature, scalar
from jabc._problem.residuals import MISSING, Misfit, Residuals
from jabc._problem.tables import column_as_array, columns_of, frame_as_array, is_labelled
from jabc._space.layout import Layout
from jabc._space.scale import Scale
from jabc._space.space import Space

# What NumPy, math and other libraries raise when they meet a tracer.
_MAYBE_UNTRACEABLE = (TypeError, IndexError, ValueError, AttributeError, OverflowError)
_UNSTEADY = (
    "the objective gives other numbers each time that it is traced, as with NumPy's random "
    "draws, and the search would see just one draw. Pass noisy=True and draw from the key "
    "in fun(x, key, *args), or pass noisy=True with host=True."
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Traced(Evaluator):
    """The functions as one program. Its leaves are the args and the closed-over numbers."""

    program: Program
    arguments: list[Array]
    scale: Scale | None = None  # It is an argument only if each problem has its own.

    @property
    def shardable(self) -> bool:
        """It cannot be sharded if it closes over arrays on a mesh, which its trace may name."""
        return not any(map(on_a_mesh, self.program.arrays))

    def scaled(self, scale: Scale) -> "Traced":
        return replace(self, scale=scale)

    def __call__(self, x: Array, key: Array | None = None) -> tuple[Array, Array]:
        return self.program(x, key, self.arguments, self.data, self.scale)[:2]

    def misfit(self, x: Array) -> tuple[Array, Misfit]:
        value, _, misfit = self.program(x, None, self.arguments, self.data, self.scale)
        return value, misfit

    def rows(self, x: Array, keys: Array | None, wanted: Array) -> Evaluations:
        values, limits = jax.vmap(self.__call__)(x, keys)
        parts = jax.vmap(lambda row: excess(jnp, row, self.signature.equalities))(limits)
        return Evaluations(values, parts.sum(1), parts)


def trace(
    fun: Callable,
    constraints: Sequence[Constraint],
    args: tuple,
    data: Data,
    space: Space,
    noisy: bool,
    scale: Scale | None = None,
) -> Traced:
    """The evaluator of these functions. `data` has one problem's values for each `Each` in args."""
    try:
        try:
            return _traced(fun, constraints, args, data, space, noisy, scale, lambda leaf: leaf)
        except _MAYBE_UNTRACEABLE:
            if not any(map(is_labelled, jax.tree.leaves((args, [c.args for c in constraints])))):
                raise
        # A function that is written for pandas' objects has got them. This one needs arrays.
        args = _mapped(column_as_array, args)
        constraints = [c._replace(args=_mapped(column_as_array, c.args)) for c in constraints]
        return _traced(fun, constraints, args, data, space, noisy, scale, frame_as_array)
    except _MAYBE_UNTRACEABLE as error:
        _explain(error, noisy)
        raise


def _traced(
    fun: Callable,
    constraints: Sequence[Constraint],
    args: tuple,
    data: Data,
    space: Space,
    noisy: bool,
    scale: Scale | None,
    present: Callable[[object], object],
) -> Traced:
    """One attempt at `trace`. The functions get `present(leaf)` for each leaf of their args."""
    functions = (fun, [c.function for c in constraints])
    narrowing.check_data("args", args)
    narrowing.check_data("the function's data", Partition.of(functions, is_array).traced)
    parts = (Partition.of(functions, is_array), Partition.of(args, is_array_or_number))
    leaves, structure = jax.tree.flatten(parts)
    leaves = list(map(copied, leaves))
    signatures, layout = [], space.layout

    def flat(
        x: Array, key: Array | None, leaves: list[Array], data: Data, scale: Scale | None
    ) -> tuple[EitherArray, EitherArray, Misfit | None]:
        (fun, functions), args = (part.combined() for part in jax.tree.unflatten(structure, leaves))
        args = [data.get(place, entry) for place, entry in enumerate(_mapped(present, args))]
        numbers = (scale or layout).numbers(x)
        arguments, misfit = (layout.values(numbers), *([key] if noisy else []), *args), None
        if isinstance(fun, Residuals):
            value, misfit = fun._summed(jnp, fun.fun(*arguments), data.get(MISSING))
        else:
            value = scalar(jnp, fun(*arguments))
        # Values are at least as wide as x, and at least float32, which Deb's merit needs.
        widths = [a.dtype.itemsize for a in (value, x) if jnp.issubdtype(a.dtype, jnp.floating)]
        narrow = len(widths) == 2 and max(widths) <= 4
        dtype = np.dtype(np.float32 if narrow else jax.dtypes.canonicalize_dtype(float))
        returned = [
            function(
                layout.one_array(numbers) if c.flat else layout.values(numbers),
                *(args if c.args is None else _mapped(present, c.args)),
            )
            for function, c in zip(functions, constraints, strict=True)
        ]
        limits, equalities = gathered(jnp, constraints, returned) if returned else (np.zeros(0), 0)
        signatures.append(Signature(dtype, len(limits), equalities))
        return value.astype(dtype), limits.astype(dtype), misfit

    x = jax.ShapeDtypeStruct((space.dim,), space.dtype)
    key = jax.eval_shape(_key) if noisy else None
    program = Program.steady(flat, x, key, leaves, data, scale, warning=_UNSTEADY)
    jaxpr = program.code.jaxpr
    if narrowing.in_force():
        _check_constants(program, parts, constraints, layout)
    return Traced(
        signatures[0],
        program,
        leaves,
        scale,
        data=data,
        pure=jaxprs.is_pure(jaxpr),
        cost=jaxprs.cost(jaxpr),
        has_rules=jaxprs.has_rules(jaxpr),
        absolute_sigma=bool(fun.absolute_sigma) if isinstance(fun, Residuals) else None,
    )


def _check_constants(
    program: Program, parts: Sequence[Partition], constraints: Sequence[Constraint], layout: Layout
) -> None:
    """Check what is not traced. It stays in NumPy until it meets JAX, which narrows it there."""
    jaxpr = program.code.jaxpr
    narrowed = [*program.arrays, *jaxprs.inner_numbers(jaxpr)]
    narrowed += [number for vector in program.numbers.values() for number in vector]
    for kind, path in zip(layout.kinds, layout.paths, strict=False):
        if isinstance(kind, Partition):
            narrowing.check_narrowed(f"the constant {path}", kind.combined(), narrowed)
    for constraint in constraints:
        given = _mapped(columns_of, constraint.args)
        narrowing.check_narrowed("a constraint's args", given, narrowed)
    if narrowing.may_be_harmed(narrowed):  # Looking through the code takes time.
        held = [columns_of(static.value) for part in parts for static in part.rest if static]
        for array in filter(is_array, Inspection(held).parts):
            narrowing.check_narrowed("an array that the function reads", array, narrowed)


def _mapped(convert: Callable, args: PyTree) -> PyTree:
    """The args with their leaves converted. An entry without pandas' objects is not rebuilt."""
    if args is None:
        return None
    return tuple(
        jax.tree.map(convert, entry) if any(map(is_labelled, jax.tree.leaves(entry))) else entry
        for entry in args
    )


def _key() -> Array:
    return jax.random.key(0, impl="threefry2x32")


def _explain(error: Exception, noisy: bool) -> None:
    if isinstance(error, OverflowError) and narrowing.in_force():
        raise OverflowError(
            f"the function uses an integer that int32 cannot hold ({error}): make it a float, or "
            + narrowing.USE_X64
        ) from error
    if noisy and "positional argument" in str(error):
        error.add_note("With noisy=True, the objective is called as fun(x, key, *args).")
    if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError) or any(
        sign in str(cause)
        for cause in (error, error.__cause__)
        for sign in ("Tracer", "JAX array", "traced array")
    ):
        raise UntraceableError(
            f"JAX cannot trace the function ({str(error).splitlines()[0]}). Write it with "
            "jax.numpy, or pass host=True to call it as plain Python. Numbers in args are traced "
            "too: close over any that set a shape or a branch."
        ) from error
