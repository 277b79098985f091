"""Recognises a problem or an algorithm by what it does, for saved runs and studies alike.

A trace tells every edit, but only under the same JAX. Values at fixed points outlast any upgrade,
but miss an edit elsewhere. So both are kept, and code is inspected only if neither can be had.
"""

import hashlib
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jabc._common.types import AskTell, PyTree
from jabc._fingerprint import fingerprint
from jabc._fingerprint.evidence import COARSELY, Evidence, KnownCode, Verdict, disagree, spelled
from jabc._fingerprint.fingerprint import Fingerprint
from jabc._jax import jaxprs
from jabc._jax.program import run_compiled
from jabc._problem.constraints import excess
from jabc._problem.problem import SearchProblem
from jabc._solve.step.search import Search
from jabc._space.bounds import Box
from jabc._space.choice_options import ChoiceOptions
from jabc._space.layout import Layout
from jabc._space.orderings import Permutation
from jabc._space.space import as_space
from jabc.algorithms._choosing import searcher_for
from jabc.algorithms._searcher import Briefing

_TRACED_PROBES = 64
_COLUMNS = ("the objective", "the constraints' violation", "a sum of the constraints")
# An algorithm is rehearsed for this many steps. In many more, a chaotic map would magnify rounding.
_STEPS = 24


class Found(NamedTuple):
    """Points that a search has evaluated, the best first."""

    x: np.ndarray
    outputs: np.ndarray  # each one's value and violation, NaN where they are not known
    floor: float = -np.inf  # Any better value was recorded as this one. Negated when maximizing.
    size: float = 1.0  # of a typical value, if no fixed points tell it

    @classmethod
    def ranked(cls, problem: SearchProblem, x: np.ndarray, outputs: np.ndarray) -> "Found":
        """The best points of some trials, less those of trials that found nothing."""
        values, violations = outputs.T
        order = np.lexsort([problem.sign * values, violations])
        order = order[np.isfinite(np.where(violations > 0, violations, values))[order]]
        known = np.isfinite(outputs) & (not problem.noisy)
        return cls(x[order], np.where(known, outputs, np.nan)[order])


