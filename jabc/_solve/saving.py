"""A run as one file of plain arrays and JSON. docs/format.md describes it."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jabc._core import files
from jabc._core.checks import warn
from jabc._core.partition import is_key, to_numpy
from jabc._problem.problem import Point
from jabc._solve import identity as _identity
from jabc._solve import programs
from jabc._solve.batch import Batch
from jabc._solve.driver import Record
from jabc._solve.engine import Block
from jabc._solve.request import Request

FORMAT = 1
_LAYOUT = 1  # of a trial's and a polish's arrays; raise it when the driver changes them
_BUDGETS = ("max_evals", "search_evals", "checkpoints")
_RECORD = [name for name in Record._fields if name != "best"]


def save(path: Path, identity: _identity.Identity, batch: Batch) -> None:
    record, search = batch.records(), batch.search
    arrays = record.best._asdict() | {name: getattr(record, name) for name in _RECORD}
    arrays |= {name: getattr(search, name) for name in _BUDGETS}
    arrays["probes"] = identity.probes(record.best)
    for i, block in enumerate(batch.blocks):
        trial = block.trial and _without_record(block.trial)
        for name, part in (("trial", trial), ("polish", block.descent)):
            arrays |= {f"{name}_{i}_{n}": a for n, a in enumerate(jax.tree.leaves(part))}
    facts = {
        "kind": "jabc run",
        "format": FORMAT,
        "arguments": identity.arguments,
        "code": identity.code,
        "revision": _revision(search.algorithm),
        "block_size": batch.plan.size,
        "blocks": [[b.record is not None, b.step, b.done] for b in batch.blocks],
    }
    plain = {name: _storable(a) for name, a in arrays.items() if a is not None}
    files.write_arrays(path, plain, facts)


def load(path: Path, identity: _identity.Identity, request: Request) -> Batch:
    try:
        arrays, facts = files.read_arrays(path)
    except files.DamagedFile as damage:
        raise ValueError(f"{damage}, or it is not a saved run: give a file from Run.save") from None
    if facts.get("kind") != "jabc run":
        raise ValueError(f"{path} is not a saved run: give a file from Run.save")
    if facts["format"] > FORMAT:
        raise ValueError(
            f"{path} has format version {facts['format']}, but this jabc reads up to version "
            f"{FORMAT}; upgrade jabc"
        )
    best = Point(*(arrays[name] for name in Point._fields))
    revised = facts["revision"] != _revision(request.search.algorithm)
    if differences := identity.differences(facts, best, arrays["probes"], arrays["max_evals"]):
        raise ValueError(
            f"{path} holds a different problem: {'; '.join(differences)}. Build the Run with the "
            "arguments that it was saved with."
        )
    budgets = {name: arrays[name][()] for name in _BUDGETS}
    batch = Batch(replace(request.search, **budgets), request.trials)
    size, plan = facts["block_size"], batch.plan
    devices = plan.devices[: 1 if size % len(plan.devices) else None]
    batch.lay_out(plan._replace(devices=devices, size=size, total=len(facts["blocks"])))

    record = Record(best, *(arrays.get(name) for name in _RECORD))  # type: ignore[arg-type]
    shapes = programs.Programs.of(programs.hollow(batch.search)).trial
    for i, (started, step, done) in enumerate(facts["blocks"]):
        if started:
            own = jax.tree.map(
                lambda a, like, i=i: _of_block(a, like, i, batch), record, shapes.record
            )
            batch.blocks[i] = Block(None, own, None, step, done)
            if not revised:
                trial = _tree(arrays, f"trial_{i}", lambda: _without_record(shapes))
                descent = _tree(
                    arrays, f"polish_{i}", lambda: _descent_shapes(batch, shapes.record)
                )
                batch.blocks[i] = Block(trial, own, descent, step, done)
    if revised:
        warn(
            f"{path} was saved by a release whose search differed. Its result so far is whole, and "
            "the search goes on afresh from each trial's best point."
        )
    return batch


def _revision(algorithm: Any) -> list[int]:
    return [_LAYOUT, getattr(algorithm, "_REVISION", 0)]


def _without_record(trial: Any) -> Any:
    return trial._replace(record=None)


def _storable(leaf: Any) -> np.ndarray:
    array = to_numpy(leaf)
    return array.astype(np.float32) if array.dtype.kind == "V" else array  # bfloat16


def _of_block(array: np.ndarray, like: Any, i: int, batch: Batch) -> np.ndarray:
    """Block i's share of an array over all trials. Its spare lanes get zeros, and so are idle."""
    size, share = batch.plan.size, array[i * batch.plan.size : (i + 1) * batch.plan.size]
    padded = np.concatenate([share, np.zeros((size - len(share), *array.shape[1:]), array.dtype)])
    return padded.reshape(programs.lanes_shape(batch.plan) + like.shape).astype(like.dtype)


def _descent_shapes(batch: Batch, record: Record) -> Any:
    return jax.eval_shape(lambda s, r: s.polish.start(s, r), batch.search, record)


def _tree(arrays: dict[str, Any], name: str, shapes: Any) -> Any:
    if f"{name}_0" not in arrays:
        return None
    structure: Any
    leaves, structure = jax.tree.flatten(shapes())
    if f"{name}_{len(leaves)}" in arrays or f"{name}_{len(leaves) - 1}" not in arrays:
        raise ValueError("the algorithm's state has changed since the run was saved: restore it")

    def restored(n: int, like: Any) -> Any:
        array = arrays[f"{name}_{n}"]
        return (
            jax.random.wrap_key_data(array, dtype=like.dtype)
            if is_key(like)
            else array.astype(like.dtype)
        )

    return structure.unflatten(restored(n, like) for n, like in enumerate(leaves))
