"""What is stored about a problem or an algorithm, and the verdict of comparing that with today's.

Saved runs, studies and simulators all reuse earlier results, and must not do so for a function that
has since been edited. They share these rules for telling.
"""

import hashlib
import re
from typing import NamedTuple, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from jabc._fingerprint import fingerprint
from jabc._fingerprint.fingerprint import Fingerprint

_MOST_SPELLED = 8  # Longer arrays are told apart by a digest.
_DIGEST, _FLOAT = re.compile(r"digest \w+"), re.compile(r"(\d+\.\d+)")

# The last digits of a logarithm depend on the processor. So an argument that holds some has a twin
# with this after its name, which spells them more coarsely. Older files have no twins.
COARSELY = ", coarsely"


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


def differences(there: dict[str, object], here: dict[str, object]) -> Verdict:
    """Compare the arguments that both have. Those that have a `COARSELY` twin may agree by that."""
    changes, doubt = [], ""
    for name, old in there.items():
        if name.endswith(COARSELY) or here.get(name, old) == old:
            continue
        new, twin = here[name], name + COARSELY
        if twin in here and twin in there and here[twin] == there[twin]:
            continue
        if twin in here and twin not in there and _alike(str(old), str(new)):
            if _DIGEST.search(str(old)):
                doubt = f"{name} differs, unless another processor rounded its logarithms"
            continue
        changes.append(f"{name} is {old} there and {new} here")
    return Verdict("; ".join(changes), doubt)


def _alike(old: str, new: str) -> bool:
    """Whether two spellings differ only in their digests, and in their numbers' last digits."""
    olds, news = (_FLOAT.split(_DIGEST.sub("", text)) for text in (old, new))
    if olds[::2] != news[::2]:
        return False
    return np.allclose(np.array(olds[1::2], float), np.array(news[1::2], float), 1e-14, 0)


def spelled(value: object) -> str | None:
    """Numbers as text that is short enough for a message, and yet tells them from any others."""
    if value is None:
        return None
    array = np.asarray(value, float) + 0.0
    if array.size <= _MOST_SPELLED:
        return str(array.tolist())
    digest = hashlib.sha256(array.tobytes()).hexdigest()[:8]
    return f"{array.size} numbers from {array.min()} to {array.max()} (digest {digest})"
