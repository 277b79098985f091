"""The residuals of a fit's calls, in a file beside its journal.

They would not fit in a spreadsheet's cell. The journal alone decides which calls count, so this
file may hold too many, and a call that it lacks is simply made again.
"""

import io
import struct
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from jabc._problem.host.call import Call

# Each entry begins with the digest of the point, the value, and the size and the count of the
# residuals that follow it.
_HEAD = struct.Struct("<16sdQQ")


class JournalResiduals:
    """One reading of the file, which can then be appended to."""

    def __init__(self, journal: Path) -> None:
        self._path = journal.with_name(f"{journal.name}.residuals")
        self._whole_bytes = 0  # A kill may have left part of an entry after these.

    def attached(self, calls: Iterable[Call]) -> list[Call]:
        """The calls, each with its residuals if the file has them."""
        known, self._whole_bytes = {}, 0
        with suppress(FileNotFoundError, struct.error, ValueError, TypeError, OverflowError):
            data = self._path.read_bytes()
            while True:
                stamp, fun, size, count = _HEAD.unpack_from(data, self._whole_bytes)
                start = self._whole_bytes + _HEAD.size
                known[stamp, fun.hex()] = np.frombuffer(data, f"<f{size}", count, start)
                self._whole_bytes = start + size * count
        return [c._replace(residuals=known.get((c.stamp.encode(), c.fun.hex()))) for c in calls]

    def append(self, calls: Iterable[Call]) -> None:
        entries = io.BytesIO()
        for call in calls:
            if (r := call.residuals) is not None:
                entries.write(_HEAD.pack(call.stamp.encode(), call.fun, r.itemsize, len(r)))
                entries.write(r.astype(r.dtype.newbyteorder("<")).tobytes())
        if entries.tell():
            with self._path.open("ab") as file:
                file.truncate(self._whole_bytes)
                file.write(entries.getvalue())
            self._whole_bytes += entries.tell()
