"""A traced function, split into its code and its numbers, so that equal code is compiled once.

`jax.jit` knows a function by its identity. So it compiles again for each new lambda, and yet goes
on using old data after a global has changed. We trace the function every time that it is used,
since a trace holds exactly what the function reads. The trace's arrays and floats then become
arguments, and what remains is the key under which a compiled program is kept.

If two different functions ever got equal keys, one would silently be solved in place of the other.
So whatever is not understood makes a key unequal, and costs only a compilation.
"""

from collections import deque
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import jax
import numpy as np

from jabc._common.checks import warn
from jabc._common.types import EitherArray, PyTree, TreeDef
from jabc._jax import jaxprs
from jabc._jax.jaxprs import Jaxpr
from jabc._jax.partition import copied, is_tracer, on_a_mesh, shapes_of, to_numpy

PROGRAMS_KEPT = 16  # This bounds the memory that a stream of different objectives can hold.

_steady_digests: deque[int] = deque(maxlen=64)  # of programs whose numbers have come twice


@dataclass(frozen=True)
class Code:
    """A jaxpr that takes its numbers as arguments. It equals any other of the same structure.

    Derivative rules play no part in that, so a derivative must be a `Program` in its turn.
    """

    jaxpr: Jaxpr = field(compare=False)
    structure: Hashable = field(repr=False)
    counts: tuple[tuple[str, int], ...]  # how many floats of each dtype it takes, in order

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash(self.structure)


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
        """The function as it is now, for arguments of the shapes of `like`."""
        trace, shapes = _trace(function, *like)
        arrays = list(map(copied, jaxprs.constants(trace)))
        jaxpr, numbers, structure = jaxprs.lifted(trace)
        counts = tuple((dtype, len(vector)) for dtype, vector in numbers.items())
        return cls(Code(jaxpr, structure, counts), jax.tree.structure(shapes), arrays, numbers)

    @classmethod
    def steady(cls, function: Callable, *like: object, warning: str) -> "Program":
        """`of`, with a warning if each trace has other numbers, as when NumPy draws them."""
        program = cls.of(function, *like)
        digest = program.digest()
        # A random draw never comes twice, so numbers that were seen before need no second trace.
        if digest in _steady_digests or cls.of(function, *like).digest() == digest:
            _steady_digests.append(digest)
        else:
            warn(warning)
        return program

    def __call__(self, *arguments: object) -> PyTree:
        numbers = [self.numbers[dtype][i] for dtype, n in self.code.counts for i in range(n)]
        inputs = [*self.arrays, *numbers, *jax.tree.leaves(arguments)]
        return jax.tree.unflatten(self.returns, jaxprs.evaluate(self.code.jaxpr, inputs))

    def digest(self) -> int:
        """A hash of all its numbers, by which two traces in one process can be compared."""
        numbers = jax.tree.leaves((self, jaxprs.inner_numbers(self.code.jaxpr)))
        return hash(tuple(to_numpy(a).tobytes() for a in numbers if not is_tracer(a)))


def run_compiled(function: Callable, *arguments: object, differentiated: bool = False) -> PyTree:
    """A `jit` that traces at every call, and compiles only code that it has not seen.

    If the result may be `differentiated`, equal code with other derivative rules will not do.
    """
    program = Program.of(function, *arguments)
    leaves, structure = jax.tree.flatten(program)
    fresh = differentiated and jaxprs.has_rules(program.code.jaxpr)
    return (_jitted.__wrapped__ if fresh else _jitted)(structure)(leaves, *arguments)


@lru_cache(PROGRAMS_KEPT)
def _jitted(structure: TreeDef) -> Callable:
    return jax.jit(lambda leaves, *arguments: jax.tree.unflatten(structure, leaves)(*arguments))


def _trace(function: Callable, *like: object) -> tuple[Jaxpr, PyTree]:
    """The jaxpr and the shapes that it returns. A `Ref` that it reads gives its present value."""
    if jax.sharding.get_abstract_mesh().empty and any(map(on_a_mesh, jax.tree.leaves(like))):
        # The trace would name the arguments' mesh, and could then not run on the solve's devices.
        like = jax.tree.unflatten(*shapes_of(like))
    trace, shapes = jaxprs.trace(function, *like)
    constants = jaxprs.constants(trace)
    values = {i: a[...] for i, a in enumerate(constants) if isinstance(a, jax.Ref)}
    if not values:
        return trace, shapes
    if jaxprs.writes_to_ref(trace):
        raise ValueError("the function writes to a jax.Ref, which a search cannot: use host=True")

    def with_local_refs(*arguments: object) -> list:
        local = [jax.new_ref(values[i]) if i in values else a for i, a in enumerate(constants)]
        return jaxprs.evaluate(trace, [*local, *jax.tree.leaves(arguments)])

    return jaxprs.trace(with_local_refs, *like)[0], shapes
