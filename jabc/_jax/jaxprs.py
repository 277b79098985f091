"""The one place that reads or rewrites a jaxpr, which is JAX's record of a traced function.

JAX promises nothing about a jaxpr's insides, and is changing them: up to 0.10 a `ClosedJaxpr` wraps
a `Jaxpr` and its constants, and in 0.12 the two are one class. Only `trace`, `constants` and
`evaluate` must work for a solve to be right. Each of the others has a cautious answer for a jaxpr
that it cannot read, with which a solve merely compiles afresh.
"""

import hashlib
import logging
import math
import operator
import weakref
from collections.abc import Callable, Hashable, Sequence
from functools import cache, wraps
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
from jax.extend import core

from jabc._common.types import PyTree
from jabc._jax.machine import nbytes
from jabc._jax.partition import Static, copied, is_array, is_tracer, to_numpy

Jaxpr: TypeAlias = Any  # with or without its constants
Equation: TypeAlias = Any
Primitive: TypeAlias = Any  # what an equation does
Atom: TypeAlias = Any  # an equation's operand: a variable, or a literal number
Answer = TypeVar("Answer")

# The operations that carry a user's derivative rule, each with the parameter that is its body.
# Those with capitals replace the others under `jax_custom_jvp3` and `jax_custom_vjp3`.
_CUSTOM_RULES = {
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "CustomJVPTraced": "traced",
    "CustomVJPTraced": "traced",
}
# These operations give whatever their body gives.
_WRAPPERS = _CUSTOM_RULES | {"jit": "jaxpr", "remat2": "jaxpr", "RematTraced": "jaxpr"}
# The parameters that decide these operations' values. Their others are Python functions, which are
# new at each trace, and so would make equal code look different.
_DECISIVE = {name: (body,) for name, body in _CUSTOM_RULES.items()} | {
    "custom_vmap_call": ("call",),
    "reduce": ("jaxpr", "dimensions"),
}
_DECOMPOSITIONS = {"eig", "eigh", "qr", "schur", "svd"}
# A product of matrices does about this many multiplications in the time of another operation.
_PRODUCTS_AT_ONCE = 8


class Cost(NamedTuple):
    """A rough cost of running a trace once, known without compiling it."""

    largest_bytes: int = 0  # the size of the largest array that it computes
    total_bytes: int = 0  # the size of them all, which is more than it ever holds at once
    # These two count every turn of a loop, and are infinite if the turns are not known.
    operations: float = 0
    arithmetic: float = 0  # the numbers that those operations compute


class _Contents(NamedTuple):
    """What a jaxpr holds, with all that is inside its loops, branches and calls."""

    equations: int
    names: frozenset[str]  # of its operations
    literals: list
    arrays: list  # the constants of its loops, branches and calls
    cost: Cost


# A jitted function gives the same jaxpr at every trace. Reading a large one again would take longer
# than a short search, so what was learnt of it is kept for as long as it lives.
_KEYS: weakref.WeakKeyDictionary[Jaxpr, Hashable] = weakref.WeakKeyDictionary()
_CONTENTS: weakref.WeakKeyDictionary[Jaxpr, _Contents] = weakref.WeakKeyDictionary()
_COPIES: weakref.WeakKeyDictionary[Jaxpr, Jaxpr | None] = weakref.WeakKeyDictionary()


def _if_unreadable(fallback: Callable[[Jaxpr], Answer]) -> Callable:
    """Gives a reader of jaxprs the answer to use once JAX has changed what it relies on."""

    def decorate(reader: Callable[[Jaxpr], Answer]) -> Callable[[Jaxpr], Answer]:
        @wraps(reader)
        def guarded(jaxpr: Jaxpr) -> Answer:
            try:
                return reader(jaxpr)
            except (AttributeError, LookupError, TypeError, ValueError):
                _say_unreadable()
                return fallback(jaxpr)

        return guarded

    return decorate


@cache
def _say_unreadable() -> None:
    logging.getLogger("jabc").warning(
        f"jabc cannot read a trace of jax {jax.__version__}, so solves may compile afresh. Their "
        "results are not affected. Upgrade jabc to get the speed back."
    )


def trace(function: Callable, *like: object) -> tuple[Jaxpr, PyTree]:
    """The function's jaxpr for arguments `like` these, and the shapes that it returns."""
    # JAX would remember the trace of a function that it has seen, so it gets a new one.
    return jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*like)


def constants(jaxpr: Jaxpr) -> list:
    """The arrays that the function closes over."""
    return list(getattr(jaxpr, "consts", ()))


