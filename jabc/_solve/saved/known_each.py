"""Recognises what `Each` marks, so that a saved run is not taken up with other problems' data.

Numbers, text, paths and other plain values are known exactly, by digests. Any other object is known
by inspecting what it holds.
"""

import hashlib
import os
from collections.abc import Hashable, Iterable
from functools import cached_property

import jax
import numpy as np

from jabc._common.packages import is_library
from jabc._common.types import PyTree
from jabc._fingerprint import fingerprint
from jabc._fingerprint.evidence import COARSELY, Evidence, Verdict
from jabc._jax.partition import to_numpy
from jabc._problem.evaluator import Evaluator
from jabc._solve.step.per_problem import PerProblem
from jabc._space.scale import Scale

_NUMBERS, _REST = "Each", "the text, shapes, masks or units in Each"


class KnownEach:
    """The problems of this process, to be compared with what was stored of some."""

    def __init__(self, per_problem: PerProblem, objective: Evaluator, scale: Scale | None) -> None:
        self._per_problem = per_problem
        self._scale = scale if per_problem.scale is None else per_problem.scale
        self._arrays = jax.tree.leaves(per_problem.data)
        self._objects = [entry for a in self._arrays if a.dtype == object for entry in a.flat]
        # These are read now, before the objective has had a chance to change them.
        inspected = [entry for entry in self._objects if _text(entry) is None]
        self._evidence: dict[str, Evidence] = {}
        if inspected:
            self._evidence["each"] = {"fingerprint": fingerprint.of_code(inspected)}
            # Read beside the code that uses them, their counters and caches play no part.
            used = fingerprint.of_code(objective.python_functions(), inspected)
            self._evidence["each in use"] = {"fingerprint": used}

    @cached_property
    def arguments(self) -> dict[str, object]:
        """The first digest is the one that older files have too, so its recipe must not change."""
        each, count = self._per_problem, self._per_problem.problems
        if count is None:
            return {_NUMBERS: None}

        def digest(coordinates: PyTree) -> str:
            arrays = map(to_numpy, jax.tree.leaves((each.data, coordinates, each.target)))
            return _digest(array.tobytes() for array in arrays if array.dtype != object)

        coordinates = [to_numpy(u) for u in jax.tree.leaves((each.box, each.starts))]
        numbers = {_NUMBERS: f"{count} problems ({digest(coordinates)})"}
        if coordinates and self._scale is not None:
            numbers[_NUMBERS + COARSELY] = digest(list(map(self._scale.coarse, coordinates)))
        shapes = [(path, a.shape) for path, a in jax.tree.leaves_with_path(each.data)]
        rest = [
            repr([(jax.tree_util.keystr(path), shape) for path, shape in shapes]).encode(),
            repr(list(map(_text, self._objects))).encode(),
            *(np.ma.getmaskarray(a).tobytes() for a in self._arrays if np.ma.isMaskedArray(a)),
            *(to_numpy(array).tobytes() for array in jax.tree.leaves(each.scale)),
        ]
        return {
            **numbers,
            _REST: _digest(rest),
            "seed in Each": None if each.key is None else _digest([to_numpy(each.key).tobytes()]),
        }

    def evidence(self) -> dict[str, Evidence]:
        return self._evidence

    def compare(self, arguments: dict[str, object], evidence: dict[str, Evidence]) -> Verdict:
        """What is left to tell once the stored `arguments` have been found to agree."""
        if self._objects and _REST not in arguments:
            return Verdict(doubt="an older jabc stored nothing that tells the objects in Each")
        if not (self._evidence and "each" in evidence):
            return Verdict()
        alone, in_use = (
            fingerprint.compared(evidence[name]["fingerprint"], now["fingerprint"])
            for name, now in self._evidence.items()
        )
        if alone == "same":
            return Verdict()
        if alone == "unknown":
            return Verdict(doubt="the objects in Each were read with other versions of software")
        if in_use == "same":
            return Verdict(doubt="the objects in Each differ in what the objective writes to")
        return Verdict("the objects in Each are not the same")


def _text(entry: object) -> str | None:
    """A plain value, such as a path or a date, as text. Any other object gives None."""
    if isinstance(entry, os.PathLike):
        return os.fsdecode(entry).replace(os.sep, "/")
    if isinstance(entry, str | bytes):
        return repr(str(entry))
    kind = type(entry)
    is_value = isinstance(entry, Hashable) and kind.__hash__ is not object.__hash__
    if is_value and is_library(kind.__module__) and not isinstance(entry, Iterable):
        return None if " at 0x" in (text := str(entry)) else text
    return None


def _digest(parts: Iterable[bytes]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return f"digest {digest.hexdigest()[:12]}"
