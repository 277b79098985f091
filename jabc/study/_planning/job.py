"""A job describes how to compute one cell, in a form that can be sent to a worker."""

import hashlib
import json
from dataclasses import dataclass
from typing import Any

from jabc._fingerprint.fingerprint import Fingerprint
from jabc.study._planning.cell import CellKey
from jabc.study._suite.suites import Function, Suite, label


@dataclass(frozen=True, eq=False)
class Job:
    label: str
    # This is an `AskTell`, or if the job is `plain`, a function of (fun, bounds, max_evals, seed).
    algorithm: Any
    settings: dict[str, object]
    function: Function
    dim: int
    trials: int
    max_evals: int
    seed: int
    suite: Suite
    first: int = 0  # The trials before this one are stored already.
    # Fingerprints of the "algorithm" and the "problem", where only their code can identify them. It
    # is None if the study is not stored.
    code: dict[str, Fingerprint] | None = None
    bundle: tuple[Function, ...] = ()  # If there are any, these functions share its program.

    def __str__(self) -> str:
        return f"{self.label!r} on {label(self.function)} at D = {self.dim}"

    @property
    def key(self) -> CellKey:
        return self.label, self.function, self.dim

    @property
    def revision(self) -> int:
        return getattr(self.algorithm, "_REVISION", 1)

    @property
    def plain(self) -> bool:
        """Whether the algorithm is a plain function, which runs a trial by itself."""
        return not hasattr(self.algorithm, "ask")

    @property
    def can_be_bundled(self) -> bool:
        """Whether it may share a program. A gradient through a bundle would cost far more."""
        descends = getattr(self.algorithm, "_DESCENDS", False)
        return not (self.suite.problems or self.plain or descends)


def cell_seed(seed: int, label: str, function: Function, dim: int) -> int:
    """A 63-bit seed from the study's seed and the cell's key. Stored studies rely on it."""
    digest = hashlib.sha256(json.dumps([seed, label, function, dim]).encode()).digest()
    return int.from_bytes(digest[:8], "big") >> 1
