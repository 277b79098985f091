"""A traced function, split into its code and its numbers, so that equal code is compiled once.

A function is traced every time that it is used. No search of its references could find all that
it reads, and its trace holds exactly that.
"""

import hashlib
import operator
import weakref
from collections import deque
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import jax
import numpy as np

from jabc._common.checks import warn
from jabc._common.types import EitherArray, PyTree, TreeDef
from jabc._jax import unstable
from jabc._jax.machine import nbytes
from jabc._jax.partition import (
    Static,
    copied,
    is_array,
    is_tracer,
    on_a_mesh,
    shapes_of,
    to_numpy,
)
from jabc._jax.unstable import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

PROGRAMS_KEPT = 16  # bounds the memory that a stream of different objectives can hold

_RULED = ("custom_jvp_call", "custom_vjp_call")
# These also hold Python functions, which are new at each trace and do not change the value.
_BODIES = dict.fromkeys(_RULED, ("call_jaxpr",)) | {
    "custom_vmap_call": ("call",),
    "reduce": ("jaxpr", "dimensions"),
}
_steady: deque[int] = deque(maxlen=64)  # digests that have come twice
_KEYS: weakref.WeakKeyDictionary[Jaxpr | ClosedJaxpr, Hashable] = weakref.WeakKeyDictionary()


class Code:
    """A jaxpr that takes its constants as arguments. It equals any other of the same structure.

    Derivative rules play no part in that, so a derivative is a `Program` of its own.
    """

    def __init__(self, jaxpr: Jaxpr, numbers: dict[str, list[Var]], eqns: list[JaxprEqn]) -> None:
        self.counts = {dtype: len(variables) for dtype, variables in numbers.items()}
        lifted = [variable for group in numbers.values() for variable in group]
        self.jaxpr = unstable.with_inputs(jaxpr, [*jaxpr.constvars, *lifted, *jaxpr.invars], eqns)
        self._key = (len(jaxpr.constvars), *self.counts.items(), _structure(self.jaxpr))

    @cached_property
    def _hash(self) -> int:
        return hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Code) and self._key == other._key)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Program:
    """A function of arrays, as a pytree whose leaves are all that it closes over."""

    code: Code = field(metadata={"static": True})
    returns: TreeDef = field(metadata={"static": True})
    arrays: list[EitherArray]
    numbers: dict[str, np.ndarray]  # the floats written in the code, as one vector for each dtype

    @classmethod
    def of(cls, function: Callable, *like: object) -> "Program":
        closed, shapes = _traced(function, *like)
        variables: dict[str, list[Var]] = {}
        values: dict[str, list[complex]] = {}

        def lifted(atom: Var | Literal) -> Var | Literal:
            if not isinstance(atom, Literal) or not (dtype := unstable.float_type(atom)):
                return atom
            values.setdefault(dtype, []).append(atom.val)
            variables.setdefault(dtype, []).append(Var(atom.aval))
            return variables[dtype][-1]

        eqns = [
            # A known exponent turns a slow power into a product or a root.
            e if e.primitive.name == "pow" else e.replace(invars=list(map(lifted, e.invars)))
            for e in map(_with_own_constants, closed.jaxpr.eqns)
        ]
        numbers = {dtype: np.array(group, dtype) for dtype, group in values.items()}
        arrays = list(map(copied, closed.consts))
        return cls(Code(closed.jaxpr, variables, eqns), jax.tree.structure(shapes), arrays, numbers)

    @classmethod
    def steady(cls, function: Callable, *like: object, warning: str) -> "Program":
        """`of`, with a warning if each trace has other numbers, as when NumPy draws them."""
        program = cls.of(function, *like)
        digest = program.digest()
        # A random draw never comes twice, so numbers that were seen before need no second trace.
        if digest in _steady or cls.of(function, *like).digest() == digest:
            _steady.append(digest)
        else:
            warn(warning)
        return program

    def __call__(self, *arguments: object) -> PyTree:
        counts = self.code.counts.items()
        numbers = [self.numbers[dtype][i] for dtype, count in counts for i in range(count)]
        inputs = [*self.arrays, *numbers, *jax.tree.leaves(arguments)]
        return jax.tree.unflatten(self.returns, unstable.eval_jaxpr(self.code.jaxpr, [], *inputs))

    def digest(self) -> int:
        """Of its numbers, those in its loops and calls too, to compare traces in one process."""
        equations = unstable.all_equations(self.code.jaxpr)
        numbers = [v.val for e in equations for v in e.invars if isinstance(v, Literal)]
        numbers += [a for e in equations for inner in _closed(e.params) for a in inner.consts]
        known = (a for a in jax.tree.leaves((self, numbers)) if not is_tracer(a))
        return hash((len(equations), *(to_numpy(a).tobytes() for a in known)))


def has_rules(jaxpr: Jaxpr) -> bool:
    """Whether its derivatives might differ from those of code that it equals."""
    return any(e.primitive.name in _RULED for e in unstable.all_equations(jaxpr))


