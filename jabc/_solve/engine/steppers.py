"""A block of trials, and the steppers that take one a chunk further: traced, or on the host."""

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
from jabc._solve.engine.compiler import BlockProgram, Compiler
from jabc._solve.setup.request import Request
from jabc._solve.step.per_problem import PerProblem
from jabc._solve.step.polish import Descent
from jabc._solve.step.search import Record, Search, Trial

CHUNK_SECONDS = 0.05
_GROWTH = 8  # of a chunk over the one before, since the first steps say little about the pace
_MOST_STEPS = 2**30

Returns = TypeVar("Returns")


class Phase(enum.Enum):
    START = enum.auto()  # It has no colonies yet.
    SEARCH = enum.auto()
    POLISH = enum.auto()
    DONE = enum.auto()


@dataclass(frozen=True)
class Block:
    """Where some trials stand. It is only ever replaced, so nothing finds it half updated."""

    index: int
    record: Record
    phase: Phase = Phase.START
    step: int = 0
    restarted: bool = False  # whether it lost its colonies, and starts again from its best points
    trial: Trial | None = None  # from the search on, unless it was dropped at the end
    descent: Descent | None = None  # during the polish
    per_problem: PerProblem | None = None  # its lanes', on their devices, while it is under way
    pending: Rows | None = None  # of a host's step that was cut short

    def known(self, search: Search) -> Record:
        """Its record, with the evaluations of a step that was cut short."""
        return (
            self.record if self.pending is None else _with_rows(search, self.record, self.pending)
        )

    def without_colonies(self) -> "Block":
        phase = Phase.DONE if self.phase is Phase.DONE else Phase.START
        return Block(self.index, jax.device_get(self.record), phase, self.step, restarted=True)


Keep = Callable[[Block], None]


class Stepper(abc.ABC):
    """Advances the blocks of one search. A subclass says how a chunk of its steps is taken."""

    threads = 1  # how many may call it at once, each with its own block

    def __init__(self, request: Request, plan: BlockPlan, like: Block) -> None:
        """Begin to compile for blocks `like` this one. A subclass asks `self.compiler` for more."""
        self.request, self.search, self.plan = request, request.search, plan
        self.compiler = Compiler(self.search, self._placed_per_problem(like), plan)
        self._start = self.compiler.start(*self._beginning(like))
        self.trial_shapes = self._start.compilation.returns
        if self.search.polish is not None:
            self._start_polish = self.compiler.start_polish(self.trial_shapes.record)
            self._polish = self.compiler.advance_polish(self._start_polish.compilation.returns)

    @abc.abstractmethod
    def search_chunk(self, block: Block, trial: Trial, keep: Keep, cutoff: float) -> None:
        """Take at least one step, and `keep(self.after(block, trial))`, on an error too.

        It should return within `CHUNK_SECONDS` or one step. A host stops at the `cutoff`.
        """

    def close(self) -> None:  # noqa: B027
        """Let go of what only a working run needs. It may be advanced again."""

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
        """The block that holds this trial, in the phase that has come."""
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
        descent = _paced(
            self._polish, (block.per_problem, descent), 0, _MOST_STEPS, self.compiler.stride
        )
        if np.asarray(descent.going).any():
            return replace(block, record=descent.record, descent=descent)
        return replace(block, record=descent.record, descent=None, phase=Phase.DONE)

    def _beginning(self, block: Block) -> tuple:
        """The arguments of `steps.start`, for each lane."""
        request, places = self.request, self.plan.places(block.index)
        best = np.asarray(block.record.best.x)[..., None, :]
        starts = best if block.restarted else self.search.given(self._per_problem(block)).starts
        starts = np.broadcast_to(starts, (*self.plan.shape, *starts.shape[-2:]))
        numbers = places % np.int32(request.trials or 1) + np.int32(request.first_trial)
        return numbers, places < request.all_trials, starts, np.int32(block.step)

    def _problems(self, block: Block) -> np.ndarray:
        """Each lane's problem. A spare lane repeats the last."""
        places = self.plan.places(block.index).clip(max=self.request.all_trials - 1)
        return places // (self.request.trials or 1)

    def _per_problem(self, block: Block) -> PerProblem:
        return self.request.per_problem.take(self._problems(block))

    def _placed_per_problem(self, block: Block) -> PerProblem:
        return jax.device_put(self._per_problem(block), self.plan.lanes_place)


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
        most, load = left - left % stride, self._load(trial)
        trial = _paced(
            self._loops[stride], (block.per_problem, trial), block.step, most, stride, load
        )
        keep(self.after(block, trial))

    def _load(self, trial: Trial) -> float:
        """The time of this block's next step, as a share of a full block's."""
        if not self.plan.tiled:
            return 1
        return max(np.asarray(trial.record.searching).mean(), self.plan.tile / self.plan.lanes)


def _with_rows(search: Search, record: Record, rows: Rows) -> Record:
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
    """Run a loop on from `step`, for as many strides as fill a chunk at its latest pace."""
    pace = loop.compilation
    steps = min(most, math.ceil(pace.chunk_steps / load / stride) * stride)
    began = time.monotonic()
    state = jax.block_until_ready(loop(*inputs, np.int32(step + steps)))
    fitting = steps * CHUNK_SECONDS / max(time.monotonic() - began, 1e-9)
    if steps < most or fitting < steps:
        pace.chunk_steps = max(
            1, math.ceil(min(load * fitting, load * _GROWTH * steps, _MOST_STEPS))
        )
    return state
