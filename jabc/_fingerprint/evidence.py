"""What is stored about a problem or an algorithm, and the verdict of comparing that with today's.

Saved runs, studies and simulators all reuse earlier results, and must not do so for a function that
has since been edited. They share these rules for telling.
"""

import hashlib
from typing import NamedTuple, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from jabc._fingerprint import fingerprint
from jabc._fingerprint.fingerprint import Fingerprint

_MOST_SPELLED = 8  # Longer arrays are told apart by a digest.


class Evidence(TypedDict, total=False):
    """It is in JSON's types, as docs/format.md describes. Older files have none of it."""

    arguments: dict[str, object]
    fingerprint: Fingerprint
    values: list[list[str]]  # as text, since JSON has no infinity; a row is empty if a call failed
    orderings: bool  # whether an algorithm searched orderings
    revision: int


class Verdict(NamedTuple):
    """Both fields are empty if nothing has changed."""

    change: str = ""  # what is known to differ
    doubt: str = ""  # why a change could not be ruled out


class KnownCode(NamedTuple):
    """A function that can be neither traced nor called twice, and so is known by its code."""

    code: Fingerprint

    def evidence(self) -> Evidence:
        return {"fingerprint": self.code}

    def compare(self, old: Evidence) -> Verdict:
        if "fingerprint" not in old:
            return Verdict(doubt="an older jabc stored nothing that its code can be compared with")
        if (differs := fingerprint.compared(old["fingerprint"], self.code)) == "unknown":
            return Verdict(doubt="its code was read with another version of Python or of a library")
        return Verdict("" if differs == "same" else f"its {differs} is not the same")


def disagree(old: ArrayLike, new: ArrayLike, eps: float, room: ArrayLike = 0) -> np.ndarray:
    """Which values differ by more than `room`, and than another device's rounding could explain."""
    return ~np.isclose(old, new, eps**0.6, room, equal_nan=True)


def differences(there: dict[str, object], here: dict[str, object]) -> str:
    """In words, the arguments that both have and that differ."""
    return "; ".join(
        f"{name} is {there[name]} there and {here[name]} here"
        for name in there
        if name in here and there[name] != here[name]
    )


def spelled(value: object) -> str | None:
    """Numbers as text that is short enough for a message, and yet tells them from any others."""
    if value is None:
        return None
    array = np.asarray(value, float) + 0.0
    if array.size <= _MOST_SPELLED:
        return str(array.tolist())
    digest = hashlib.sha256(array.tobytes()).hexdigest()[:8]
    return f"{array.size} numbers from {array.min()} to {array.max()} (digest {digest})"
