"""Writes a run to one file of plain arrays and JSON, and takes it up again.

A file has two parts. Each trial's record is its result so far, which every later release must read.
Each block's state lets the search go on exactly, and is of use only while the algorithm is the
same. Every array is stored under its field's name, so none can be mistaken for another.
docs/format.md describes the file.
"""

import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import quote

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
from jabc._solve.step.plateaus import Ground
from jabc._solve.step.search import Record, Search, Trial

Arrays = dict[str, Any]

FORMAT = 3
_STEPS_REVISION = 1  # Raise it when a field of a trial or of a polish changes its meaning.
_BUDGET = ("max_evals", "search_evals", "checkpoints")
_PENDING = ("x", "table", "done")
# Every file has these. Any other field of a record starts blank if a file lacks it.
_REQUIRED = (*Point._fields, "nfev", "active", "history", "history_nfev", *_BUDGET)


class _OtherFields(ValueError):
    """The stored state does not have the fields, or the shapes, of today's."""


def save(path: Path, identity: Identity, batch: Batch) -> None:
    search = batch.request.search
    arrays = {_record_field(keys): a for keys, a in jax.tree.leaves_with_path(batch.records())}
    arrays |= {name: getattr(search, name) for name in _BUDGET}
    for block in batch.blocks:
        for name, part in (("trial", _without_record(block.trial)), ("polish", block.descent)):
            fields = jax.tree.leaves_with_path(part)
            arrays |= {f"{name}_{block.index}{_field(keys)}": a for keys, a in fields}
        # A stencil's values are of no use without its residuals, so it is evaluated again.
        if block.pending is not None and not search.fits_by_differences:
            arrays |= {f"pending_{block.index}_{n}": getattr(block.pending, n) for n in _PENDING}
    facts = {
        "kind": "jabc run",
        "format": FORMAT,
        "arguments": identity.arguments,
        "evidence": identity.evidence(),
        "revision": [_STEPS_REVISION, search.algorithm._REVISION],
        "pooled": batch.request.pooled,
        "block_size": batch.plan.lanes,
        "blocks": [
            [b.restarted or b.phase is not Phase.START, b.step, b.phase is Phase.DONE]
            for b in batch.blocks
        ],
    }
    storage.write_arrays(path, {name: _storable(a) for name, a in arrays.items()}, facts)


def load(path: Path, request: Request, identity: Identity) -> tuple[Batch, Identity]:
    arrays, facts = _read(path)
    # A run goes on as it began: a host's in float32, and an older one in the scale that it had.
    widened = request.config.enable_x64 > request.users_config.enable_x64
    narrow = widened and "float32 values" in facts["arguments"]["the dtype"]
    scale, many = request.search.problem.space.layout.scale, bool(request.per_problem.problems)
    pooled = facts.get("pooled", True) and scale is not None and (many or scale.unit is not None)
    if narrow or pooled != request.pooled:
        request = request.remade(widen=not narrow, pooled=pooled)
        identity = Identity(request)
    with request.config.applied():
        verdict = identity.compare(facts, arrays)
        if verdict.change:
            raise ValueError(
                f"{path} holds a different problem: {verdict.change}. Build the Run with the "
                "arguments that it was saved with."
            )
        if doubt := verdict.doubt:
            warn(f"{path} may hold a different problem: {doubt}. Go on only if it is the same.")
        batch = Batch(request)
        _restore(path, arrays, facts, batch)
    return batch, identity


def _read(path: Path) -> tuple[Arrays, dict]:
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
    if lacking := [name for name in _REQUIRED if name not in arrays]:
        raise ValueError(f"{path} lacks {', '.join(lacking)}: give a whole file from Run.save")
    return arrays, facts


def _restore(path: Path, arrays: Arrays, facts: dict, batch: Batch) -> None:
    """Give the batch the file's blocks. One whose state is of no use restarts from its best."""
    request = batch.request.with_budget(*(arrays[name] for name in _BUDGET))
    algorithm = request.search.algorithm
    usable = (algorithm._REVISION, *algorithm._SAME_STATE_REVISIONS)
    revised = facts["revision"] not in [[_STEPS_REVISION, revision] for revision in usable]
    lanes, plan = facts["block_size"], batch.plan
    devices = plan.devices[:1] if lanes % plan.shards else plan.devices
    plan = plan._replace(devices=devices, lanes=lanes, blocks=len(facts["blocks"]))

    blank, parts, blocks = blank_record(request, plan), _parts(arrays), []
    for i, (started, step, done) in enumerate(facts["blocks"]):
        block = Block(i, blank)
        if started:
            record = _record_of_block(arrays, blank, plan, i)
            block = Block(i, record, Phase.DONE if done else Phase.START, step, restarted=True)
        try:
            if parts["trial", i] and not revised:
                block = _with_state(block, parts["trial", i], parts["polish", i], request, plan)
        except _OtherFields as fields:
            if not algorithm._built_in:
                raise ValueError(
                    f"the algorithm's state has changed since the run was saved ({fields}): "
                    "restore it"
                ) from None
            revised = True
        if pending := parts["pending", i]:
            block = replace(block, pending=Rows(*(pending[f"_{name}"] for name in _PENDING)))
        blocks.append(block)
    batch.restore(request, plan, blocks)
    if revised:
        warn(
            f"{path} was saved by a release whose search differed. Its result so far is whole, and "
            "the search goes on afresh from each trial's best point."
        )


