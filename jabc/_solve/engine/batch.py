"""All the trials of a run, as blocks that threads advance a chunk at a time.

`Batch` decides which blocks are under way and which algorithm states stay in memory, and joins the
blocks' records into a result. A step's outcome does not depend on where a chunk ends, or on which
thread takes it, so none of that changes the numbers. If a block proves too large for the memory,
the trials move into smaller ones and go on.
"""

import logging
import math
import threading
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import jax
import numpy as np

from jabc._common.waiting import wait_for
from jabc._jax import machine
from jabc._jax.precise import handed_over
from jabc._solve.answer import derivatives
from jabc._solve.answer.error_bars import with_error_bars
from jabc._solve.answer.result import Result, presented, summarize
from jabc._solve.engine import block_plan, templates
from jabc._solve.engine.block_plan import BlockPlan
from jabc._solve.engine.footprint import Footprint
from jabc._solve.engine.host_stepper import HostStepper
from jabc._solve.engine.steppers import Block, Phase, Stepper, TracedStepper
from jabc._solve.setup.request import Request
from jabc._solve.step import history, nans, stopping
from jabc._solve.step.search import Record

# If the algorithm's states would take more bytes than this, each finished block drops its states,
# unless the request forbids that. With `Each`, the limit is lower, and always holds.
STATE_BYTES, _STATE_BYTES_WITH_EACH = 2**28, 2**24


