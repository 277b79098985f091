"""Objectives that JAX cannot trace: plain Python, NumPy, simulators."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import jax
import numpy as np
from jax import Array

from jabc._common.checks import default_float
from jabc._common.types import Workers
from jabc._fingerprint import fingerprint
from jabc._jax.config import JaxConfig
from jabc._jax.partition import Opaque, Partition, is_key, is_tracer
from jabc._problem.constraints import Constraint
from jabc._problem.evaluator import Data, Evaluations, Evaluator, Signature
from jabc._problem.host.call_cache import Visit
from jabc._problem.host.caller import COLUMNS, Caller, Functions
from jabc._problem.host.simulator import Simulator
from jabc._space.space import Space


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Host(Evaluator):
    """The user's functions, called on NumPy arrays.

    Nobody knows how many limits there are until the first call, so their norm stands for them all.
    """

    parts: Partition
    space: Space
    batched: bool = field(metadata={"static": True})
    noisy: bool = field(metadata={"static": True})
    config: JaxConfig = field(metadata={"static": True})  # the user's, in which to call them

    shardable = False
    on_host = True

    @classmethod
    def of(
        cls,
        fun: Callable,
        rules: Sequence[Constraint],
        args: tuple,
        data: Data,
        space: Space,
        batched: bool,
        noisy: bool,
        config: JaxConfig,
    ) -> "Host":
        # Only an argument that holds a tracer is taken apart; the others arrive as themselves.
        held = [a if any(map(is_tracer, jax.tree.leaves(a))) else Opaque(a) for a in args]
        parts = Partition.of((Opaque(fun), *map(Opaque, rules), held), is_tracer)
        signature = Signature(default_float(), min(len(rules), 1))
        return cls(signature, parts, space, batched, noisy, config, data=data)

    def functions(self) -> tuple[Callable, list[Constraint], tuple]:
        """The objective, the constraints and the args."""
        fun, *rules, held = jax.tree.map(np.array, self.parts).combined()
        args = tuple(a.value if isinstance(a, Opaque) else a for a in held)
        return unwrapped(fun.value), [rule.value for rule in rules], args

    def table(self, x: np.ndarray) -> np.ndarray:
        """For these rows, by calls that no simulator records."""
        caller = Caller(self._functions(), simulator=self._simulator)
        try:
            return self.rounded(caller(x, self.data))
        finally:
            caller.close()

    def code(self) -> fingerprint.Fingerprint | None:
        return fingerprint.of_code(self.functions()) if self.noisy else None

    def caller(self, workers: Workers | None, sign: int, many: bool) -> Caller:
        """For a search, of one problem or of `many`."""
        functions = self._functions()
        visit = Visit(self, functions.space, functions.fun, functions.args, sign, self.noisy, many)
        return Caller(functions, workers, self._simulator, visit)

    def rounded(self, table: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            return table.astype(self.signature.dtype, copy=False)

    def rows(self, x: Array, keys: Array | None, wanted: Array) -> Evaluations:
        table = jax.ShapeDtypeStruct((len(x), COLUMNS), self.signature.dtype)
        return evaluations(
            jax.pure_callback(_call_first, table, self, x, wanted, vmap_method="sequential")
        )

    @property
    def _simulator(self) -> Simulator | None:
        fun = self.parts.combined()[0].value
        return fun if isinstance(fun, Simulator) else None

    def _functions(self) -> Functions:
        space = jax.tree.map(lambda a: a if is_key(a) else np.asarray(a), self.space)
        return Functions(*self.functions(), space, self.batched, self.noisy, self.config)


def unwrapped(fun: Callable) -> Callable:
    """The user's, out of any `Simulator`."""
    return fun.fun if isinstance(fun, Simulator) else fun


def evaluations(table: Array) -> Evaluations:
    return Evaluations(table[:, 0], table[:, 1], table[:, 2:])


def _call_first(host: Host, x: Array, wanted: Array) -> np.ndarray:
    table, count = np.full((len(x), COLUMNS), np.inf, host.signature.dtype), int(wanted)
    table[:count] = host.given(jax.tree.map(np.array, host.data)).table(np.asarray(x)[:count])
    return table
