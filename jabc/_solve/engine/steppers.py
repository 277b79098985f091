"""A block of trials, and the steppers that take a block one chunk further.

A chunk is as many steps as take about `CHUNK_SECONDS`: long enough to hide the cost of a call, and
short enough for a run to answer Ctrl-C. `Stepper` leads a block through its phases. Its subclasses
take the steps of the search, with a traced objective here, or in `host_stepper.py`.
"""

import abc
import enum
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jabc._jax import machine
from jabc._problem.host.caller import Rows
from jabc._solve.engine.block_plan import BlockPlan
from jabc._solve.engine.block_steps import shared_leaves
from jabc._solve.engine.compiler import BlockProgram, Compiler
from jabc._solve.setup.request import Request
from jabc._solve.step.per_problem import PerProblem
from jabc._solve.step.polish import Descent
from jabc._solve.step.search import Record, Search, Trial

CHUNK_SECONDS = 0.05
# A chunk has at most this many times the steps of the one before, since the first steps say little
# about the pace.
_GROWTH = 8
_MOST_STEPS = 2**30

Returns = TypeVar("Returns")


class Phase(enum.Enum):
    START = enum.auto()  # The algorithm has no state yet.
    SEARCH = enum.auto()
    POLISH = enum.auto()
    DONE = enum.auto()


@dataclass(frozen=True)
class Block:
    """Where a block of trials stands. It is immutable, so nothing ever finds it half updated."""

    index: int
    record: Record
    phase: Phase = Phase.START
    step: int = 0
    restarted: bool = False  # whether its state was dropped, so it starts from its best points
    trial: Trial | None = None  # from the search on, unless it was dropped at the end
    descent: Descent | None = None  # during the polish
    per_problem: PerProblem | None = None  # its lanes' data, on their devices, while it runs
    pending: Rows | None = None  # the evaluations of a host's step that was cut short

    def known(self, search: Search) -> Record:
        """Its record, with the evaluations of a step that was cut short."""
        return self.record if self.pending is None else _counted(search, self.record, self.pending)

    def without_state(self) -> "Block":
        """The block with only its record, which frees the memory of the algorithm's state."""
        phase = Phase.DONE if self.phase is Phase.DONE else Phase.START
        return Block(self.index, jax.device_get(self.record), phase, self.step, restarted=True)

    def divided(self, request: Request, old: BlockPlan, new: BlockPlan) -> list["Block"]:
        """The blocks of the `new` plan that this one's lanes fall into, in the host's memory."""
        block, parts = (
            jax.device_get((self.record, self.trial, self.descent)),
            old.lanes // new.lanes,
        )
        axes = 0, self.trial and request.search.lane_axes(self.trial, request.per_problem), 0
        shared, (arrays, structure) = shared_leaves(axes, block), jax.tree.flatten(block)

        def part(i: int) -> Block:
            def lanes(array: jax.Array) -> jax.Array:
                rest = array.shape[len(old.shape) :]
                return array.reshape(parts, *new.shape, *rest)[i, ...]

            cut = (a if s else lanes(a) for s, a in zip(shared, arrays, strict=True))
            record, trial, descent = jax.tree.unflatten(structure, cut)
            index = self.index * parts + i
            return Block(index, record, self.phase, self.step, self.restarted, trial, descent)

        return [part(i) for i in range(parts) if self.index * parts + i < new.blocks]


# A stepper hands its block to a callback, and does not return it, so that an error loses no work.
Keep = Callable[[Block], None]


