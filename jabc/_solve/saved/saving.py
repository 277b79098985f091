"""A run as one file of plain arrays and JSON. docs/format.md describes it."""

from dataclasses import replace
from pathlib import Path

import jax
import numpy as np

from jabc._common.checks import warn
from jabc._common.types import PyTree
from jabc._files import storage
from jabc._jax.partition import is_key, to_numpy
from jabc._problem.host.caller import Rows
from jabc._problem.problem import Point
from jabc._solve.engine import templates
from jabc._solve.engine.batch import Batch, blank_record
from jabc._solve.engine.block_plan import BlockPlan
from jabc._solve.engine.block_steps import shared_leaves
from jabc._solve.engine.steppers import Block, Phase
from jabc._solve.saved.identity import Identity
from jabc._solve.setup.request import Request
from jabc._solve.step import polish
from jabc._solve.step.search import Record

FORMAT = 2
_LAYOUT = 1  # of a trial's and a polish's arrays; raise it when the steps change them
_BUDGET = ("max_evals", "search_evals", "checkpoints")
_PENDING = ("x", "table", "done")
_RECORD = (*Point._fields, *Record._fields[1:])  # the names of its leaves


def save(path: Path, identity: Identity, batch: Batch) -> None:
    record, search = batch.records(), batch.request.search
    arrays = dict(zip(_RECORD, jax.tree.leaves(record), strict=False))  # The last needs tol.
    arrays |= {name: getattr(search, name) for name in _BUDGET}
    for block in batch.blocks:
        for name, part in (("trial", _colonies(block.trial)), ("polish", block.descent)):
            arrays |= {f"{name}_{block.index}_{n}": a for n, a in enumerate(jax.tree.leaves(part))}
        if block.pending is not None:
            arrays |= {f"pending_{block.index}_{n}": getattr(block.pending, n) for n in _PENDING}
    facts = {
        "kind": "jabc run",
        "format": FORMAT,
        "arguments": identity.arguments,
        "evidence": identity.evidence(),
        "revision": [_LAYOUT, search.algorithm._REVISION],
        "block_size": batch.plan.lanes,
        "blocks": [
            [b.restarted or b.phase is not Phase.START, b.step, b.phase is Phase.DONE]
            for b in batch.blocks
        ],
    }
    storage.write_arrays(path, {name: _storable(a) for name, a in arrays.items()}, facts)


def load(path: Path, request: Request, identity: Identity) -> tuple[Batch, Identity]:
    arrays, facts = _read(path)
    if request.unwidened and "float32 values" in facts["arguments"]["the dtype"]:
        request = request.unwidened()  # It goes on as it began.
        identity = Identity(request)
    with request.config.applied():
        batch = Batch(request)
        _restore(path, arrays, facts, identity, batch)
    return batch, identity


def _restore(path: Path, arrays: dict, facts: dict, identity: Identity, batch: Batch) -> None:
    verdict = identity.compare(facts, arrays)
    if verdict.change:
        raise ValueError(
            f"{path} holds a different problem: {verdict.change}. Build the Run with the "
            "arguments that it was saved with."
        )
    if verdict.doubt:
        warn(f"{path} may hold a different problem: {verdict.doubt}. Go on only if it is the same.")
    request = batch.request.with_budget(*(arrays[name] for name in _BUDGET))
    layout, revision = facts["revision"]
    algorithm = request.search.algorithm
    revised = layout != _LAYOUT or revision not in (
        algorithm._REVISION,
        *algorithm._SAME_STATE_REVISIONS,
    )
    lanes, devices = facts["block_size"], batch.plan.devices
    devices = devices[:1] if lanes % len(devices) else devices
    plan = batch.plan._replace(devices=devices, lanes=lanes, blocks=len(facts["blocks"]))

    blank, blocks = blank_record(request, plan), []
    for i, (started, step, done) in enumerate(facts["blocks"]):
        block = Block(i, blank)
        if started:
            record = _share(arrays, blank, plan, i)
            block = Block(i, record, Phase.DONE if done else Phase.START, step, restarted=True)
        if f"trial_{i}_0" in arrays and not revised:
            block = _with_colonies(block, arrays, request, plan)
        if f"pending_{i}_x" in arrays:
            block = replace(block, pending=Rows(*(arrays[f"pending_{i}_{n}"] for n in _PENDING)))
        blocks.append(block)
    batch.restore(request, plan, blocks)
    if revised:
        warn(
            f"{path} was saved by a release whose search differed. Its result so far is whole, and "
            "the search goes on afresh from each trial's best point."
        )


