"""What every algorithm shares: the init/ask/tell protocol, its state, and settings as a pytree.

`Algorithm` checks the arguments, counts evaluations, keeps the best point and puts in the user's
starting points. So a subclass only says how its population starts, proposes and selects. Its float
settings are the leaves of a pytree, so that changing one does not compile anything again.
"""

import abc
import copy
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import cache, partial
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jabc._common import checks
from jabc._common.types import Count, PyTree, Seed, Tree
from jabc._jax import machine
from jabc._jax.fusion import once
from jabc._jax.partition import Static, namespace
from jabc._jax.program import Program, run_compiled
from jabc._jax.unstable import transforming
from jabc._numerics import random
from jabc._space.bounds import Bounds, Box
from jabc._space.orderings import Permutation
from jabc._space.space import Space, as_space
from jabc.algorithms._searcher import Briefing, Measured, Searcher

EVALS_PER_DIM = 10_000
# With `tol`, how long the best value must go without a gain. See `_confirmed` and `has_stalled`.
_QUIET_GENERATIONS = 20
_QUIET_EVALS_PER_DIM = 1000
_ROUNDING_EPSILONS = 32  # No tolerance is tighter than the rounding of a sum of many terms.
_UNSTEADY = (
    "the algorithm gives other numbers each time that it is traced, as with NumPy's random "
    "draws, and every step would repeat one draw. In a colony's hook use bee.phi, bee.u or u, "
    "and elsewhere jax.random with a key in the state."
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class State:
    """One trial, as plain arrays. `best_x`, `best_fun` and `nfev` are its public fields."""

    key: Array
    space: Space
    max_evals: Array
    nfev: Array
    best: Array  # best_x as a flat vector
    best_fun: Array
    starts: Array  # (n, D): the first points to be asked, perhaps none
    population: PyTree = None  # whatever the algorithm keeps between steps
    asked: Array | None = None  # the flat candidates, between ask and tell
    measured: Measured | None = None  # the constraints' measurements, which a solve adds for `tell`
    gradients: PyTree = None  # the gradients, which a solve adds if the algorithm descends
    # A solve that has `minima` keeps the catalogue in its record, and lends it for a step. With a
    # key, it adds the candidates' marks for `tell`.
    catalogue: PyTree = None
    marks: Array | None = None
    # A hash of a user's hooks, as they were traced at `init`. It is static, so `jit` compiles the
    # hooks again if a global that they read has changed.
    digest: int = field(default=0, metadata={"static": True})

    @property
    def best_x(self) -> PyTree:
        """The best point so far, in the structure of the bounds."""
        return self.space.layout.unravel(self.best)

    @property
    def dtype(self) -> np.dtype:
        """The type that moves are computed in: the box's, but at least float32."""
        return np.dtype(np.float64 if self.space.dtype == np.float64 else np.float32)

    def with_population(self, **changes: object) -> Self:
        """The state with these fields of its population replaced."""
        return replace(self, population=self.population._replace(**changes))

    def uniform_pair(self, stream: int, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """Two arrays of uniform numbers for the price of one, new at each step and stream."""
        return random.uniform_pair(self.key, self.nfev, stream, shape, self.dtype)

    def uniform(self, stream: int, shape: tuple[int, ...]) -> Array:
        """Uniform numbers in (0, 1), new at each step and stream."""
        return once(self.uniform_pair(stream, shape)[0])

    def scattered(self, stream: int, count: int) -> Array:
        """Points drawn uniformly in the box."""
        return self.space.from_unit(self.uniform(stream, (count, self.space.dim)))


class Algorithm(Searcher):
    """An optimizer whose methods are pure functions of its state.

    A subclass is a frozen dataclass, and works on flat vectors through the four abstract methods.
    It is a pytree: the fields annotated `float` are traced, and sizes and modes are static.
    """

    _REVISION: ClassVar[int] = 1
    _ORDERINGS: ClassVar[bool] = False  # whether it searches orderings, or else a box
    # Whether it asks for the user's starts itself, so that each gets a descent. Otherwise they take
    # the place of its first candidates.
    _ASKS_FOR_STARTS: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, _flatten, partial(_unflatten, cls))

    def init(
        self,
        key: Seed,
        bounds: Bounds,
        max_evals: Count | Array | None = None,
        *,
        x0: PyTree = None,
    ) -> State:
        """Begin a search that you drive yourself.

        Args:
            key: an integer or a JAX key.
            bounds: as for `minimize`.
            max_evals: the evaluations that schedules are spread over; 10,000 for each dimension
                by default. Stopping is up to you.
            x0: the first point to ask for, or with a leading axis several.

        Returns:
            The state before any evaluation.
        """
        space = as_space(bounds, x0)
        self._check_space(space)
        starts, space = space.points(x0), replace(space, layout=space.layout.for_tracing())
        size = self._size(space.dim)
        if not isinstance(max_evals, jax.core.Tracer):
            budget = default_budget(space.dim) if max_evals is None else max_evals
            why = f"(the budget must cover {type(self).__name__}'s first population)"
            max_evals = checks.count("max_evals", budget, size, why)
        machine.require(machine.LIVE_COPIES * size * space.dim * space.dtype.itemsize)
        arguments = (self._with_float_settings(), random.key_words(key), space, max_evals, starts)
        if self._built_in or transforming():
            return self._compiled(_init)(*arguments)
        digest = hash(behaviour_of(_first_ask, *arguments))
        return replace(run_compiled(_init, *arguments), digest=digest)

    def ask(self, state: State) -> tuple[PyTree, State]:
        """Propose the next points to evaluate.

        Args:
            state: from `init` or `tell`.

        Returns:
            The points, always the same number of rows, and the state to pass to `tell`.
        """
        return self._compiled(_ask)(self._with_float_settings(), state)

    def tell(self, state: State, values: ArrayLike | Sequence[float]) -> State:
        """Learn from the values of the points that were asked for.

        Args:
            state: from `ask`.
            values: one for each row. Lower is better, and NaN and infinities count as the worst.

        Returns:
            The next state.
        """
        if state.asked is None:
            raise ValueError("tell needs the state that ask returned: ask first, and keep it")
        values = jnp.asarray(values, state.best_fun.dtype)
        if values.shape != state.asked.shape[:1]:
            raise ValueError(
                f"tell needs one value for each of the {len(state.asked)} candidates, "
                f"not shape {values.shape}"
            )
        return self._compiled(_tell)(self._with_float_settings(), state, values)

    @abc.abstractmethod
    def _size(self, dim: int) -> int:
        """The evaluations that the first population takes, and so the least budget."""

    @abc.abstractmethod
    def _start(self, state: State) -> object:
        """The population before any evaluation."""

    @abc.abstractmethod
    def _propose(self, state: State) -> tuple[Array, object]:
        """Candidates inside the box, and the population."""

    @abc.abstractmethod
    def _select(self, state: State, candidates: Array, values: Array) -> PyTree:
        """The next population. The state's best point and `nfev` already include these values.

        If the state has a catalogue, the next one comes second in a pair.
        """

    def _init_in_solve(
        self, key: Array, bounds: Box | Permutation, evals: Array, starts: Array, briefing: Briefing
    ) -> State:
        state = self.init(key, bounds, evals, **({"x0": starts} if len(starts) else {}))
        return self._briefed(state, briefing)

    def _tell_in_solve(
        self, state: State, merits: Array, measured: Measured | None, gradients: Array | None
    ) -> State:
        return self.tell(replace(state, measured=measured, gradients=gradients), merits)

    def _with_evals_left(self, state: State, evals: int) -> State:
        return replace(state, max_evals=state.nfev + np.int32(evals))

    def _vmap_axes(self, state: State, box_per_problem: bool) -> PyTree:
        axes = replace(jax.tree.map(lambda _: 0, state), max_evals=None, nfev=None)
        return axes if box_per_problem else replace(axes, space=None)

    def _compiled(self, function: Callable) -> Callable:
        """The function, jitted unless it would run a user's code under a JAX transformation.

        There the code is traced afresh, since `jit` would keep the globals that it first read.
        """
        return _jitted(function) if self._built_in or not transforming() else function

    def _under_noise(self, shared: bool) -> Self:
        """The algorithm for a noisy objective. With `shared` noise a step's points share a key."""
        return self

    def _with_gradients(self) -> Self:
        """The algorithm for a solve that puts `gradients` in the state before every `tell`."""
        return self

    def _aged(self, state: State, amount: Array) -> State:
        population = self._aged_population(state.population, amount)
        return replace(state, best_fun=state.best_fun + amount, population=population)

    def _aged_population(self, population: PyTree, amount: Array) -> PyTree:
        """The population with `amount` added to its stored values. See `Searcher._aged`."""
        return population._replace(values=population.values + amount)

    def _briefed(self, state: State, briefing: Briefing) -> State:
        """The first state of a solve, after the algorithm has stored what it needs to know."""
        return state

    def _confirmed(self, state: State, tol: Array, quiet: Array) -> Array:
        """By default, half of the population must agree with the best value for some time."""
        values = state.population.values
        agreeing = jnp.sum(values <= state.best_fun + tolerance(tol, state.best_fun))
        return (2 * agreeing >= len(values)) & (quiet >= _QUIET_GENERATIONS * len(values))

    def _check_space(self, space: Space) -> None:
        if space.orderings != self._ORDERINGS:
            remedy = "jabc.CombinatorialABC" if space.orderings else "jabc.Permutation(n) as bounds"
            kind = "orderings" if space.orderings else "a box"
            raise ValueError(f"{type(self).__name__} cannot search {kind}: use {remedy}")

    def _with_float_settings(self) -> Self:
        """Make each setting a float, so that `limit=150` and `limit=150.0` share a program."""

        def as_float(value: ArrayLike) -> Array:
            if np.ndim(value) != 0:
                raise ValueError(f"settings must be scalars: use jax.vmap for the many in {self}")
            return namespace(value).asarray(value, checks.default_float())

        return jax.tree.map(as_float, self)

    def _check_size(self, name: str, least: int, why: str) -> None:
        """Check that a setting is a whole number of at least `least`, and store it as an int."""
        object.__setattr__(self, name, checks.count(name, getattr(self, name), least, why))


def behaviour_of(function: Callable, *like: object) -> Hashable:
    """A cache key for a function of a user's algorithm, which changes with what its code reads."""
    program = Program.steady(function, *like, warning=_UNSTEADY)
    if namespace(program) is jnp:
        return object()  # It closes over a tracer, so its trace is of no use to another call.
    return program.code, program.digest()


def with_constants(algorithm: Tree, **constants: object) -> Tree:
    """A copy of a frozen algorithm, in which these values shadow its class's constants."""
    changed = copy.copy(algorithm)
    vars(changed).update(constants)
    return changed


_jitted = cache(jax.jit)


def _first_ask(algorithm: Algorithm, *arguments: PyTree) -> object:
    return _ask(algorithm, _init(algorithm, *arguments))[0]


def _init(algorithm: Algorithm, key: Array, space: Space, max_evals: Array, starts: Array) -> State:
    worst = jnp.full((), jnp.inf, checks.default_float())
    state = State(key, space, jnp.int32(max_evals), jnp.int32(0), space.corner, worst, starts)
    return replace(state, population=_cast(algorithm, state)._start(state))


def _ask(algorithm: Algorithm, state: State) -> tuple[object, State]:
    if (asked := state.asked) is None:
        asked, population = _cast(algorithm, state)._propose(state)
        if (count := len(state.starts)) and not algorithm._ASKS_FOR_STARTS:
            turn = state.nfev + jnp.arange(len(asked), dtype=np.int32)
            starts = state.starts[jnp.minimum(turn, count - 1)]
            asked = jnp.where(turn[:, None] < count, starts, asked)
        state = replace(state, population=population, asked=asked)
    return state.space.layout.unravel(asked), state


def _tell(algorithm: Algorithm, state: State, values: Array) -> State:
    candidates = state.asked
    assert candidates is not None
    value, least = first_least(values)
    improved = value < state.best_fun
    state = replace(
        state,
        nfev=state.nfev + len(values),
        best=jnp.where(improved, candidates[least], state.best),
        best_fun=jnp.where(improved, value, state.best_fun),
        asked=None,
    )
    population = _cast(algorithm, state)._select(state, candidates, worst_if_not_finite(values))
    if state.catalogue is not None:
        state, population = replace(state, catalogue=population[1], marks=None), population[0]
    return replace(state, population=population, measured=None, gradients=None)


def _cast(algorithm: Algorithm, state: State) -> Algorithm:
    """The algorithm with its float settings in the type that moves are computed in."""
    return jax.tree.map(lambda value: value.astype(state.dtype), algorithm)


def default_budget(dim: int) -> int:
    """The evaluations for a trial whose user names none, as far as a counter can hold them."""
    return min(EVALS_PER_DIM * dim, 2**31 - 1)


def tolerance(tol: Array, value: Array) -> Array:
    """How far another value may be from this one and still agree. Nothing agrees with infinity."""
    size = jnp.where(jnp.isfinite(value), abs(value), 0)
    return jnp.maximum(tol * (1 + size), _ROUNDING_EPSILONS * jnp.finfo(tol.dtype).eps * size)


def has_stalled(quiet: Array, nfev: Array, dim: int) -> Array:
    """The rule for `tol` where no population can show agreement: a long time without a gain.

    `quiet` is the number of evaluations since the last gain. It must be at least half of all so
    far, and at least a fixed number for each dimension.
    """
    return quiet >= jnp.maximum(nfev // 2, min(_QUIET_EVALS_PER_DIM * dim, 2**30))


def first_least(values: Array) -> tuple[Array, Array]:
    """The least finite value and its first index, in one pass. XLA shares repeated calls."""
    values = worst_if_not_finite(values)
    return (values[0], jnp.int32(0)) if len(values) == 1 else _min_and_argmin(values)


@jax.custom_jvp
def _min_and_argmin(values: Array) -> tuple[Array, Array]:
    def lesser(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        first = (a[0] < b[0]) | ((a[0] == b[0]) & (a[1] < b[1]))
        # The value has a test of its own, so that a CPU need not wait for `first` to go on.
        return lax.select(b[0] < a[0], b[0], a[0]), lax.select(first, a[1], b[1])

    worst = np.array(np.inf, values.dtype), np.int32(len(values) - 1)
    return lax.reduce((values, lax.iota(np.int32, len(values))), worst, lesser, (0,))


@_min_and_argmin.defjvp
def _min_and_argmin_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    value, index = _min_and_argmin(*primals)
    return (value, index), (tangents[0][index], np.zeros((), jax.dtypes.float0))


def take(array: Array, indices: Array) -> Array:
    """`array[indices]` for indices that are known to be in range, which spares JAX's checks."""
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def worst_if_not_finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, jnp.inf)


def _traced_settings(cls: type) -> list[str]:
    settings = fields(cls) if is_dataclass(cls) else ()
    # An annotation is text in a module with `from __future__ import annotations`.
    return [setting.name for setting in settings if setting.type in (float, "float")]


def _flatten(algorithm: Algorithm) -> tuple[list, tuple]:
    rest = dict(vars(algorithm))
    numbers = [rest.pop(name) for name in _traced_settings(type(algorithm))]
    return numbers, tuple((name, Static(rest[name])) for name in sorted(rest))


def _unflatten(cls: type, rest: tuple, numbers: list) -> Algorithm:
    # This bypasses the constructor's checks, since JAX also fills pytrees with placeholders.
    algorithm: Algorithm = object.__new__(cls)
    vars(algorithm).update(zip(_traced_settings(cls), numbers, strict=True))
    vars(algorithm).update((name, setting.value) for name, setting in rest)
    return algorithm