class Batch:
    """The blocks of one request, and the steppers that advance them."""

    def __init__(self, request: Request) -> None:
        self.request, self.trials = request, request.all_trials
        many = request.per_problem.problems is not None
        # The key is `Block.restarted`. A restarted block has other starts, so its state has other
        # shapes, and it needs other programs.
        self._steppers: dict[bool, Stepper] = {}
        with request.config.applied():
            size = Footprint.of(request.search, request.per_problem)
            self.plan = block_plan.plan_of(request.search, self.trials, size, many)
            blank = blank_record(request, self.plan)
        self.blocks = [Block(i, blank) for i in range(self.plan.blocks)]
        self._trial_bytes, self._may_drop = size.state, many or not request.keeps_states
        self._room = _STATE_BYTES_WITH_EACH if many else STATE_BYTES

    @property
    def done(self) -> bool:
        return all(block.phase is Phase.DONE for block in self.blocks)

    @property
    def progress(self) -> float:
        """The share of the work that is done."""
        steps = int(self.request.search.steps)
        shares = [1 if b.phase is Phase.DONE else min(b.step / steps, 0.99) for b in self.blocks]
        return sum(shares) / len(shares)

    def compile(self) -> None:
        """Make the steppers that the unfinished blocks need, with programs that fit in memory."""
        kind = HostStepper if self._on_host else TracedStepper
        with self.request.config.applied():
            while wanted := [b for b in self._unfinished() if b.restarted not in self._steppers]:
                stepper = kind(self.request, self.plan, wanted[0])
                stepper.compiler.wait()
                needed, room = stepper.compiler.bytes_needed(), self.plan.room()
                if needed > room and self._shrink(needed / room):
                    continue
                machine.require(needed, self.plan.devices[0])
                self.plan = self.plan._replace(at_once=max(1, room // needed))
                self._steppers[wanted[0].restarted] = stepper

    def rest(self) -> None:
        """End any worker processes, until the next `work_until`."""
        for stepper in self._steppers.values():
            stepper.close()

    def work_until(self, deadline: float, cutoff: float = math.inf) -> None:
        """Work until the deadline, and for at least one chunk. Nothing runs on after an error.

        A host begins no call after the `cutoff`, even in the middle of a step.
        """
        while not self.done:
            machine.refuse_if_forked()
            try:
                self.compile()
                return self._work_until(deadline, cutoff)
            except Exception as error:
                if not (machine.ran_out_of_memory(error) and self._shrink(2)):
                    raise
                logging.getLogger("jabc").warning(
                    "The device ran out of memory, so the search goes on in smaller parts."
                )

    def _work_until(self, deadline: float, cutoff: float) -> None:
        halt, window, unfinished = threading.Event(), self._window, self._unfinished()
        # The blocks under way take turns, the furthest behind first. When one ends, a waiting block
        # begins.
        turns = deque(sorted(unfinished[:window], key=lambda block: block.step))
        waiting = deque(unfinished[window:])

        def work() -> None:
            with self.request.config.applied():
                while not halt.is_set() and (block := _taken(turns)):
                    self._steppers[block.restarted].take_chunk(block, self._keep, cutoff)
                    block = self.blocks[block.index]
                    if following := _taken(waiting) if block.phase is Phase.DONE else block:
                        turns.append(following)
                    if time.monotonic() >= deadline:
                        return

        if (threads := min(self._steppers[turns[0].restarted].threads, len(turns))) == 1:
            return work()
        with ThreadPoolExecutor(threads, "jabc") as pool:
            try:
                wait_for([pool.submit(work) for _ in range(threads)])
            finally:
                halt.set()

    def records(self) -> Record:
        """The record of every trial after its last whole step, in NumPy."""
        return self._joined([block.record for block in self.blocks])

    def _joined(self, records: list[Record]) -> Record:
        join = np.concatenate if self.plan.shape else np.stack
        return jax.tree.map(lambda *a: join(list(map(np.asarray, a)))[: self.trials], *records)

    def result(self) -> Result:
        """The result so far, which counts the evaluations of any step that was cut short."""
        request, search = self.request, self.request.search
        with request.config.applied():
            records = self._joined([block.known(search) for block in self.blocks])
            flat = summarize(search, request.per_problem, request.trials, records, self.done)
            flat = with_error_bars(search, request.per_problem, flat, records)
            with np.errstate(invalid="ignore"):  # A problem with bad bounds may have NaN for x.
                result = presented(search.given(request.per_problem), flat)
            with jax.enable_x64(request.users_config.enable_x64):
                result = handed_over(result, self._place())
            return derivatives.examinable(search, request.per_problem, result)

    def restore(self, request: Request, plan: BlockPlan, blocks: list[Block]) -> None:
        """Go on from these blocks."""
        self.rest()
        self.request, self.plan, self.blocks, self._steppers = request, plan, blocks, {}

    def extend(self, evals: object) -> None:
        """Go on with a larger budget. A polish under way starts again after the longer search."""
        request = self.request.extended(evals)
        old, new = self.request.search, request.search

        def extended(block: Block) -> Block:
            record = history.carried_over(jax.device_get(block.record), block.step, old, new)
            record, trial = stopping.woken(new, record, block.trial)
            if trial is None:
                return replace(block, record=record, phase=Phase.START)
            left = max(int(new.evals_left(block.step)), 0)
            trial = trial._replace(state=new.algorithm._with_evals_left(trial.state, left))
            return replace(block, record=record, phase=Phase.SEARCH, trial=trial, descent=None)

        with request.config.applied():
            self.restore(request, self.plan, list(map(extended, self.blocks)))

    def _shrink(self, factor: float) -> bool:
        """Move the trials into blocks that need less memory, if there are such.

        A host's blocks hold little, so its lack of memory is the objective's.
        """
        request, old = self.request, self.plan
        if self._on_host or not (new := old.smaller(factor, self.trials, request.search.rows)):
            return False
        with request.config.applied():
            self.restore(
                request, new, [p for b in self.blocks for p in b.divided(request, old, new)]
            )
        return True

    @property
    def _on_host(self) -> bool:
        return self.request.search.problem.objective.on_host

    def _unfinished(self) -> list[Block]:
        return [block for block in self.blocks if block.phase is not Phase.DONE]

    @property
    def _drops_states(self) -> bool:
        """Whether a finished block gives up its algorithm's state, to save memory."""
        all_states = self._trial_bytes * self.plan.lanes * self.plan.blocks
        return self._may_drop and all_states > self._room

    @property
    def _window(self) -> int:
        """How many blocks may be under way together."""
        roomy = max(machine.cores(), self._room // (self._trial_bytes * self.plan.lanes))
        return min(self.plan.at_once, roomy if self._drops_states else self.plan.blocks)

    def _keep(self, block: Block) -> None:
        """Store a block after a chunk. One that has finished frees what the next blocks need."""
        request = self.request
        if block.phase is Phase.DONE:
            block = replace(block, per_problem=None)
            if self._drops_states:
                block = block.without_state()
            elif self.plan.at_once < self.plan.blocks:
                record, trial = jax.device_get((block.record, block.trial))
                block = replace(block, record=record, trial=trial)
        if request.search.debug_nans:
            problems = request.problem_at(self.plan.places(block.index).ravel())
            nans.report(request.search, request.per_problem, problems, block.record)
        self.blocks[block.index] = block

    def _place(self) -> jax.sharding.Sharding | None:
        """Where a result goes: onto the devices that made it, or None for the default device."""
        plan = self.plan
        if self._on_host or plan.division.devices > 1 or plan.devices == (jax.local_devices()[0],):
            return None
        uneven = (self.request.per_problem.problems or self.trials) % plan.shards
        return plan.placement(by_lanes=not uneven)


def blank_record(request: Request, plan: BlockPlan) -> Record:
    """The record of a block that has not started. It is made in NumPy, so nothing is compiled."""
    shapes, problem = templates.trial_shapes(request.search).record, request.search.problem
    space = problem.space
    blank = jax.tree.map(lambda a: np.zeros(plan.shape + a.shape, a.dtype), shapes)
    blank.best.x[...] = np.arange(space.dim) if space.orderings else space.lower
    blank.best.value[...] = blank.best.merit[...] = np.inf
    blank.best.violation[...] = np.inf if problem.constrained else 0
    blank.active[...] = True
    if blank.minima is not None:
        blank.minima.value[...] = np.inf
    return blank


def _taken(queue: deque[Block]) -> Block | None:
    """Remove and return the first block, or None if other threads have emptied the queue."""
    try:
        return queue.popleft()
    except IndexError:
        return None