def largest_array(jaxpr: Jaxpr) -> int:
    """The bytes of the largest array that a jaxpr computes."""
    outputs = (v.aval for equation in unstable.all_equations(jaxpr) for v in equation.outvars)
    return max((nbytes(a) for a in outputs if isinstance(a, jax.core.ShapedArray)), default=0)


def run_compiled(function: Callable, *arguments: object, differentiated: bool = False) -> PyTree:
    """`jit` that traces at every call, and compiles only code that it has not seen.

    If the result may be `differentiated`, equal code with other derivative rules will not do.
    """
    program = Program.of(function, *arguments)
    leaves, structure = jax.tree.flatten(program)
    fresh = differentiated and has_rules(program.code.jaxpr)
    return (_jitted.__wrapped__ if fresh else _jitted)(structure)(leaves, *arguments)


def _traced(function: Callable, *like: object) -> tuple[ClosedJaxpr, PyTree]:
    """The jaxpr and the shapes that it returns. A `Ref` that it reads gives its present value."""
    if jax.sharding.get_abstract_mesh().empty and any(map(on_a_mesh, jax.tree.leaves(like))):
        # The trace would name the arguments' mesh, and could then not run on a solve's own.
        like = jax.tree.unflatten(*shapes_of(like))
    # A new function each time, since JAX would remember the trace of an old one.
    closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*like)
    if not any(isinstance(a, jax.Ref) for a in closed.consts):
        return closed, shapes
    if unstable.writes_to_ref(closed.jaxpr):
        raise ValueError(
            "the function writes to a jax.Ref, which a search cannot do: use host=True"
        )
    values = [a[...] if isinstance(a, jax.Ref) else a for a in closed.consts]

    def with_own_refs(*arguments: object) -> list:
        pairs = zip(closed.consts, values, strict=True)
        own = [jax.new_ref(value) if isinstance(a, jax.Ref) else a for a, value in pairs]
        return unstable.eval_jaxpr(closed.jaxpr, own, *jax.tree.leaves(arguments))

    return jax.make_jaxpr(with_own_refs)(*like), shapes


def _closed(params: dict) -> list[ClosedJaxpr]:
    values = (v for value in params.values() for v in (value if type(value) is tuple else [value]))
    return [value for value in values if isinstance(value, ClosedJaxpr)]


def _with_own_constants(equation: JaxprEqn) -> JaxprEqn:
    """With copies of the arrays that its inner functions close over, such as a user's `jit`."""

    def copied(inner: object) -> object:
        if not isinstance(inner, ClosedJaxpr):
            return inner
        consts = list(map(copied, inner.consts))
        equations = list(map(_with_own_constants, inner.jaxpr.eqns))
        if all(map(operator.is_, [*consts, *equations], [*inner.consts, *inner.jaxpr.eqns])):
            return inner  # JAX's caches, and ours, know it by its identity.
        return unstable.with_constants(inner, consts, equations)

    changed = {}
    for name, value in equation.params.items():
        old = value if type(value) is tuple else (value,)
        if not all(map(operator.is_, new := tuple(map(copied, old)), old)):
            changed[name] = new if type(value) is tuple else new[0]
    return equation.replace(params=equation.params | changed) if changed else equation


@lru_cache(PROGRAMS_KEPT)
def _jitted(structure: TreeDef) -> Callable:
    return jax.jit(lambda leaves, *arguments: jax.tree.unflatten(structure, leaves)(*arguments))


def _structure(jaxpr: Jaxpr) -> Hashable:
    names: dict[Var, int] = {}

    def atom(v: Var | Literal) -> Hashable:
        return v.aval, _key(v.val) if isinstance(v, Literal) else names.setdefault(v, len(names))

    def equation(e: JaxprEqn) -> Hashable:
        body = _BODIES.get(e.primitive.name)
        params = e.params if body is None else [e.params[name] for name in body]
        return e.primitive, e.ctx, _key(params), *map(atom, [*e.invars, *e.outvars])

    inputs = tuple(map(atom, [*jaxpr.constvars, *jaxpr.invars]))
    return inputs, tuple(map(equation, jaxpr.eqns)), tuple(map(atom, jaxpr.outvars))


def _key(value: object) -> Hashable:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        if value not in _KEYS:  # a library's jitted function gives the same object each time
            inner = value if isinstance(value, Jaxpr) else value.jaxpr
            _KEYS[value] = _structure(inner), _key(getattr(value, "consts", ()))
        return _KEYS[value]
    if isinstance(value, dict):
        return tuple((name, _key(item)) for name, item in value.items())
    if isinstance(value, tuple | list):
        return tuple(map(_key, value))
    if (is_array(value) and not is_tracer(value)) or isinstance(value, float | complex):
        array = to_numpy(value)
        return array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()
    return Static(value)