class Stepper(abc.ABC):
    """Advances the blocks of one search. A subclass says how a chunk of its steps is taken."""

    threads = 1  # how many threads may call it at once, each with a different block

    def __init__(self, request: Request, plan: BlockPlan, like: Block) -> None:
        """Begin to compile for blocks `like` this one. A subclass asks `self.compiler` for more."""
        self.request, self.search, self.plan = request, request.search, plan
        on_host, every = self.search.problem.objective.on_host, request.per_problem
        self._per_problem = every.without_data() if on_host else every  # Python keeps a host's.
        self.compiler = Compiler(self.search, self._per_problem, plan)
        self._start = self.compiler.start(*self._beginning(like))
        self.trial_shapes = self._start.compilation.returns
        if self.search.polish is not None:
            self._start_polish = self.compiler.start_polish(self.trial_shapes.record)
            self._polish = self.compiler.advance_polish(self._start_polish.compilation.returns)

    @abc.abstractmethod
    def search_chunk(self, block: Block, trial: Trial, keep: Keep, cutoff: float) -> None:
        """Take at least one step, and call `keep(self.after(block, trial))`, even on an error.

        It should return within `CHUNK_SECONDS` or one step. A host objective is not called after
        the time `cutoff`.
        """

    def close(self) -> None:  # noqa: B027
        """Release what only a working run needs, such as processes. It may be used again later."""

    def take_chunk(self, block: Block, keep: Keep, cutoff: float) -> None:
        """Take a block one chunk further, and `keep` it, on an error too."""
        per_problem = block.per_problem or self._placed_per_problem(block)
        block = replace(block, per_problem=per_problem)
        match block.phase:
            case Phase.START:
                trial = self._start(per_problem.without_data(), *self._beginning(block))
                record = block.record if block.restarted else trial.record
                self._search(replace(block, record=record, trial=trial), keep, cutoff)
            case Phase.SEARCH:
                self._search(block, keep, cutoff)
            case Phase.POLISH:
                keep(self._polish_chunk(block))

    def after(self, block: Block, trial: Trial) -> Block:
        """The block with this trial, moved on to the next phase if its search has ended."""
        step, phase = int(trial.step), Phase.SEARCH
        left = np.asarray(trial.record.nfev) < self.search.search_evals
        if step >= self.search.steps or not (left & np.asarray(trial.record.searching)).any():
            phase = Phase.DONE if self.search.polish is None else Phase.POLISH
        return replace(block, record=trial.record, phase=phase, step=step, trial=trial)

    def _search(self, block: Block, keep: Keep, cutoff: float) -> None:
        assert block.trial is not None
        trial = block.trial._replace(record=block.record)
        # A block that was extended or loaded may have no steps left to take.
        if (block := self.after(block, trial)).phase is Phase.SEARCH:
            return self.search_chunk(block, trial, keep, cutoff)
        keep(block)

    def _polish_chunk(self, block: Block) -> Block:
        descent = block.descent or self._start_polish(block.per_problem, block.record)
        inputs = block.per_problem, descent
        descent = _paced(self._polish, inputs, 0, _MOST_STEPS, self.compiler.stride)
        if np.asarray(descent.going).any():
            return replace(block, record=descent.record, descent=descent)
        return replace(block, record=descent.record, descent=None, phase=Phase.DONE)

    def _beginning(self, block: Block) -> tuple:
        """The arguments of `steps.start`, for each lane."""
        request, places = self.request, self.plan.places(block.index)
        starts = self.search.starts
        if block.restarted:
            starts = np.asarray(block.record.best.x)[..., None, :]
        elif request.per_problem.starts is not None:
            starts = request.per_problem.starts[request.problem_at(places)]
        starts = np.broadcast_to(starts, (*self.plan.shape, *starts.shape[-2:]))
        numbers = places % np.int32(request.trials or 1) + np.int32(request.first_trial)
        return numbers, places < request.all_trials, starts, np.int32(block.step)

    def _placed_per_problem(self, block: Block) -> PerProblem:
        if self._per_problem.problems is None:
            return self._per_problem
        lanes = self._per_problem.take(self.request.problem_at(self.plan.places(block.index)))
        return jax.device_put(lanes, self.plan.placement(by_lanes=True))


class TracedStepper(Stepper):
    """A chunk is one call of the compiled loop, with the objective inside."""

    def __init__(self, request: Request, plan: BlockPlan, like: Block) -> None:
        super().__init__(request, plan, like)
        self.threads = machine.cores() if plan.on_cpu and len(plan.devices) == 1 else 1
        # The last steps go singly, since a stride past the budget would spoil an extension.
        strides = {self.compiler.stride, 1}
        self._loops = {n: self.compiler.advance(self.trial_shapes, n) for n in strides}

    def search_chunk(self, block: Block, trial: Trial, keep: Keep, cutoff: float) -> None:
        left = int(self.search.steps) - block.step
        stride = max(n for n in self._loops if n <= left)
        loop, most, load = self._loops[stride], left - left % stride, self._load(trial)
        trial = _paced(loop, (block.per_problem, trial), block.step, most, stride, load)
        keep(self.after(block, trial))

    def _load(self, trial: Trial) -> float:
        """The time of this block's next step, as a share of a full block's."""
        if not self.plan.tiled:
            return 1
        return max(np.asarray(trial.record.searching).mean(), self.plan.tile / self.plan.lanes)


def _counted(search: Search, record: Record, rows: Rows) -> Record:
    """The record with the finished rows of a host's step counted, and kept if they are better."""
    record, shape = jax.tree.map(np.array, record), (*record.nfev.shape, search.rows)
    done, table = rows.done.reshape(shape), rows.table.reshape(*shape, -1)
    with np.errstate(over="ignore"):
        values, violations = np.moveaxis(table.astype(record.best.value.dtype), -1, 0)[:2]
    x = jnp.asarray(rows.x).reshape(*shape, -1)
    points = jax.device_get(search.problem.score(x, values, violations))
    for lane in np.ndindex(shape[:-1]):
        row = (*lane, points.merit[lane].argmin())
        # Under noise a low draw proves nothing, so it stands in only while there is no other.
        known = record.best.merit[lane]
        if points.merit[row] < known and not (search.problem.noisy and known < np.inf):
            for best, found in zip(record.best, points, strict=True):
                best[lane] = found[row]
    return record._replace(nfev=record.nfev + done.sum(-1, np.int32))


def _paced(
    loop: BlockProgram[Returns], inputs: tuple, step: int, most: int, stride: int, load: float = 1
) -> Returns:
    """Run a loop on from `step`, for as many strides as fill a chunk, and at most `most` steps.

    The time that this takes sets the length of the next chunk. `load` is the cost of a step, as a
    share of its cost when all the lanes are searching.
    """
    pace = loop.compilation
    steps = min(most, math.ceil(pace.chunk_steps / load / stride) * stride)
    began = time.monotonic()
    state = jax.block_until_ready(loop(*inputs, np.int32(step + steps)))
    fitting = steps * CHUNK_SECONDS / max(time.monotonic() - began, 1e-9)
    # A chunk that was cut short by `most` shows the pace only if it was still too slow.
    if steps < most or fitting < steps:
        next_steps = min(load * min(fitting, _GROWTH * steps), _MOST_STEPS)
        pace.chunk_steps = max(1, math.ceil(next_steps))
    return state
