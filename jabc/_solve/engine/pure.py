"""A whole solve as one pure program, for use under `jit`, `vmap` and `grad`.

Python cannot step in between chunks there. So the steps and the blocks that a `Run` would use are
joined into one traced function, which runs every block to its end, one after another.
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jabc._jax import machine
from jabc._jax.partition import shapes_of, without_gradient
from jabc._jax.unstable import unchecked_variance, varying_axes
from jabc._solve.answer import derivatives
from jabc._solve.answer.error_bars import with_error_bars
from jabc._solve.answer.result import Result, presented, summarize
from jabc._solve.engine import block_plan, templates
from jabc._solve.engine.block_plan import BlockPlan
from jabc._solve.engine.block_steps import over_devices, over_lanes, polish_loop, search_loop
from jabc._solve.engine.footprint import Footprint
from jabc._solve.setup.options import Options
from jabc._solve.setup.request import Request
from jabc._solve.step import polish, steps
from jabc._solve.step.per_problem import PerProblem
from jabc._solve.step.search import Record, Search, Trial


def solve(options: Options, maximize: bool) -> Result:
    """The result of a solve whose arguments may be traced."""
    with unchecked_variance():
        request = Request.of(options, maximize=maximize)
        # Under `shard_map`, an array's type says along which mesh axes it varies, and a loop's
        # state would have to agree. Here any operation drops that mark. The result regains it
        # below.
        arrays = request.search, request.per_problem
        search, per_problem = jax.tree.map(lambda a: a[None][0] if varying_axes(a) else a, arrays)
        with request.config.applied():
            result = _solve(search, per_problem, request.trials)
    inputs = (arrays, options.bounds, options.x0, options.seed, options.target)
    if axes := varying_axes(inputs):
        result = derivatives.refused(
            "shard_map's checks", "pass it check_vma=False", (search, per_problem), result
        )
        result = jax.tree.map(lambda a: lax.pcast(a, axes, to="varying"), result)
    # Outside `jit`, JAX checks only what an operation returns, so this one shows it the NaN.
    if search.debug_nans:
        result = replace(result, fun=1 * result.fun)
    with request.config.applied():
        result = presented(search.given(per_problem), result)
        return derivatives.examinable(search, per_problem, result)


def _solve(search: Search, per_problem: PerProblem, trials: int | None) -> Result:
    # The loop is never differentiated: `derivatives` works from its answer.
    still, still_per_problem = without_gradient((search, per_problem))
    count, size = (per_problem.problems or 1) * (trials or 1), Footprint.of(still, per_problem)
    (leaves, structure), programs = jax.tree.flatten(still), templates.template_of(still).programs

    def program(plan: BlockPlan) -> jax.stages.Wrapped:
        stride = plan.gpu_stride(still, size)

        def whole(leaves: list[Array], per_problem: PerProblem) -> tuple[Result, Record]:
            search = jax.tree.unflatten(structure, leaves)
            records = _records(search, per_problem, plan, trials or 1, stride)
            return summarize(search, per_problem, trials, records), records

        return programs.setdefault((plan._replace(at_once=1), trials, stride), jax.jit(whole))

    # The caller compiles the real program. XLA's report costs a second compilation, and so is asked
    # for only if a block might not fit.
    plan = block_plan.plan_of(still, count, size, many_problems=per_problem.problems is not None)
    while size.most_bytes * plan.lanes // plan.shards > (room := plan.room()):
        shapes = jax.tree.unflatten(*shapes_of((leaves, still_per_problem)))
        with jax.default_device(plan.devices[0]):
            needed = machine.working_bytes(program(plan).lower(*shapes).compile())
        if needed <= room or not (smaller := plan.smaller(needed / room, count, still.rows)):
            machine.require(needed, plan.devices[0])
            break
        plan = smaller
    result = with_error_bars(still, still_per_problem, *program(plan)(leaves, still_per_problem))
    return derivatives.attach(search, per_problem, result)


def _records(
    search: Search, per_problem: PerProblem, plan: BlockPlan, trials: int, stride: int
) -> Record:
    """Run all the blocks, and return the records of every problem's trials along one axis."""
    count = (per_problem.problems or 1) * trials
    places = jnp.arange(plan.blocks * plan.lanes, dtype=np.int32).reshape(-1, *plan.shape)

    def data_at(places: Array) -> PerProblem:
        return per_problem.take(jnp.minimum(places, count - 1) // trials)  # Spares repeat the last.

    def block(inputs: tuple[Array, Array, PerProblem | None]) -> Record:
        places, numbers, data = inputs
        lanes = data or data_at(places), numbers, places < count
        return over_devices(partial(_one_block, plan, stride), plan, (0, 0), 0)(search, *lanes)

    # Data that is laid out before the loop stays on its own devices. But each trial takes a copy,
    # so with several trials, only one block's copies are made at a time. The trials' numbers are
    # laid out too: if LLVM can see that they are all zero, it hangs on the hash of their keys.
    inputs = places, places % trials, data_at(places) if trials == 1 else None
    if plan.blocks == 1:
        records = block(jax.tree.map(lambda array: array[0], inputs))
        records = jax.tree.map(lambda array: array[None], records)
    else:
        records = lax.map(block, inputs)
    return jax.tree.map(lambda array: lax.collapse(array, 0, places.ndim)[:count], records)


def _one_block(
    plan: BlockPlan, stride: int, search: Search, per_problem: PerProblem, *lanes: Array
) -> Record:
    """Search and polish one device's lanes, given each one's number and whether it is wanted."""
    axes = search.lane_axes(templates.trial_shapes(search), per_problem)

    def start(search: Search, number: Array, wanted: Array) -> Trial:
        return steps.start(search, number, wanted, jnp.asarray(search.starts), jnp.int32(0))

    def finished(stride: int, trial: Trial) -> Record:
        record = search_loop(plan, axes, stride)(search, per_problem, trial, search.steps).record
        if search.polish is None:
            return record
        descent = over_lanes(polish.start, plan, (0,), 0)(search, per_problem, record)
        return polish_loop(plan, stride)(search, per_problem, descent, search.max_evals).record

    trial = over_lanes(start, plan, (0, 0), axes)(search, per_problem, *lanes)
    if stride == 1:
        return finished(1, trial)
    # The device is known only when the caller's program is lowered.
    on_cpu, elsewhere = partial(finished, 1), partial(finished, stride)
    return lax.platform_dependent(trial, cpu=on_cpu, default=elsewhere)