class KnownProblem:
    """A problem of this process, to be compared with the evidence that was stored of one.

    A host's functions may be costly, so they are called once at most for each point.
    """

    def __init__(self, search: Search, code: Fingerprint | None, host_probes: int) -> None:
        """`code` describes a noisy host's functions, read before they changed their state."""
        self._host_probes = host_probes
        self._problem, self._code = search.problem, code
        self._host = search.problem.objective.on_host
        self._starts = search.starts
        self._eps = float(jnp.finfo(search.problem.signature.dtype).eps)
        self._called: dict[bytes, np.ndarray] = {}

    @cached_property
    def arguments(self) -> dict[str, object]:
        problem, space = self._problem, self._problem.space
        coordinates = {
            "the lower bound": space.lower,
            "the upper bound": space.upper,
            "x0": self._starts if len(self._starts) else None,
        }
        arrays = coordinates | {"distances": space.distances, "integrality": problem.integers}
        if (scale := space.layout.scale) is not None:
            given = {name: np.asarray(u) for name, u in coordinates.items() if u is not None}
            arrays |= {name + COARSELY: scale.coarse(u) for name, u in given.items()}
        return {name: spelled(array) for name, array in arrays.items()} | {
            "the shape of x": [list(shape) for shape in space.layout.shapes],
            "the parameters": _parameters(space.layout),
            "the dtype": f"{space.dtype} with {problem.signature.dtype} values",
            "maximize": problem.sign < 0,
            "noisy": problem.noisy,
            "host": self._host,
            "the number of constraints": problem.signature.limits,
        }

    def evidence(self) -> Evidence:
        if self._code:
            return {"fingerprint": self._code}
        if self._host:
            return {"values": self._probed}
        return {"fingerprint": fingerprint.of_trace(self._trace), "values": self._probed}

    def compare(self, old: Evidence, found: Found) -> Verdict:
        """By its trace if that settles it, and else by its values at stored and fixed points."""
        if self._code:
            return KnownCode(self._code).compare(old)
        differs = "unknown"
        if "fingerprint" in old and not self._host:
            differs = fingerprint.compared(old["fingerprint"], self.evidence()["fingerprint"])
            if differs == "same" and not jaxprs.calls_python(self._trace):
                return Verdict()
        probes = zip(self._probes, old.get("values", []), strict=False)
        known = [(x, np.array(row, float)) for x, row in probes if row]
        count = 1 if self._host else len(found.x)
        best = found._replace(x=found.x[:count], outputs=found.outputs[:count])
        verdict = self._compare_values(best)
        if known and verdict == Verdict():
            x, outputs = map(np.array, zip(*known, strict=True))
            verdict = self._compare_values(Found(x, outputs))
        if not verdict.change and differs in ("code", "data"):
            return Verdict(f"the {differs} of the objective or a constraint is not the same")
        if not (known or np.isfinite(found.outputs).any()) and self._problem.noisy and len(found.x):
            return Verdict(doubt="an older jabc stored nothing that tells a noisy problem")
        return verdict

    def _compare_values(self, found: Found) -> Verdict:
        if not np.isfinite(found.outputs).any():
            return Verdict()
        old, sign = found.outputs, self._problem.sign
        new = self._outputs(found.x)[:, : old.shape[1]].copy()
        new[:, 0] = sign * np.maximum(sign * new[:, 0], found.floor)
        eps = max(_precision(old), self._eps)
        wrong = ~np.isnan(old) & disagree(old, new, eps)
        if wrong.any():
            # Near zero, rounding is in proportion to the terms that cancel, and not to their sum.
            wrong &= disagree(old, new, 0, eps**0.8 * self._sizes(found)[: old.shape[1]])
        for row, column in np.argwhere(wrong):
            if not self._is_repeatable(found.x[row]):
                return Verdict(doubt="it gives other values each time, as if noisy=True were meant")
            return Verdict(
                f"{_COLUMNS[column]} gave {old[row, column]} there and gives {new[row, column]} "
                "here at one x"
            )
        return Verdict()

    def _is_repeatable(self, x: np.ndarray) -> bool:
        first = self._outputs(x[None])
        self._called.clear()
        return not disagree(first, self._outputs(x[None]), self._eps).any()

    def _sizes(self, found: Found) -> np.ndarray:
        """Each output's typical size in the box. A median, which no huge penalty can sway."""
        rows = [row for row in self._probed if row] or [[repr(found.size), "1", "1"]]
        sizes = (abs(a[np.isfinite(a) & (a != 0)]) for a in np.array(rows, float).T)
        return np.array([np.median(size) if len(size) else 1.0 for size in sizes])

    @cached_property
    def _probes(self) -> np.ndarray:
        """A Latin hypercube. Stored files rely on this recipe, and NumPy keeps this stream."""
        space, count = self._problem.space, self._host_probes if self._host else _TRACED_PROBES
        draws = np.random.RandomState(0).random_sample((2, count, space.dim))
        u = (draws[0].argsort(0) + draws[1]) / count
        if space.orderings:
            return u.argsort(1).astype(space.dtype)
        lower, upper = np.asarray(space.lower, float), np.asarray(space.upper, float)
        x = np.clip((1 - u) * lower + u * upper, lower, upper).astype(space.dtype)
        return np.asarray(self._problem.rounded(x)) if count else x

    @cached_property
    def _probed(self) -> list[list[str]]:
        if not self._host:
            return _as_text(self._outputs(self._probes))
        rows: list[list[str]] = [[] for _ in self._probes]
        for i, x in enumerate(self._probes):
            with suppress(Exception):  # A simulator may fail where no search has been.
                (rows[i],) = _as_text(self._outputs(x[None]))
        return rows

    def _outputs(self, x: np.ndarray) -> np.ndarray:
        """The `_COLUMNS` for each row of x. A host has only the first two."""
        x = x.astype(self._problem.space.dtype)
        if not self._host:
            # One point at a time, since a single evaluation may fill the memory.
            return np.asarray(run_compiled(lambda rows: lax.map(self._at, rows), x), float)
        for point in x:
            if point.tobytes() not in self._called:
                self._called[point.tobytes()] = self._problem.objective.table(point[None])[0, :2]
        return np.array([self._called[point.tobytes()] for point in x], float)

    def _at(self, x: Array) -> Array:
        problem = self._problem
        key = jax.random.key(0, impl="threefry2x32") if problem.noisy else None
        value, limits = problem.objective(x, key)
        violation = excess(jnp, limits, problem.signature.equalities).sum()
        summed = abs(limits) @ fingerprint.weights(len(limits)).astype(limits.dtype)
        return jnp.stack([value, violation, summed])

    @cached_property
    def _trace(self) -> jaxprs.Jaxpr:
        return jaxprs.trace(self._at, self._probes[0])[0]


