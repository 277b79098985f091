"""The evaluator for an objective that JAX cannot trace, such as NumPy code or a simulator.

Such an objective runs on the host, which is JAX's word for ordinary Python outside a compiled
program. A search calls it between compiled steps, or under `jit` through a callback.
"""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jabc._common.checks import default_float
from jabc._common.types import PyTree, Workers
from jabc._fingerprint import fingerprint
from jabc._jax.config import JaxConfig
from jabc._jax.partition import Opaque, Partition, is_key, is_tracer
from jabc._problem.evaluator import Data, Evaluations, Evaluator, Signature
from jabc._problem.host.call_cache import Visit
from jabc._problem.host.caller import COLUMNS, Caller, Functions, Rows
from jabc._problem.host.simulator import Simulator
from jabc._problem.linearized import blank, of_stencil
from jabc._problem.residuals import MISSING, Residuals
from jabc._space.scale import Scale
from jabc._space.space import Space
from jabc.algorithms._fitting.landings import Linearization


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Host(Evaluator):
    """The user's functions, which are called on NumPy arrays.

    The number of limits is unknown until the first call, so the search sees a single limit, which
    is the norm of their excesses.
    """

    parts: Partition
    space: Space
    batched: bool = field(metadata={"static": True})
    noisy: bool = field(metadata={"static": True})
    # The functions run under these JAX settings, which are the user's.
    config: JaxConfig = field(metadata={"static": True})

    shardable = False
    on_host = True

    @classmethod
    def of(cls, functions: Functions, data: Data) -> "Host":
        fun, constraints, args, space, batched, noisy, config, fit = functions
        # Only an argument that holds a tracer is taken apart; the others arrive as themselves.
        held = [a if any(map(is_tracer, jax.tree.leaves(a))) else Opaque(a) for a in args]
        parts = Partition.of(
            (Opaque(fun), fit and Opaque(fit), *map(Opaque, constraints), held), is_tracer
        )
        signature = Signature(default_float(), min(len(constraints), 1))
        absolute_sigma = None if fit is None else bool(fit.absolute_sigma)
        return cls(
            signature,
            parts,
            space,
            batched,
            noisy,
            config,
            data=data,
            absolute_sigma=absolute_sigma,
        )

    def scaled(self, scale: Scale) -> "Host":
        return replace(self, space=self.space.scaled(scale))

    def table(self, x: np.ndarray) -> np.ndarray:
        """Evaluate these rows, by calls that no simulator records."""
        return self.rounded(self._called(x, len(x)).table)

    def python_functions(self) -> object:
        fun, constraints, *_ = self._functions()
        return unwrapped(fun), constraints

    def code(self) -> fingerprint.Fingerprint | None:
        if not self.noisy:
            return None
        fun, constraints, args, *_ = self._functions()
        return fingerprint.of_code((unwrapped(fun), constraints, args))

    def caller(self, workers: Workers | None, sign: int, many: bool) -> Caller:
        """The caller for one search. `many` says whether that search has several problems."""
        fun, _, args, space, *_ = functions = self._functions()
        visit = Visit(self, space, unwrapped(fun), args, sign, self.noisy, many)
        return Caller(functions, workers, visit)

    def rounded(self, table: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return table.astype(self.signature.dtype, copy=False)

    def linearization(self, rows: Rows, stencil: range, data: Data) -> Linearization:
        """What the residuals at these rows of a fit tell of the first of them."""
        missing = data.get(MISSING, False)
        return of_stencil(list(map(rows.misfits.get, stencil)), missing, self.signature.dtype)

    def rows(
        self, x: Array, keys: Array | None, wanted: Array, stencil: bool = False
    ) -> Evaluations:
        """If the rows are a fit's `stencil`, its linearization takes the place of gradients."""
        dtype = self.signature.dtype
        like = np.zeros((len(x), COLUMNS), dtype), blank(len(x) - 1, dtype) if stencil else None
        return Told(
            *jax.pure_callback(_CALLBACKS[stencil], like, self, x, wanted, vmap_method="sequential")
        ).evaluations()

    def _called(self, x: np.ndarray, count: int) -> Rows:
        """The rows, with the first `count` evaluated and the rest left worst."""
        rows = Rows.at(x)
        with closing(Caller(self._functions())) as caller:
            caller.fill(rows, range(count), [0] * len(x), lambda _: self.data)
        return rows

    def _functions(self) -> Functions:
        """The functions, with NumPy arrays wherever they were given JAX's tracers."""
        fun, fit, *constraints, held = jax.tree.map(np.array, self.parts).combined()
        args = tuple(a.value if isinstance(a, Opaque) else a for a in held)
        space = jax.tree.map(lambda a: a if is_key(a) else np.asarray(a), self.space)
        constraints = [constraint.value for constraint in constraints]
        modes = self.batched, self.noisy, self.config
        return Functions(fun.value, constraints, args, space, *modes, fit and fit.value)


def simulator_in(fun: Callable) -> Simulator | None:
    """The objective if it is a `Simulator`, or the one that gives a fit its residuals."""
    fun = fun.fun if isinstance(fun, Residuals) else fun
    return fun if isinstance(fun, Simulator) else None


def unwrapped(fun: Callable) -> Callable:
    """The user's function, taken out of its `Simulator` if it is in one."""
    return fun.fun if isinstance(fun, Simulator) else fun


class Told(NamedTuple):
    """What the host hands to a program for one step. A few arrays cross over faster than many."""

    table: PyTree  # the values, the violations and each limit's excess, in columns
    linearization: Linearization | None = None  # of a fit
    marks: PyTree = None  # of a key

    def evaluations(self) -> Evaluations:
        table = self.table
        return Evaluations(table[:, 0], table[:, 1], table[:, 2:], self.linearization, self.marks)


def _call_first(stencil: bool, host: Host, x: Array, wanted: Array) -> tuple:
    """The callback under `jit`."""
    rows = host.given(jax.tree.map(np.array, host.data))._called(np.asarray(x), int(wanted))
    at = host.linearization(rows, range(len(x)), host.data) if stencil else None
    return host.rounded(rows.table), at


# JAX compiles a program again for each new callback, so these two are made only once.
_CALLBACKS = {stencil: partial(_call_first, stencil) for stencil in (False, True)}
