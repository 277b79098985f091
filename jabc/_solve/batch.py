"""Many trials as one program: vmapped in blocks, and sharded over devices."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jabc._core.partition import is_tracer
from jabc._problem.host import Host
from jabc._problem.objective import PROGRAMS_KEPT
from jabc._solve import devices as _devices
from jabc._solve.compiler import compiler_options
from jabc._solve.driver import Search
from jabc._solve.progress import TICKS, Progress
from jabc._solve.result import Result, summarize

# A search's time grows as trials·D² at the default budget. Below this, compiling takes longer.
_LONG_RUN = 16_000


def run_trials(search: Search, trials: int | None, progress: bool) -> Result:
    devices = _devices.usable_devices(search)[: trials or 1]
    nested = _tracing(search)
    if isinstance(search.problem.objective, Host) and not nested:
        return _run_in_python(search, trials, devices[:1], progress)
    leaves, structure = jax.tree.flatten(search)
    short = (trials or 1) * search.problem.space.dim**2 < _LONG_RUN
    result = _program(structure, trials, devices, progress, nested, short)(leaves)
    if progress and not is_tracer(result.fun):
        jax.block_until_ready(result)
        jax.effects_barrier()
    return result


@lru_cache(PROGRAMS_KEPT)
def _program(
    structure: Any,
    trials: int | None,
    devices: tuple[jax.Device, ...],
    progress: bool,
    nested: bool,
    short: bool,
) -> Callable[[list[Any]], Result]:
    """A `jit` for each objective, so that its compiled code is freed when it leaves this cache.

    It takes bare leaves, since JAX's own caches would keep the structure and its objective.
    """

    def minimize(leaves: list[Any]) -> Result:
        return _run_compiled(structure.unflatten(leaves), trials, devices, progress)

    # JAX takes compiler options only from the outermost `jit`.
    options = {} if nested else compiler_options(devices[0], short=short)
    return jax.jit(minimize, compiler_options=options)


def _run_compiled(
    search: Search, trials: int | None, devices: tuple[jax.Device, ...], progress: bool
) -> Result:
    objective = search.problem.objective
    # A spare lane would call an objective that can tell.
    pure = not isinstance(objective, Host) and not objective.jaxpr.effects
    devices = devices if pure else devices[:1]
    blocks = _plan(search, trials or 1, devices, pad=pure)
    bar = Progress(TICKS * blocks.devices * blocks.rounds) if progress else None

    def on_device(search: Search, numbers: Array) -> Result:
        def one(number: Array) -> Result:
            return summarize(search, search.run(number, number < (trials or 1), bar))

        def block(numbers: Array) -> Result:
            return jax.vmap(one)(numbers)

        if trials is None:
            return one(numbers[0])
        if blocks.rounds == 1:
            return block(numbers)
        results = lax.map(block, numbers.reshape(blocks.rounds, blocks.size))
        return jax.tree.map(lambda a: lax.collapse(a, 0, 2), results)

    run: Callable[[Search, Array], Result] = on_device
    if len(devices) > 1:
        split, mesh = PartitionSpec("trials"), Mesh(np.array(devices), ("trials",))
        specs = (PartitionSpec(), split)
        run = jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    results = run(search, jnp.arange(math.prod(blocks), dtype=np.int32))
    return results if trials is None else jax.tree.map(lambda a: a[:trials], results)


def _plan(
    search: Search, trials: int, devices: tuple[jax.Device, ...], pad: bool
) -> _devices.Blocks:
    # Bound methods, since JAX's caches would keep an argument's objective for good.
    trial = jax.eval_shape(search.start, np.int32(0), True)
    step, (x, _) = jax.make_jaxpr(search.step, return_shape=True)(trial)
    size = _devices.Footprint(
        state=_devices.nbytes(trial),
        candidates=_devices.nbytes(x),
        temporary=_devices.largest_array(step.jaxpr),
        outcome=_devices.nbytes((trial.best, trial.history, search.checkpoints)),
    )
    return _devices.plan(trials, devices, size, pad)


def _tracing(search: Search) -> bool:
    """Whether a transformation is under way. Under `jit`, any new array is a tracer."""
    return any(map(is_tracer, (*jax.tree.leaves(search), jax.device_put(0))))


def _run_in_python(
    search: Search, trials: int | None, devices: tuple[jax.Device, ...], progress: bool
) -> Result:
    """The same steps in a Python loop, so that a host function runs in its caller's thread.

    Its exceptions, Ctrl-C and debuggers then work as they do anywhere else.
    """
    host: Host = search.problem.objective
    blocks = _plan(search, trials or 1, devices, pad=False)
    # The compiled steps need only the function's dtype, so every host function shares them.
    hollow = replace(host, parts=None)  # type: ignore[arg-type]
    search = jax.device_put(replace(search, problem=replace(search.problem, objective=hollow)))
    results, bar = [], None
    try:
        for numbers in np.arange(trials or 1, dtype=np.int32).reshape(blocks.rounds, blocks.size):
            x, batch = _first_ask(search, numbers)
            steps = int(search.search_evals) // x.shape[1]
            bar = bar or Progress(steps * blocks.rounds)
            for step in range(steps):
                active = np.asarray(batch.active)
                if active.any():
                    pairs = np.array(list(map(host.call, np.asarray(x), active)))
                    x, batch = _tell_and_ask(search, batch, x, pairs[:, 0], pairs[:, 1])
                if progress:
                    bar.tick(step)
            results.append(_finish(search, batch))
    finally:
        if bar:
            bar.close()
    return jax.tree.map(lambda *a: jnp.concatenate(a) if trials else a[0][0], *results)


def _for_each_trial(function: Callable) -> Callable:
    return jax.jit(lambda search, *batches: jax.vmap(partial(function, search))(*batches))


_first_ask = _for_each_trial(lambda search, n: search.ask(search.start(n, jnp.bool(True))))
_tell_and_ask = _for_each_trial(lambda search, *told: search.ask(search.tell(*told)))
_finish = _for_each_trial(lambda search, trial: summarize(search, search.finish(trial)))
