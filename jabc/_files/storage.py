"""Files of arrays with a JSON header, in which saved runs and studies' cells are stored.

They hold no pickles, so they are safe to open and outlast our code. A crash never leaves one half
written, and later damage is noticed.
"""

import io
import json
import os
import time
import uuid
import zipfile
from pathlib import Path

import numpy as np

UNFINISHED = ".unfinished"
_PAUSES = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0)  # seconds, between tries to replace a file
_END_OF_ZIP = b"PK\x05\x06"


class DamagedFile(ValueError):
    """A file does not hold what was written to it."""


def write_atomically(path: Path, content: bytes) -> None:
    target = Path(os.path.realpath(path))  # A rename would replace a link, and not its file.
    unfinished = target.with_name(f"{target.name}.{uuid.uuid4().hex[:8]}{UNFINISHED}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            with unfinished.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            _replace(unfinished, target)
        finally:
            unfinished.unlink(missing_ok=True)
    except OSError as error:
        remedy = "what was written before is kept, so put this right and try again"
        raise OSError(error.errno, f"cannot write {path}: {error.strerror}; {remedy}") from None


def _replace(new: Path, old: Path) -> None:
    """Windows cannot replace a file that is open, and a reader or a virus scanner soon lets go."""
    for pause in (*_PAUSES, None):
        try:
            return os.replace(new, old)
        except PermissionError as error:
            if pause is None:
                advice = "close any program that has it open, and check that it is not read-only"
                raise PermissionError(error.errno, f"{error.strerror} ({advice})") from None
            time.sleep(pause)


def write_arrays(path: Path, arrays: dict, facts: dict) -> None:
    content = io.BytesIO()
    np.savez(content, meta=json.dumps(facts), **arrays)
    write_atomically(path, content.getvalue())


def read_arrays(path: Path) -> tuple[dict[str, np.ndarray], dict]:
    content = path.read_bytes()
    try:
        # Whole members are read, because only then does zipfile verify their checksums.
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = archive.infolist()
            _check_count(content, len(members))
            # By entry and not by name, since a damaged name may have become another member's.
            arrays = {Path(m.filename).stem: np.load(io.BytesIO(archive.read(m))) for m in members}
        return arrays, dict(json.loads(arrays.pop("meta").item()))
    except Exception as error:  # Damaged bytes raise nearly anything in zipfile and NumPy.
        raise DamagedFile(f"{path} is damaged ({error})") from None


def _check_count(content: bytes, found: int) -> None:
    """A zip's directory has no checksum, and a wrong length in it hides the entries that follow."""
    end = content[content.rindex(_END_OF_ZIP) :]
    stated = int.from_bytes(end[10:12], "little")
    if stated != min(found, 0xFFFF):  # The field has 16 bits.
        raise ValueError(f"its directory lists {found} of {stated} members")