def _read(path: Path) -> tuple[dict, dict]:
    try:
        arrays, facts = storage.read_arrays(path)
    except storage.DamagedFile as damage:
        raise ValueError(f"{damage}, or it is not a saved run: give a file from Run.save") from None
    if facts.get("kind") != "jabc run":
        raise ValueError(f"{path} is not a saved run: give a file from Run.save")
    if facts["format"] > FORMAT:
        raise ValueError(
            f"{path} has format version {facts['format']}, but this jabc reads up to version "
            f"{FORMAT}; upgrade jabc"
        )
    return arrays, facts


def _share(arrays: dict[str, np.ndarray], blank: Record, plan: BlockPlan, i: int) -> Record:
    """Block i's part of the trials' records. Its spare lanes get zeros, and so are idle."""

    def share(name: str, like: np.ndarray) -> np.ndarray:
        if name not in arrays:  # Older files have a gradient's norm only with a polish.
            return like
        own = arrays[name][i * plan.lanes : (i + 1) * plan.lanes]
        spare = np.zeros((plan.lanes - len(own), *own.shape[1:]), own.dtype)
        return np.concatenate([own, spare]).reshape(like.shape).astype(like.dtype)

    leaves, structure = jax.tree.flatten(blank)
    return jax.tree.unflatten(structure, map(share, _RECORD, leaves))


def _with_colonies(block: Block, arrays: dict, request: Request, plan: BlockPlan) -> Block:
    """The block with its stored state, whose shapes tell whether it had been restarted."""
    search = request.search
    best_as_start = replace(search, starts=np.atleast_2d(block.record.best.x)[:1])
    for restarted, origin in ((False, search), (True, best_as_start)):
        like = templates.trial_shapes(origin)
        axes = _colonies(search.lane_axes(like, request.per_problem))
        if trial := _stored(arrays, f"trial_{block.index}", _colonies(like), axes, plan):
            block = replace(block, restarted=restarted, trial=trial)
            break
    else:
        raise ValueError("the algorithm's state has changed since the run was saved: restore it")
    if f"polish_{block.index}_0" in arrays:
        shapes = jax.eval_shape(lambda *a: polish.start(*a), search, like.record)
        descent = _stored(arrays, f"polish_{block.index}", shapes, 0, plan)
        return replace(block, phase=Phase.POLISH, descent=descent)
    return block if block.phase is Phase.DONE else replace(block, phase=Phase.SEARCH)


def _stored(arrays: dict, name: str, like: PyTree, axes: PyTree, plan: BlockPlan) -> PyTree:
    """A block's tree with the shapes of one trial's, or None if the arrays do not fit those."""
    leaves, structure = jax.tree.flatten(like)
    if f"{name}_{len(leaves)}" in arrays or f"{name}_{len(leaves) - 1}" not in arrays:
        return None
    shared, restored = shared_leaves(axes, like), []
    for n, leaf in enumerate(leaves):
        array, shape = arrays[f"{name}_{n}"], leaf.shape if shared[n] else plan.shape + leaf.shape
        if is_key(leaf):
            array = jax.random.wrap_key_data(array, dtype=leaf.dtype)
        elif array.shape == leaf.shape:  # Older files may hold it once for all lanes.
            array = np.broadcast_to(array, shape)
        if array.shape != shape:
            return None
        restored.append(array if is_key(leaf) else array.astype(leaf.dtype))
    return jax.tree.unflatten(structure, restored)


def _colonies(trial: PyTree) -> PyTree:
    """A trial without its record, which is stored apart."""
    return trial and trial._replace(record=None)


def _storable(leaf: object) -> np.ndarray:
    array = to_numpy(leaf)
    return array.astype(np.float32) if array.dtype.kind == "V" else array  # bfloat16
