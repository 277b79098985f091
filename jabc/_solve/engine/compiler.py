"""Compiles the steps of one trial for a block of them. Any number of blocks shares a program.

A program takes the numbers of the search as arguments. It is kept in the search's template, so a
later solve of the same structure compiles nothing.
"""

from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from functools import cached_property
from threading import Thread
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jabc._common.types import PyTree
from jabc._common.waiting import wait_for
from jabc._jax.config import JaxConfig
from jabc._jax.machine import nbytes, working_bytes
from jabc._jax.packing import Packing
from jabc._jax.partition import shapes_of
from jabc._jax.unstable import compiler_options, wrap_callbacks
from jabc._solve.engine.block_plan import BlockPlan
from jabc._solve.engine.block_steps import over_devices, over_lanes, polish_loop, search_loop
from jabc._solve.engine.footprint import Footprint
from jabc._solve.engine.templates import template_of, trial_shapes
from jabc._solve.setup.outline import outline_of
from jabc._solve.step import polish, steps
from jabc._solve.step.per_problem import PerProblem
from jabc._solve.step.polish import Descent
from jabc._solve.step.search import Record, Search, Trial

# At the default budget, a search's time grows as trials·D². Below both of these thresholds,
# compiling takes longer than searching, so XLA is told to compile quickly.
_LONG_RUN, _MANY_TRIALS = 16_000, 32
_LARGE_KERNEL_BYTES = 4 * 2**20  # XLA's threads pay only for arrays of at least this size.
_SMALL_ARRAY_BYTES = 4096  # Up to here, passing an array at each call is cheaper than placing it.
MOST_FIRST_STEPS = 64  # the most steps in a search's first chunk, whose pace is unknown
_COUNT = np.int32(0)  # stands for any number of steps

Returns = TypeVar("Returns")


@dataclass
class Compilation(Generic[Returns]):
    """A program that may still be compiling. All searches of one template share it."""

    executable: Future[jax.stages.Compiled]
    returns: Returns  # the shapes of what it returns
    argument_bytes: int  # of the block's arrays that it takes, on each device
    chunk_steps: int = 1  # how many steps last filled a chunk

    @property
    def failed(self) -> bool:
        return self.executable.done() and self.executable.exception() is not None

    @cached_property
    def bytes_needed(self) -> int:
        return self.argument_bytes + working_bytes(self.executable.result())


@dataclass
class BlockProgram(Generic[Returns]):
    """A compilation with one search's numbers. Its first argument is a block's `PerProblem`."""

    compilation: Compilation[Returns]
    leaves: list[Array]
    place: Callable[[Array], Array]
    devices: int

    @cached_property
    def placed(self) -> list[Array]:
        """The numbers go to the devices at the first call, once the plan is known to fit."""
        return list(map(self.place, self.leaves))

    def __call__(self, *args: object) -> Returns:
        if self.devices > 1:
            # XLA may split an empty array in one program and expect it whole in the next. A NumPy
            # array is on no device, so it suits either.
            args = jax.tree.map(lambda a: a if a.size else np.empty(a.shape, a.dtype), args)
        return self.compilation.executable.result()(self.placed, *args)


