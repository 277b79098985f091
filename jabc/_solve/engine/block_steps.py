"""Turns functions of one trial into functions of a block: over its lanes, tiles and devices.

A block's function takes the search, the `PerProblem` of its lanes, and then the arguments of the
trial's function. `inputs` and `outputs` are the axes of those arguments and of the result, as for
`vmap`: 0 for what differs from lane to lane, and None for what the whole block shares.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jabc._common.types import PyTree, Tree
from jabc._jax.vmap_control import in_any_trial
from jabc._solve.engine.block_plan import BlockPlan
from jabc._solve.step import polish, steps
from jabc._solve.step.division import DEVICE_AXIS
from jabc._solve.step.per_problem import PerProblem
from jabc._solve.step.polish import Descent
from jabc._solve.step.search import Search, Trial

# The trials that are still searching move into full tiles once in this many steps. A fit is often
# over in twenty.
_REGROUPING_STEPS, _REGROUPING_STEPS_OF_FITS = 32, 8


def over_lanes(function: Callable, plan: BlockPlan, inputs: tuple, outputs: PyTree) -> Callable:
    """A function of one trial, mapped over the lanes of one device."""

    def in_one_lane(search: Search, per_problem: PerProblem, *args: object) -> object:
        return function(replace(search.given(per_problem), division=plan.division), *args)

    return in_one_lane if plan.lanes == 1 else jax.vmap(in_one_lane, (None, 0, *inputs), outputs)


def over_devices(function: Callable, plan: BlockPlan, inputs: tuple, outputs: PyTree) -> Callable:
    """A function of one device's lanes, run on each device.

    Devices that have their own lanes exchange nothing until it returns.
    """
    if len(plan.devices) == 1:
        return function
    map_axes = partial(jax.tree.map, is_leaf=lambda axis: axis is None)

    def agreed(axis: int | None, array: Array) -> Array:
        # Some devices end early, so a value that the block shares is taken from the furthest one.
        return array if axis == 0 or plan.shards == 1 else lax.pmax(array, DEVICE_AXIS)

    axes = (None, 0, *inputs), outputs
    specs = map_axes(lambda axis: plan.spec(by_lanes=axis == 0), axes)
    shard = jax.shard_map(mesh=plan.mesh, in_specs=specs[0], out_specs=specs[1], check_vma=False)
    return shard(lambda *args: map_axes(agreed, outputs, function(*args)))


def search_loop(plan: BlockPlan, axes: PyTree, stride: int) -> Callable:
    """A loop that steps one device's lanes until step `stop`, or until all of them have ended.

    It tests for its end once in `stride` steps. With tiles, lanes that have ended cost no time.
    """
    # `vmap` goes inside the loop, since around it the step would be traced several times over.
    take_stride = over_lanes(partial(steps.take_stride, stride=stride), plan, (axes,), axes)

    def loop(search: Search, per_problem: PerProblem, trial: Trial, stop: Array) -> Trial:
        body = partial(take_stride, search, per_problem)
        return lax.while_loop(partial(_going, stop), body, trial)

    def tiled_loop(search: Search, per_problem: PerProblem, trial: Trial, stop: Array) -> Trial:
        period = _REGROUPING_STEPS_OF_FITS if search.algorithm._FITS else _REGROUPING_STEPS

        def until_regrouping(trial: Trial) -> Trial:
            # A lane is live if it was searching at the last regrouping. The tiles then depend on
            # the step alone, and not on where a chunk happens to end.
            regrouped, record = trial.step - trial.step % period, trial.record
            live = record.searching | (record.nfev > regrouped * search.rows)
            tile_loop = partial(loop, search, stop=jnp.minimum(stop, regrouped + period))
            return _by_tiles(tile_loop, plan, axes, live, per_problem, trial)

        return lax.while_loop(partial(_going, stop), until_regrouping, trial)

    return tiled_loop if plan.tiled else loop


def polish_loop(plan: BlockPlan, stride: int) -> Callable:
    """`polish.advance` for one device's lanes."""
    loop = over_lanes(partial(polish.advance, stride=stride), plan, (0, None), 0)
    if not plan.tiled:
        return loop

    def advance(search: Search, per_problem: PerProblem, descent: Descent, turns: Array) -> Descent:
        every = jnp.ones_like(descent.going)
        return _by_tiles(lambda *a: loop(search, *a, turns), plan, 0, every, per_problem, descent)

    return advance


def shared_leaves(axes: PyTree, tree: PyTree) -> list[bool]:
    """For each array of a block's tree, whether the lanes share it, so it has no axis for them."""
    shared = jax.tree.map(lambda axis: axis is None, axes, is_leaf=lambda axis: axis is None)
    return jax.tree.leaves(jax.tree.broadcast(shared, tree))


def _going(stop: Array, trial: Trial) -> Array:
    return (trial.step < stop) & in_any_trial(trial.record.searching.any())


def _by_tiles(
    loop: Callable, plan: BlockPlan, axes: PyTree, live: Array, per_problem: PerProblem, state: Tree
) -> Tree:
    """Run `loop(per_problem, state)` on the `live` lanes, a tile at a time.

    The last tile is filled up with lanes that have ended, whose records a step leaves alone.
    """
    size, order = math.gcd(plan.tile, len(live)), _live_first(live)
    shared, (before, structure) = shared_leaves(axes, state), jax.tree.flatten(state)

    def one_tile(carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        done, arrays = carry
        lanes = lax.dynamic_slice_in_dim(order, done, size)
        # Every tile starts from the block's step, and the block ends at the furthest tile's.
        tile = (b if s else a[lanes] for s, b, a in zip(shared, before, arrays, strict=True))
        after = jax.tree.leaves(loop(per_problem.take(lanes), jax.tree.unflatten(structure, tile)))
        return done + size, [
            jnp.maximum(array, new) if s else array.at[lanes].set(new, unique_indices=True)
            for s, array, new in zip(shared, arrays, after, strict=True)
        ]

    count, first = live.sum(dtype=jnp.int32), (jnp.int32(0), before)
    _, arrays = lax.while_loop(lambda carry: in_any_trial(carry[0] < count), one_tile, first)
    return jax.tree.unflatten(structure, arrays)


def _live_first(live: Array) -> Array:
    """A stable order of the lanes, with the live ones first. A sort would take far longer."""
    lanes, seen = jnp.arange(len(live), dtype=jnp.int32), jnp.cumsum(live, dtype=jnp.int32)
    places = jnp.where(live, seen - 1, seen[-1] + lanes - seen)
    return jnp.zeros_like(lanes).at[places].set(lanes, unique_indices=True)