def evaluate(jaxpr: Jaxpr, inputs: Sequence) -> list:
    """The jaxpr's outputs. The `inputs` begin with a value for each of its constants."""
    count = len(_body(jaxpr).constvars)
    return jax.core.eval_jaxpr(_body(jaxpr), inputs[:count], *inputs[count:])


def evaluate_with(replacement: Callable, jaxpr: Jaxpr, inputs: Sequence) -> list:
    """`evaluate`, with what `replacement(primitive, operands, params)` gives, unless None."""
    body = _body(jaxpr)
    values = dict(zip([*body.constvars, *body.invars], inputs, strict=True))

    def value(atom: Atom) -> object:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for equation in body.eqns:
        name, operands = equation.primitive.name, list(map(value, equation.invars))
        if name == "jit":
            inner = equation.params["jaxpr"]
            outputs = evaluate_with(replacement, inner, [*constants(inner), *operands])
        elif (output := replacement(equation.primitive, operands, equation.params)) is not None:
            outputs = [output]
        else:
            used = list({v: 0 for v in equation.invars if not isinstance(v, core.Literal)})
            unnamed = body.debug_info._replace(arg_names=None, result_paths=None)
            parts = {"invars": used, "eqns": [equation], "outvars": equation.outvars}
            alone = body.replace(constvars=[], debug_info=unnamed, **parts)
            outputs = evaluate(alone, list(map(value, used)))
        values |= zip(equation.outvars, outputs, strict=True)
    return list(map(value, body.outvars))


@_if_unreadable(lambda jaxpr: (jaxpr, {}, object()))
def lifted(jaxpr: Jaxpr) -> tuple[Jaxpr, dict[str, np.ndarray], Hashable]:
    """The jaxpr with its floats as inputs, those floats by dtype, and a key for what is left.

    The new inputs come after the constants. Two jaxprs with equal keys compute the same values
    from the same inputs.
    """
    variables: dict[str, list[Atom]] = {}
    values: dict[str, list[complex]] = {}

    def lift(atom: Atom) -> Atom:
        if not _is_float_literal(atom):
            return atom
        dtype = atom.aval.dtype.name
        values.setdefault(dtype, []).append(atom.val)
        variables.setdefault(dtype, []).append(core.Var(atom.aval))
        return variables[dtype][-1]

    body = _body(jaxpr)
    equations = [
        # An exponent stays in the code, since XLA turns a known power into a product or a root.
        e if e.primitive.name == "pow" else e.replace(invars=list(map(lift, e.invars)))
        for e in map(_with_copied_constants, body.eqns)
    ]
    inputs = [*body.constvars, *(v for group in variables.values() for v in group), *body.invars]
    unnamed = body.debug_info._replace(arg_names=None)
    code = body.replace(constvars=[], invars=inputs, eqns=equations, debug_info=unnamed)
    numbers = {dtype: np.array(group, dtype) for dtype, group in values.items()}
    return code, numbers, (len(body.constvars), _structure(code))


@_if_unreadable(lambda _: [])
def inner_numbers(jaxpr: Jaxpr) -> list:
    """Its count of equations, its literals, and the constants of its loops and calls."""
    contents = _contents(jaxpr)
    return [contents.equations, *contents.literals, *contents.arrays]


@_if_unreadable(lambda _: Cost())
def cost(jaxpr: Jaxpr) -> Cost:
    return _contents(jaxpr).cost


@_if_unreadable(lambda _: False)
def is_pure(jaxpr: Jaxpr) -> bool:
    """Whether it is free of side effects, such as printing."""
    return not jaxpr.effects


@_if_unreadable(lambda _: True)
def writes_to_ref(jaxpr: Jaxpr) -> bool:
    """Whether it writes to a `Ref` that it did not make itself."""
    return any(type(effect).__name__ in ("WriteEffect", "AccumEffect") for effect in jaxpr.effects)


@_if_unreadable(lambda _: True)
def has_rules(jaxpr: Jaxpr) -> bool:
    """Whether it has custom derivative rules, which the key of `lifted` does not show."""
    return not _names(jaxpr).isdisjoint(_CUSTOM_RULES)


@_if_unreadable(lambda _: True)
def calls_python(jaxpr: Jaxpr) -> bool:
    """Whether its values may depend on a callback, whose code no trace shows."""
    return any("callback" in name for name in _names(jaxpr) - {"debug_callback"})


