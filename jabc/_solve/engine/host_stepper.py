"""The stepper for objectives in plain Python, which JAX cannot trace.

Python drives the loop: it evaluates a step's points, and hands their values to a compiled program,
which returns the next points. Such evaluations may be costly, so if a step is cut short by an error
or a deadline, those that have finished stay with the block.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import cast

import jax
import numpy as np

from jabc._common.types import EitherArray
from jabc._jax.packing import Packing
from jabc._jax.unstable import cpu_in_this_thread
from jabc._problem.evaluator import Data
from jabc._problem.host.caller import COLUMNS, Rows
from jabc._problem.host.objective import Host, Told
from jabc._solve.engine.block_plan import BlockPlan
from jabc._solve.engine.steppers import CHUNK_SECONDS, Block, Keep, Stepper
from jabc._solve.setup.request import Request
from jabc._solve.step.listing import Listing, host_marks
from jabc._solve.step.search import Trial
from jabc.algorithms._fitting.landings import SKETCH_SIZE


class HostStepper(Stepper):
    """Each step calls the objective in the caller's thread, as debuggers and simulators expect."""

    def __init__(self, request: Request, plan: BlockPlan, like: Block) -> None:
        objective = cast(Host, request.search.problem.objective)
        plan = plan._replace(devices=(cpu_in_this_thread(),))
        super().__init__(request, plan, like)
        sign, many = self.search.problem.sign, request.per_problem.problems is not None
        self._host, self._caller = objective, objective.caller(request.workers, sign, many)
        self._packing, best = Packing(self.trial_shapes), self.trial_shapes.record.best.x
        self._shape = (*plan.shape, self.search.rows)
        no_points = np.zeros((*self._shape, best.shape[-1]), best.dtype)
        rows, has_key = self._rows(no_points), self.search.listing and self.search.listing.key
        marks = self._marks(rows, np.zeros(self._shape, bool) if has_key else None, [])
        self._untold = no_points, self._told(rows, lambda _: {}, marks), np.False_
        self._step = self.compiler.host_step(self._packing, *self._untold)
        # The program is called at every step, so even its small arrays are worth placing once.
        placed = jax.device_put((self._step.leaves, np.True_), plan.devices[0])
        self._step.placed, self._stepping = placed

    def search_chunk(self, block: Block, trial: Trial, keep: Keep, cutoff: float) -> None:
        packed = jax.device_put(self._packing.pack(np, trial), self.plan.devices[0])
        _, x, wanted, keyed = self._step(block.per_problem, packed, *self._untold)
        rows = self._rows(x)
        if block.pending is not None and not np.array_equal(block.pending.x, rows.x):
            # The budget or the algorithm has changed, and with it the step's points. The pending
            # evaluations can be counted in the record, but not told to the algorithm.
            trial = trial._replace(record=block.known(self.search))
            return keep(self.after(replace(block, pending=None), trial))
        rows = block.pending or rows
        places = self.plan.places(block.index).repeat(self.search.rows)
        problems = self.request.problem_at(places).tolist()
        data = cache(lambda problem: self._host.data | self.request.per_problem.take(problem).data)
        scale = jax.tree.map(lambda array: array[problems], self.request.per_problem.scale)
        first_rows = cache(self._first_rows)  # Most steps want the same rows.
        until = time.monotonic() + CHUNK_SECONDS
        try:
            while chosen := first_rows(np.asarray(wanted).tobytes()):
                self._caller.fill(rows, chosen, problems, data, cutoff, scale)
                if not (rows.done.all() or rows.done[chosen].all()):
                    break
                marks = self._marks(rows, keyed, problems)
                told = self._told(rows, lambda row: data(problems[row]), marks)
                after, x, wanted, keyed = self._step(
                    block.per_problem, packed, x, told, self._stepping
                )
                packed, rows = after, self._rows(x)
                if time.monotonic() >= until:
                    break
        finally:
            begun = any(rows.outputs.values()) or rows.done.any()
            block = replace(block, pending=rows if begun else None)
            keep(self.after(block, self._packing.unpack(np, packed)))

    def close(self) -> None:
        self._caller.close()

    def _told(self, rows: Rows, data_at: Callable[[int], Data], marks: np.ndarray | None) -> Told:
        table = self._host.rounded(rows.table).reshape(*self._shape, COLUMNS)
        if not self.search.fits_by_differences:
            return Told(table, None, marks)
        size, lanes = self.search.rows, self.plan.shape
        stencils = (range(first, first + size) for first in range(0, len(rows.x), size))
        each = [self._host.linearization(rows, s, data_at(s.start)) for s in stencils]
        stacked = jax.tree.map(lambda *a: np.reshape(a, lanes + a[0].shape), *each)
        return Told(table, stacked, marks)

    def _marks(
        self, rows: Rows, keyed: EitherArray | None, problems: list[int]
    ) -> np.ndarray | None:
        """The marks of the user's key, at the rows that are `keyed`."""
        if keyed is None:
            return None
        x, wanted = (
            rows.x.reshape(-1, self.search.rows, rows.x.shape[-1]),
            np.reshape(keyed, (-1, self.search.rows)),
        )
        marks = np.zeros((*wanted.shape, SKETCH_SIZE), self._host.signature.dtype)
        for lane in np.flatnonzero(wanted.any(1)):
            one = self.request.per_problem.take(problems[lane * self.search.rows])
            key = cast(Host, cast(Listing, self.search.given(one).listing).key)
            marks[lane] = host_marks(key, x[lane], wanted[lane])
        return marks.reshape(*self._shape, SKETCH_SIZE)

    def _rows(self, x: EitherArray) -> Rows:
        return Rows.at(np.asarray(x).reshape(-1, x.shape[-1]))

    def _first_rows(self, counts: bytes) -> list[int]:
        """Flat indices of the first `counts[i]` rows of each trial."""
        wanted = np.arange(self.search.rows) < np.frombuffer(counts, np.int32)[:, None]
        return np.flatnonzero(wanted).tolist()
