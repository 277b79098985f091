"""Objectives that JAX cannot trace: plain Python, NumPy, simulators."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import Array

from jabc._core.partition import Partition, is_tracer
from jabc._core.space import Layout, Space
from jabc._problem.objective import evaluate


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Host:
    """The user's functions, called on one NumPy point at a time."""

    parts: Partition
    layout: Layout = field(metadata={"static": True})
    dtype: np.dtype = field(metadata={"static": True})

    @classmethod
    def of(cls, fun: Callable, constraints: Callable | None, args: tuple, space: Space) -> "Host":
        # Only an argument that holds a tracer is taken apart; the others arrive as themselves.
        held = [a if any(map(is_tracer, jax.tree.leaves(a))) else _Opaque(a) for a in args]
        parts = Partition.of((_Opaque(fun), _Opaque(constraints), *held), is_tracer)
        return cls(parts, space.layout, np.dtype(jax.dtypes.canonicalize_dtype(float)))

    def call(self, x: Any, active: Any) -> tuple[np.ndarray, np.ndarray]:
        """The values and violations of rows x. A finished trial's rows are not evaluated."""
        parts = jax.tree.map(np.array, self.parts).whole()
        fun, constraints, *args = (p.value if isinstance(p, _Opaque) else p for p in parts)
        pairs = np.full((2, len(x)), np.inf)
        if active:
            for i, point in enumerate(np.asarray(x)):
                pairs[:, i] = evaluate(np, fun, constraints, tuple(args), self.layout, point)
        with np.errstate(over="ignore"):
            values, violations = pairs.astype(self.dtype)
        return values, violations

    def rows(self, x: Array, active: Array) -> tuple[Array, Array]:
        """`call`, from inside a compiled program."""
        column = jax.ShapeDtypeStruct(x.shape[:1], self.dtype)
        return jax.pure_callback(
            Host.call, (column, column), self, x, active, vmap_method="sequential"
        )


class _Opaque:
    """A leaf, whatever it holds."""

    def __init__(self, value: Any) -> None:
        self.value = value