@_if_unreadable(lambda _: True)
def decomposes(jaxpr: Jaxpr) -> bool:
    """Whether it decomposes a matrix into vectors, whose signs differ between machines."""
    return not _names(jaxpr).isdisjoint(_DECOMPOSITIONS)


@_if_unreadable(lambda _: None)
def graph(jaxpr: Jaxpr) -> list | None:
    """Each output as a list of its operation and its operands, which are such lists in turn.

    Another process gets the same graph, and so it leaves out names, wrappers and Python objects.
    """
    return _graph(jaxpr)


def _body(jaxpr: Jaxpr) -> Jaxpr:
    """The jaxpr that a `ClosedJaxpr` wraps, where JAX still has that class."""
    return jaxpr if isinstance(jaxpr, core.Jaxpr) else jaxpr.jaxpr


def _is_jaxpr(value: object) -> bool:
    return hasattr(type(value), "eqns")


def _is_float_literal(atom: Atom) -> bool:
    aval = atom.aval if isinstance(atom, core.Literal) else None
    return isinstance(aval, jax.core.ShapedArray) and not aval.shape and aval.dtype.kind in "fc"


def _operation(equation: Equation) -> tuple[str, dict[str, Any]]:
    """The name of what an equation does, and the parameters that decide its values."""
    name, params = equation.primitive.name, equation.params
    if name == "call_hi_primitive":  # JAX's newer operations are objects behind this one name.
        kind = type(params["_prim"])
        name, params = kind.__name__, params["_prim"].params | {"kind": kind}
        if name in _CUSTOM_RULES:
            params["traced"] = params["traced"].jaxpr
    return name, {key: params[key] for key in _DECISIVE[name]} if name in _DECISIVE else params


def _inner_jaxprs(equation: Equation) -> list[Jaxpr]:
    values = _operation(equation)[1].values()
    return [v for value in values for v in _as_tuple(value) if _is_jaxpr(v)]


def _contents(jaxpr: Jaxpr) -> _Contents:
    if jaxpr not in _CONTENTS:
        equations = jaxpr.eqns
        inner = [j for equation in equations for j in _inner_jaxprs(equation)]
        parts = list(map(_contents, inner))
        operands = (v for equation in equations for v in equation.invars)
        _CONTENTS[jaxpr] = _Contents(
            len(equations) + sum(part.equations for part in parts),
            frozenset(_operation(e)[0] for e in equations).union(*(part.names for part in parts)),
            [v.val for v in operands if isinstance(v, core.Literal)]
            + [literal for part in parts for literal in part.literals],
            [array for j in inner for array in _all_constants(j)],
            _together(list(map(_cost_of, equations))),
        )
    return _CONTENTS[jaxpr]


def _cost_of(equation: Equation) -> Cost:
    name, params = _operation(equation)
    outputs = [v.aval for v in equation.outvars if isinstance(v.aval, jax.core.ShapedArray)]
    sizes, arithmetic = list(map(nbytes, outputs)), float(sum(a.size for a in outputs))
    if name == "dot_general":
        shape, axes = equation.invars[0].aval.shape, params["dimension_numbers"][0][0]
        arithmetic *= 1 + math.prod(shape[axis] for axis in axes) / _PRODUCTS_AT_ONCE
    elif name == "conv_general_dilated":
        kernel, channels = equation.invars[1].aval, params["dimension_numbers"].rhs_spec[0]
        arithmetic *= 1 + kernel.size / max(kernel.shape[channels], 1) / _PRODUCTS_AT_ONCE
    parts = [Cost(max(sizes, default=0), sum(sizes), 1, arithmetic)]
    turns = math.inf if name == "while" else params["length"] if name == "scan" else 1
    for inner in _inner_jaxprs(equation):
        largest, total, *per_turn = _contents(inner).cost
        parts.append(Cost(largest, total, *(n and n * turns for n in per_turn)))
    return _together(parts)


def _together(costs: list[Cost]) -> Cost:
    largest, *others = zip(Cost(), *costs, strict=True)
    return Cost(max(largest), *map(sum, others))


def _all_constants(jaxpr: Jaxpr) -> list:
    return [*constants(jaxpr), *_contents(jaxpr).arrays]


def _names(jaxpr: Jaxpr) -> frozenset[str]:
    return _contents(jaxpr).names


def _as_tuple(value: object) -> tuple:
    """A parameter holds one value or, as with the branches of a `cond`, several."""
    return value if isinstance(value, tuple) else (value,)