def _parts(arrays: Arrays) -> dict[tuple[str, int], Arrays]:
    """The arrays of each block's trial, polish and pending step, by the rest of their names."""
    parts: dict[tuple[str, int], Arrays] = defaultdict(dict)
    for name, array in arrays.items():
        if match := re.fullmatch(r"(trial|polish|pending)_(\d+)(.*)", name):
            parts[match[1], int(match[2])][match[3]] = array
    return parts


def _record_of_block(arrays: Arrays, blank: Record, plan: BlockPlan, i: int) -> Record:
    """Block i's part of the trials' records. Its spare lanes get zeros, and so are idle."""

    def field(keys: tuple, like: np.ndarray) -> np.ndarray:
        if _record_field(keys) not in arrays:
            return like
        rows = arrays[_record_field(keys)][i * plan.lanes : (i + 1) * plan.lanes]
        spare = np.zeros((plan.lanes - len(rows), *rows.shape[1:]), rows.dtype)
        return np.concatenate([rows, spare]).reshape(like.shape).astype(like.dtype)

    return jax.tree.map_with_path(field, blank)


def _with_state(
    block: Block, trial: Arrays, descent: Arrays, request: Request, plan: BlockPlan
) -> Block:
    """The block with its stored trials, and with its polish if that was under way."""
    search = request.search

    def filled_trial(origin: Search) -> Trial:
        like = templates.trial_shapes(origin)
        # Earlier releases did not watch for plateaus, so their trials begin to do so now.
        if older := like.ground is not None and ".ground.levels" not in trial:
            like = like._replace(ground=None)
        axes = _without_record(search.lane_axes(like, request.per_problem))
        filled = _filled(_without_record(like), trial, axes, plan)
        unseen = Ground.unseen(np, like.record.best.value.dtype, plan.shape)
        return filled._replace(ground=unseen) if older else filled

    try:
        block = replace(block, restarted=False, trial=filled_trial(search))
    except _OtherFields as fields:
        # A block that was restarted has its best point as its one start, and so has other shapes.
        restarted = replace(search, starts=np.atleast_2d(block.record.best.x)[:1])
        try:
            block = replace(block, restarted=True, trial=filled_trial(restarted))
        except ValueError:
            raise fields from None
    if not descent:
        return block if block.phase is Phase.DONE else replace(block, phase=Phase.SEARCH)
    shapes = jax.eval_shape(
        lambda *a: polish.start(*a), search, templates.trial_shapes(search).record
    )
    try:
        return replace(block, phase=Phase.POLISH, descent=_filled(shapes, descent, 0, plan))
    except _OtherFields as fields:  # An upgrade of optax may change its optimizers' states.
        warn(f"the polish starts again from each best point, since its state has changed: {fields}")
        return replace(block, phase=Phase.POLISH)


def _filled(like: PyTree, arrays: Arrays, axes: PyTree, plan: BlockPlan) -> PyTree:
    """The stored arrays of a block, in the structure of one trial's tree of shapes."""
    fields, structure = jax.tree.flatten_with_path(like)
    # Formats 1 and 2 number the arrays. Their stored copies in the tests hold us to that order.
    names = [f"_{n}" if "_0" in arrays else _field(keys) for n, (keys, _) in enumerate(fields)]
    if unmatched := arrays.keys() ^ names:
        raise _OtherFields(f"only one of the two has {', '.join(sorted(unmatched))}")
    leaves = []
    for name, (_, leaf), shared in zip(names, fields, shared_leaves(axes, like), strict=True):
        array, shape = arrays[name], leaf.shape if shared else plan.shape + leaf.shape
        if is_key(leaf):
            array = jax.random.wrap_key_data(array, dtype=leaf.dtype)
        elif array.shape == leaf.shape:  # Older files may hold it once for all lanes.
            array = np.broadcast_to(array, shape)
        if array.shape != shape:
            raise _OtherFields(f"{name} had the shape {array.shape}, and now has {shape}")
        leaves.append(array if is_key(leaf) else array.astype(leaf.dtype))
    return jax.tree.unflatten(structure, leaves)


def _field(keys: tuple) -> str:
    """A leaf's path, as in `.state.population.x`, in characters that any archive can hold."""
    return quote(jax.tree_util.keystr(keys), safe="[]'")


def _record_field(keys: tuple) -> str:
    """The name of an array of the records, as in `nfev` or `minima_hits`."""
    return "_".join(key.name for key in keys if key.name != "best")


def _without_record(trial: PyTree) -> PyTree:
    """The record is stored apart, since it must outlast any change to the rest."""
    return trial and trial._replace(record=None)


def _storable(leaf: object) -> np.ndarray:
    """NumPy's files cannot hold bfloat16, which it takes for raw bytes."""
    array = to_numpy(leaf)
    return array.astype(np.float32) if array.dtype.kind == "V" else array
