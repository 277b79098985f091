"""All the trials of a run: blocks that threads advance in chunks of a few hundredths of a second.

A step's result does not depend on where a chunk ends, or on which thread takes it.
"""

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
from jabc._solve.answer.result import Result, presented, summarize
from jabc._solve.engine import block_plan, templates
from jabc._solve.engine.block_plan import BlockPlan
from jabc._solve.engine.host_stepper import HostStepper
from jabc._solve.engine.steppers import Block, Phase, Stepper, TracedStepper
from jabc._solve.setup.request import Request
from jabc._solve.step import history, nans, stopping
from jabc._solve.step.search import Record

COLONY_BYTES = 2**28  # Beyond this, finished colonies are dropped, if the request allows it.
_COLONY_BYTES_WITH_EACH = 2**24  # Beyond this, they always are.


class Batch:
    def __init__(self, request: Request) -> None:
        self.request, self.trials = request, request.all_trials
        # A restarted block has other starts, and so a state of other shapes and another stepper.
        self._steppers: dict[bool, Stepper] = {}
        with request.config.applied():
            self._footprint = templates.footprint(request.search)
            self.plan = block_plan.plan_of(request.search, self.trials, self._footprint, self._each)
            blank = blank_record(request, self.plan)
        self.blocks = [Block(i, blank) for i in range(self.plan.blocks)]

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
        """Make the steppers that the unfinished blocks need, and wait for their programs."""
        with self.request.config.applied():
            for restarted, block in {b.restarted: b for b in self._unfinished()}.items():
                if restarted not in self._steppers:
                    self._steppers[restarted] = self._stepper_for(block)
                self._steppers[restarted].compiler.wait()

    def rest(self) -> None:
        """End any worker processes, until the next `work_until`."""
        for stepper in self._steppers.values():
            stepper.close()

    def work_until(self, deadline: float, cutoff: float = math.inf) -> None:
        """Work until the deadline, and for at least one chunk. Nothing runs on after an error.

        A host begins no call after the `cutoff`, even in the middle of a step.
        """
        if not (unfinished := self._unfinished()):
            return
        machine.refuse_if_forked()
        self.compile()
        halt, window = threading.Event(), self._window
        # Those under way take turns, the furthest behind first. One that ends lets the next begin.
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
        """Every trial's after its last whole step, in NumPy."""
        return self._joined([block.record for block in self.blocks])

    def _joined(self, records: list[Record]) -> Record:
        join = np.concatenate if self.plan.shape else np.stack
        return jax.tree.map(
            lambda *arrays: join(list(map(np.asarray, arrays)))[: self.trials], *records
        )

    def result(self) -> Result:
        search, per_problem, trials = (
            self.request.search,
            self.request.per_problem,
            self.request.trials,
        )
        with self.request.config.applied():
            records = self._joined([block.known(search) for block in self.blocks])
            result = presented(
                search, summarize(np, search, per_problem, trials, records, ended=self.done)
            )
            with jax.enable_x64(self.request.users_config.enable_x64):
                result = handed_over(result, self._place())
            return derivatives.examinable(search, per_problem, result)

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

    def _stepper_for(self, like: Block) -> Stepper:
        kind = HostStepper if self.request.search.problem.objective.on_host else TracedStepper
        return kind(self.request, self.plan, like)

    def _unfinished(self) -> list[Block]:
        return [block for block in self.blocks if block.phase is not Phase.DONE]

    @property
    def _each(self) -> bool:
        return self.request.per_problem.problems is not None

    @property
    def _colony_bytes(self) -> int:
        return _COLONY_BYTES_WITH_EACH if self._each else COLONY_BYTES

    @property
    def _drops_colonies(self) -> bool:
        colonies = self._footprint.state * self.plan.lanes * self.plan.blocks
        return (self._each or not self.request.keeps_colonies) and colonies > self._colony_bytes

    @property
    def _window(self) -> int:
        """How many blocks may be under way together."""
        block_bytes = self._footprint.state * self.plan.lanes
        roomy = max(machine.cores(), self._colony_bytes // block_bytes)
        return min(self.plan.at_once, roomy if self._drops_colonies else self.plan.blocks)

    def _keep(self, block: Block) -> None:
        if block.phase is Phase.DONE and self._drops_colonies:
            block = block.without_colonies()
        elif block.phase is Phase.DONE and self.plan.at_once < self.plan.blocks:
            block = replace(block, trial=jax.device_get(block.trial))  # The next needs the memory.
        if self.request.search.debug_nans:
            problems = self.plan.places(block.index).ravel() // (self.request.trials or 1)
            nans.report(self.request.search, self.request.per_problem, problems, block.record)
        self.blocks[block.index] = (
            replace(block, per_problem=None) if block.phase is Phase.DONE else block
        )

    def _place(self) -> jax.Device | jax.NamedSharding | None:
        """Where a result lies: spread over the devices that made it, or free to move."""
        devices = self.plan.devices
        if len(devices) == 1:
            return None if devices[0] == jax.local_devices()[0] else devices[0]
        leading = self.request.per_problem.problems or self.trials
        spec = jax.P() if leading % len(devices) else jax.P("trials")
        return jax.NamedSharding(self.plan.mesh, spec)


def blank_record(request: Request, plan: BlockPlan) -> Record:
    """A block's before it has started. It is made in NumPy, so that nothing is compiled yet."""
    shapes, problem = templates.trial_shapes(request.search).record, request.search.problem
    space = problem.space
    blank = jax.tree.map(lambda a: np.zeros(plan.shape + a.shape, a.dtype), shapes)
    blank.best.x[...] = np.arange(space.dim) if space.orderings else space.lower
    blank.best.value[...] = blank.best.merit[...] = np.inf
    blank.best.violation[...] = np.inf if problem.constrained else 0
    blank.active[...] = True
    return blank


def _taken(queue: deque[Block]) -> Block | None:
    """The first, if another thread has left any."""
    try:
        return queue.popleft()
    except IndexError:
        return None