class Compiler:
    """Makes the programs that the blocks of one search need.

    Each method takes arrays or shapes like the arguments of its program, and returns at once.
    Programs are traced in the caller's thread and compiled in the background, so that several
    compile at once and Ctrl-C need not wait.
    """

    def __init__(self, search: Search, per_problem: PerProblem, plan: BlockPlan) -> None:
        """`per_problem` is that of all the problems, of which only the shapes are used."""
        size, where = Footprint.of(search, per_problem), plan.placement(by_lanes=True)
        self._search, self._plan = search, plan
        self._per_problem = jax.tree.map(
            lambda a: jax.ShapeDtypeStruct(plan.shape + a.shape[1:], a.dtype, sharding=where),
            jax.tree.unflatten(*shapes_of(per_problem)),
        )
        self.stride = 1 if plan.on_cpu else plan.gpu_stride(search, size)
        self._trial_axes = search.lane_axes(trial_shapes(search), per_problem)
        self._begun: list[Compilation] = []
        self._options = options_for(search, plan, size)
        self._place = _Placer(plan.placement())

    def start(self, *arguments: object) -> BlockProgram[Trial]:
        function = self._for_a_block(steps.start, (0, 0, 0, None), self._trial_axes)
        return self._program("start", function, *arguments, evaluates=False)

    def advance(self, trial: Trial, stride: int) -> BlockProgram[Trial]:
        plan, axes = self._plan, self._trial_axes
        loop = over_devices(search_loop(plan, axes, stride), plan, (axes, None), axes)
        return self._program(f"advance_by_{stride}", loop, trial, _COUNT)

    def host_step(self, packing: Packing, *blanks: object) -> BlockProgram[tuple]:
        """Python calls this at every step, so its trials are packed into a few arrays."""
        axes = self._trial_axes
        function = self._for_a_block(steps.host_step, (axes, 0, 0, None), (axes, 0, 0, 0))

        def step(search: Search, per_problem: PerProblem, packed: list, *args: Array) -> tuple:
            trial, *points = function(search, per_problem, packing.unpack(jnp, packed), *args)
            return packing.pack(jnp, trial), *points

        return self._program("host_step", step, packing.shapes, *blanks, evaluates=False)

    def start_polish(self, record: Record) -> BlockProgram[Descent]:
        return self._program("start_polish", self._for_a_block(polish.start, (0,), 0), record)

    def advance_polish(self, descent: Descent) -> BlockProgram[Descent]:
        loop = over_devices(polish_loop(self._plan, self.stride), self._plan, (0, None), 0)
        return self._program("advance_polish", loop, descent, _COUNT)

    def wait(self) -> None:
        """Wait until every program that was asked for has compiled."""
        wait_for([compilation.executable for compilation in self._begun])

    def bytes_needed(self) -> int:
        """The memory that a block takes on each device, by XLA's report on its largest program."""
        devices = set(self._plan.devices)
        leaves = jax.tree.leaves(self._search)
        absent = [a for a in leaves if not (isinstance(a, Array) and devices <= a.devices())]
        sizes = sum(getattr(a, "nbytes", 0) for a in absent)
        return sizes + max(compilation.bytes_needed for compilation in self._begun)

    def _for_a_block(self, function: Callable, inputs: tuple, outputs: PyTree) -> Callable:
        plan = self._plan
        return over_devices(over_lanes(function, plan, inputs, outputs), plan, inputs, outputs)

    def _program(
        self, name: str, body: Callable, *args: object, evaluates: bool = True
    ) -> BlockProgram:
        """`body(search, per_problem, *args)`, from the template if it has been compiled before.

        `evaluates` says whether it calls the objective. If it does not, all objectives share it.
        """
        search = self._search if evaluates else self._search.without_objective()
        args = (self._per_problem if evaluates else self._per_problem.without_data(), *args)
        plan, programs = self._plan, template_of(search).programs
        leaves, structure = jax.tree.flatten(search)
        shapes = tuple(array.shape for array in jax.tree.leaves(args))
        block = (plan.devices, plan.lanes, plan.tile, plan.division, self.stride)
        key = (name, block, jax.tree.structure(args[0]), tuple(self._options.items()), shapes)

        def program(leaves: list[Array], *args: object) -> object:
            return body(jax.tree.unflatten(structure, leaves), *args)

        if not (compilation := programs.get(key)) or compilation.failed:
            program.__name__ = f"jabc_{name}"
            traced = jax.jit(program).trace([*shapes_of(leaves)[1]], *args)
            compilation = self._compilation(traced, nbytes(args) // plan.shards)
            if self._algorithm_unchanged:
                programs[key] = compilation
        self._begun.append(compilation)
        # Other numbers may make a step far slower, so an earlier search's pace is only a guide.
        compilation.chunk_steps = min(compilation.chunk_steps, MOST_FIRST_STEPS)
        return BlockProgram(compilation, leaves, self._place, len(plan.devices))

    @cached_property
    def _algorithm_unchanged(self) -> bool:
        """Whether the algorithm still computes what it did when the search was made.

        A global that a user-defined algorithm reads may have changed since then. A program that is
        traced now would not match the template, and must not be kept in it.
        """
        search = self._search
        return outline_of(search.problem, search.algorithm).behaviour == search.behaviour

    def _compilation(self, traced: jax.stages.Traced, argument_bytes: int) -> Compilation:
        # The device is set only for lowering, since it would void JAX's cache of earlier traces.
        with jax.default_device(self._plan.devices[0]):
            lowered = traced.lower()
        # XLA runs callbacks in other threads, which have none of this thread's JAX settings.
        wrap_callbacks(lowered, JaxConfig.current().applied())
        executable, options = Future[jax.stages.Compiled](), self._options

        def compile() -> None:
            try:
                executable.set_result(lowered.compile(options))
            except BaseException as error:
                executable.set_exception(error)

        Thread(target=compile, name="jabc-compile").start()
        return Compilation(executable, lowered.out_info, argument_bytes)


def options_for(search: Search, plan: BlockPlan, size: Footprint) -> dict:
    """XLA's options for this search, which weigh the time to compile against the time to run."""
    lanes = plan.lanes * plan.blocks
    short = lanes < _MANY_TRIALS and lanes * search.problem.space.dim**2 < _LONG_RUN
    small = size.temporary < _LARGE_KERNEL_BYTES
    return compiler_options(plan.devices[0], short=short, small=small)


class _Placer:
    """Puts a search's arrays on the devices, each only once however many programs take it."""

    def __init__(self, placement: jax.sharding.Sharding) -> None:
        self._placement, self._placed = placement, dict[int, Array]()

    def __call__(self, leaf: Array) -> Array:
        if isinstance(leaf, np.ndarray | np.generic) and leaf.nbytes <= _SMALL_ARRAY_BYTES:
            return leaf
        if id(leaf) not in self._placed:
            self._placed[id(leaf)] = jax.device_put(leaf, self._placement)
        return self._placed[id(leaf)]