def _with_copied_constants(equation: Equation) -> Equation:
    """The equation with copies of the arrays that its inner functions close over.

    A user's `jit` holds such arrays, and the user may write to them while a run is under way.
    """
    changed = {}
    for name, value in equation.params.items():
        old = _as_tuple(value)
        new = tuple(_copied_jaxpr(v) if _is_jaxpr(v) else v for v in old)
        if not all(map(operator.is_, new, old)):
            changed[name] = getattr(value, "_make", tuple)(new) if old is value else new[0]
    return equation.replace(params=equation.params | changed) if changed else equation


def _copied_jaxpr(jaxpr: Jaxpr) -> Jaxpr:
    """The jaxpr with copies of its arrays. An earlier copy serves until one of them is written."""

    def unchanged(array: object, copy: object) -> bool:
        return array is copy or to_numpy(array).tobytes() == to_numpy(copy).tobytes()

    earlier = _COPIES.get(jaxpr) or jaxpr
    if jaxpr in _COPIES and all(map(unchanged, _all_constants(jaxpr), _all_constants(earlier))):
        return earlier
    copy = _fresh_copy(jaxpr)
    _COPIES[jaxpr] = None if copy is jaxpr else copy  # Holding the key itself would keep it alive.
    return copy


def _fresh_copy(jaxpr: Jaxpr) -> Jaxpr:
    arrays = list(map(copied, constants(jaxpr)))
    equations = list(map(_with_copied_constants, jaxpr.eqns))
    if all(map(operator.is_, [*arrays, *equations], [*constants(jaxpr), *jaxpr.eqns])):
        return jaxpr  # JAX's caches, and ours, know it by its identity.
    if _body(jaxpr) is not jaxpr:
        return jaxpr.replace(jaxpr=_body(jaxpr).replace(eqns=equations), consts=arrays)
    return jaxpr.replace(eqns=equations, **({"consts": arrays} if arrays else {}))


def _structure(body: Jaxpr) -> Hashable:
    """All that a jaxpr computes, with its variables numbered in the order that they appear."""
    numbers: dict[Atom, int] = {}

    def atom(v: Atom) -> Hashable:
        if isinstance(v, core.Literal):
            return v.aval, _key(v.val)
        return v.aval, numbers.setdefault(v, len(numbers))

    def equation(e: Equation) -> Hashable:
        return e.primitive, e.ctx, _key(_operation(e)), *map(atom, [*e.invars, *e.outvars])

    inputs = tuple(map(atom, [*body.constvars, *body.invars]))
    return inputs, tuple(map(equation, body.eqns)), tuple(map(atom, body.outvars))


def _key(value: object) -> Hashable:
    """A parameter's value as a key. What cannot be hashed equals only itself."""
    if _is_jaxpr(value):
        if value not in _KEYS:
            _KEYS[value] = _structure(_body(value)), _key(constants(value))
        return _KEYS[value]
    if isinstance(value, dict):
        return tuple((name, _key(item)) for name, item in value.items())
    if isinstance(value, tuple | list):
        return tuple(map(_key, value))
    if (is_array(value) and not is_tracer(value)) or isinstance(value, float | complex):
        array = to_numpy(value)
        return array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()
    return Static(value)


def _graph(jaxpr: Jaxpr, inputs: list | None = None) -> list:
    body = _body(jaxpr)
    if inputs is None:
        inputs = [f"input {i}" for i in range(len(body.invars))]
    arrays = (to_numpy(a[...] if isinstance(a, jax.Ref) else a) for a in constants(jaxpr))
    nodes = dict(zip(body.invars, inputs, strict=True))
    nodes |= zip(body.constvars, arrays, strict=False)

    def node(atom: Atom) -> object:
        return to_numpy(atom.val) if isinstance(atom, core.Literal) else nodes.get(atom)

    for equation in body.eqns:
        (name, params), operands = _operation(equation), list(map(node, equation.invars))
        if name in _WRAPPERS:
            outputs = _graph(params[_WRAPPERS[name]], operands)
        else:
            described = [[key, _described(params[key])] for key in sorted(params)]
            operation = [name, described, *operands]
            outputs = [[i, operation] for i in range(len(equation.outvars))]
        nodes |= zip(equation.outvars, outputs, strict=True)
    return list(map(node, body.outvars))


def _described(value: object) -> object:
    if _is_jaxpr(value):
        return _graph(value)
    if isinstance(value, tuple | list):
        return list(map(_described, value))
    # Anything else, such as a callback, has no description that is the same in every process.
    return str(value) if isinstance(value, int | float | str | np.generic | np.dtype) else None