class KnownAlgorithm:
    """A user's ask/tell algorithm, by the points that it asks for when told made-up values."""

    def __init__(self, algorithm: AskTell, dim: int, orderings: bool, max_evals: int) -> None:
        self._algorithm, self._dim = algorithm, dim
        self._orderings, self._max_evals = orderings, max_evals
        self._revision = getattr(algorithm, "_REVISION", 0)

    def evidence(self) -> Evidence:
        evidence: Evidence = {"orderings": self._orderings, "revision": self._revision}
        if self._fingerprint:
            evidence |= {"fingerprint": self._fingerprint, "values": _as_text(self._asked)}
        return evidence

    def compare(self, old: Evidence) -> Verdict:
        if "fingerprint" not in old or not self._fingerprint:
            return Verdict(doubt="nothing was stored that it can be compared with")
        differs = fingerprint.compared(old["fingerprint"], self._fingerprint)
        if differs == "same":
            return Verdict()
        if differs != "unknown":
            return Verdict(f"the algorithm's {differs} is not the same")
        if old["revision"] != self._revision or not (old["values"] and len(self._asked)):
            return Verdict(doubt="it cannot be compared under another version of JAX or jabc")
        same = np.allclose(np.array(old["values"], float), self._asked, 1e-4, 0, equal_nan=True)
        return Verdict("" if same else "the algorithm asks for other points")

    @cached_property
    def _trace(self) -> jaxprs.Jaxpr | None:
        with suppress(Exception):  # It may suit only the problems that it was written for.
            return jaxprs.trace(self._rehearsal, jax.random.key(0))[0]
        return None

    @cached_property
    def _fingerprint(self) -> Fingerprint | None:
        return fingerprint.of_trace(self._trace) if self._trace else None

    @cached_property
    def _asked(self) -> np.ndarray:
        if not self._trace or jaxprs.decomposes(self._trace) or jaxprs.calls_python(self._trace):
            return np.zeros((0, 1))
        key = jax.random.key(0, impl="threefry2x32")
        return np.asarray(run_compiled(self._rehearsal, key), float)[None]

    def _rehearsal(self, key: Array) -> Array:
        """A sum of each step's points. The values ignore them, so rounding cannot build up."""
        places = fingerprint.weights(self._dim)
        bounds: Box | Permutation = Box(-places, 2 * places)
        if self._orderings:
            bounds = Permutation(self._dim, abs(places[:, None] - places))
        algorithm = searcher_for(self._algorithm, as_space(bounds), noisy=False, gradients=False)
        algorithm = algorithm._planned_for(self._max_evals)
        if isinstance(bounds, Box):
            bounds = Box(jnp.asarray(bounds.lower), jnp.asarray(bounds.upper))

        def step(state: PyTree, number: Array) -> tuple[PyTree, Array]:
            x, state = algorithm.ask(state)
            values = (jnp.arange(len(x)) * 37 + number * 53) % 101 + 200.0 - number
            total = abs(x).ravel() @ fingerprint.weights(x.size)
            return algorithm._tell_in_solve(state, values.astype(total.dtype), None, None), total

        evals, no_starts = jnp.int32(self._max_evals), jnp.zeros((0, 0))
        first = algorithm._init_in_solve(key, bounds, evals, no_starts, Briefing())
        return lax.scan(step, first, jnp.arange(_STEPS))[1]


def _parameters(layout: Layout) -> str | None:
    """A description of the parameters' kinds, scales and options, unless they form a plain box."""
    if layout.plain:
        return None
    kinds = [
        (kind.labels if kind.table is None else spelled(_flat(kind.table)))
        if isinstance(kind, ChoiceOptions)
        else getattr(kind, "name", "held")
        for kind in layout.kinds
    ]
    # Stored runs and studies hold this digest, so a later field joins it only where it is used.
    fields = vars(layout.scale).items() if layout.scale else ()
    scale = [spelled(array) for name, array in fields if name != "groups" or array is not None]
    digest = hashlib.sha256(repr((layout.paths, kinds, scale)).encode()).hexdigest()[:8]
    return f"{len(layout.paths)} from {layout.paths[0]} on (digest {digest})"


def _flat(tree: PyTree) -> np.ndarray:
    return np.concatenate([np.real(leaf).ravel() for leaf in jax.tree.leaves(tree)])


def _precision(outputs: np.ndarray) -> float:
    """The epsilon of float32 if the outputs were evidently computed in it, else of float64."""
    finite = outputs[np.isfinite(outputs)].astype(float)
    with np.errstate(over="ignore"):
        single, short = ((finite.astype(t) == finite).all() for t in (np.float32, np.float16))
    narrow = outputs.dtype == np.float32 or (single and not short and (finite % 1).any())
    return float(np.finfo(np.float32 if narrow else np.float64).eps)


def _as_text(table: np.ndarray) -> list[list[str]]:
    return [list(map(repr, row)) for row in table.tolist()]
