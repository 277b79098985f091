"""The journal: a CSV file that records each call of a simulator, so that none is paid for twice.

People also open the file in spreadsheets and type rows into it, so reading must allow for their
changes. `journal_sheet` finds the rows and columns, and this module converts between rows and
calls, locks the file and appends to it. docs/format.md describes the format.
"""

import math
import os
import re
import struct
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from decimal import Decimal
from functools import cached_property
from pathlib import Path

from jabc._files import locking
from jabc._files.csv_parsing import Numbers, csv_text, fault, is_number, unguard
from jabc._files.storage import write_atomically
from jabc._problem.host import journal_sheet
from jabc._problem.host.call import Call
from jabc._problem.host.journal_residuals import JournalResiduals
from jabc._problem.host.journal_sheet import COLUMNS, JournalSheet, header_row, headings, read_sheet
from jabc._space.choice_options import ChoiceOptions
from jabc._space.layout import Kind, Layout, Number

ROUNDING = 1e-2  # A spreadsheet may keep as few as three digits.
# A user may type this in place of a value. We write nan, so that pandas still sees numbers.
_FAILED = "failed"
_REMEDY = "correct it, or if the parameters have changed start a new journal"
# A stamp, in the last column, holds the digest of the point and the exact bits of the value.
_STAMP = re.compile(r"j([0-9a-f]{16})-([0-9a-f]{16})")
# After a call of more than this many seconds, waiting for the disk adds little to the cost.
_WORTH_SYNCING = 0.1
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
# Matches text that a spreadsheet would turn into a number, a date or a truth value.
_LOOKS_TYPED = re.compile(
    rf"true|false|(?=.*\d)(?:[\d\s.,:/%$€()e+-]|{_MONTH}|[ap]m)+", re.IGNORECASE
)


class Journal:
    """A journal's file, which one search at a time may lock and append to."""

    # These are the calls that a full disk or Ctrl-C has so far kept from the file. Older pickles
    # have no such attribute.
    unwritten: tuple[Call, ...] = ()

    def __init__(self, path: Path) -> None:
        self.path = path.expanduser().absolute()
        self._lock: ExitStack | None = None
        self._left_as: tuple[int, int] | None = None  # the file's `_state` after our last write

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_lock": None}

    @cached_property
    def _residuals(self) -> JournalResiduals:
        return JournalResiduals(self.path)

    @property
    def edited(self) -> bool:
        """Whether the file has changed since we last wrote it, or we have not yet written it."""
        return self._left_as is None or self._left_as != self._state()

    def lock(self) -> None:
        """Keep other searches from using the file until `unlock` is called."""
        if self.path.is_dir():
            raise IsADirectoryError(f"{self.path} is a folder: give the journal a file's path")
        self.path.parent.mkdir(parents=True, exist_ok=True)
        busy = RuntimeError(
            f"{self.path} belongs to a search that is still running: let that end, or give this "
            "one a journal of its own"
        )
        self._lock = locking.lock(Path(f"{os.path.realpath(self.path)}.lock"), self.path, busy)

    def unlock(self) -> None:
        if self._lock:
            self._lock.close()
        self._lock = None

    def read(self, layout: Layout | None) -> tuple[list[str], list[Call], str]:
        """Read the parameters' names, the calls, and the record of their inputs.

        Without a layout, the options of a choice are unknown, so each is returned as it is written.
        """
        sheet = read_sheet(self.path, layout)
        calls = self._residuals.attached(_calls(sheet, layout))
        return sheet.names, [*calls, *self.unwritten], sheet.record

    def tidy(self, layout: Layout, record: str, retry: bool = False) -> None:
        """Put the file into the form that `flush` continues. Titles and notes are kept.

        With `retry`, its failures become points that are to be tried again.
        """
        sheet = read_sheet(self.path, layout)
        if retry or not (sheet.tidy and sheet.record == record and _numbers(sheet).mark == "."):
            write_atomically(self.path, _rewritten(sheet, layout, record, retry))
        self._left_as = self._state()

    def flush(self, layout: Layout, record: str) -> None:
        """Add the unwritten calls to the end of the file: all of them, or else none."""
        if not self.unwritten:
            return
        if self.edited:  # A spreadsheet has saved it in mid-search.
            self.tidy(layout, record)
        assert self._left_as
        size, text = self._left_as[0], csv_text(_fields(call, layout) for call in self.unwritten)
        try:
            self._residuals.append(self.unwritten)
            with self.path.open("ab") as file:
                file.write(text.encode(errors="replace"))
                if sum(call.seconds for call in self.unwritten) > _WORTH_SYNCING:
                    file.flush()
                    os.fsync(file.fileno())
            self.unwritten = ()
        except OSError as error:
            remedy = "free some space or close any program that has it open, and go on"
            raise OSError(
                error.errno, f"cannot write {self.path}: {error.strerror}; {remedy}"
            ) from None
        finally:
            with suppress(OSError):
                if self.unwritten:  # The next try would repeat whatever part of them was written.
                    os.truncate(self.path, size)
                self._left_as = self._state()

    def _state(self) -> tuple[int, int] | None:
        """The file's size and time of modification, or None if there is no file."""
        with suppress(FileNotFoundError):
            status = self.path.stat()
            return status.st_size, status.st_mtime_ns
        return None


def _rewritten(sheet: JournalSheet, layout: Layout, record: str, retry: bool) -> bytes:
    """The whole journal in our form, with the user's titles and columns of notes kept."""
    rows: list[list[object]] = [[*header_row(headings(layout), record)]]
    calls = _calls(sheet, layout)
    rows += (_fields(call, layout) for call in (map(Call.retried, calls) if retry else calls))
    for fields, row in zip(rows, [sheet.header, *sheet.rows], strict=True):
        fields += (unguard(row.field(i)) for i in sheet.notes)
    text = csv_text([*(list(map(unguard, row.fields)) for row in sheet.titles), *rows])
    # Without a byte-order mark, Excel would misread any letter beyond ASCII.
    plain = text.isascii() and all(map(str.isascii, journal_sheet.option_labels(layout)))
    return text.encode("utf-8" if plain else "utf-8-sig", "replace")


def _fields(call: Call, layout: Layout) -> list[object]:
    """The row that records a call: its parameters, and then the values of `COLUMNS`."""
    point = [_written(kind, field) for kind, field in zip(layout.columns, call.point, strict=True)]
    fun: object = call.fun if math.isfinite(call.fun) else str(call.fun)
    stamp = call.stamp and f"j{call.stamp}-{struct.pack('>d', call.fun).hex()}"
    seconds = Decimal(f"{call.seconds:.6f}")  # A kill could cut an exponent short.
    return [*point, fun if call.settled else None, seconds, call.error, None, stamp]


def _written(kind: Kind, field: float | str) -> object:
    """Prepare a parameter's value so that a spreadsheet will not change its type."""
    if not isinstance(field, str):
        return int(field) if field.is_integer() and abs(field) < 2**53 else field
    if isinstance(kind, ChoiceOptions) and kind.of_numbers and is_number(field):
        return Decimal(field)
    return f"'{field}" if _LOOKS_TYPED.fullmatch(field) else field


def _numbers(sheet: JournalSheet) -> Numbers:
    """Make the reader of the journal's numbers, which infers their decimal mark."""
    places = [*sheet.parameters, sheet.columns["fun"], sheet.columns.get("seconds")]
    fields = (row.field(i) for row in sheet.rows for i in reversed(places))
    return Numbers(sheet.where, fields, sheet.delimiter)


def _calls(sheet: JournalSheet, layout: Layout | None) -> Iterator[Call]:
    """Read each row as a call."""
    numbers = _numbers(sheet)
    kinds = layout.columns if layout else [None] * len(sheet.names)
    readers = [_reader(numbers, kind, name) for kind, name in zip(kinds, sheet.names, strict=True)]
    places = [sheet.columns.get(name) for name in COLUMNS]
    for row in sheet.rows:
        fields = zip(readers, sheet.parameters, strict=True)
        point = tuple(read(row.field(i), row.line) for read, i in fields)
        shown, seconds, error, _, stamp = (row.field(i).strip() for i in places)
        shown, error = shown.removeprefix("'").lower(), unguard(error)
        fun = math.nan if shown in ("", "nan", _FAILED) else numbers.real(shown, row.line, "fun")
        # A stamp has the digits that a spreadsheet drops. It is void once the value is edited.
        if match := _STAMP.fullmatch(stamp):
            (exact,) = struct.unpack(">d", bytes.fromhex(match[2]))
            fun, stamp = (exact, match[1]) if _rounds_to(exact, fun) else (fun, "")
        else:
            stamp = ""
        took = numbers.real(seconds, row.line, "seconds") if seconds else math.nan
        yield Call(point, fun, took, error or _FAILED * (shown == _FAILED), shown != "", stamp)


def _reader(numbers: Numbers, kind: Kind | None, name: str) -> Callable[[str, int], float | str]:
    """Make the function that reads one parameter's value, given its field and the field's line."""
    labels: dict[str, str] = {}  # the option that each field was found to mean

    def read(field: str, line: int) -> float | str:
        if isinstance(kind, ChoiceOptions):
            if field not in labels:
                labels[field] = _option(numbers, kind, name, field, line)
            return labels[field]
        if kind is None and not is_number(field):
            return _text(field)
        value = numbers.real(field, line, name) + 0.0  # The sum turns -0.0 into 0.0.
        if kind is None:  # It may be a choice's option, which need not be finite.
            return value
        if not math.isfinite(value) or (kind is Number.INTEGER and not value.is_integer()):
            wanted = "a whole number" if math.isfinite(value) else "finite"
            raise fault(numbers.where, line, f"{name} is {field}, which is not {wanted}; {_REMEDY}")
        return value

    return read


def _option(numbers: Numbers, options: ChoiceOptions, name: str, field: str, line: int) -> str:
    """Find the label of the option that a field means, by its text or else by its value."""
    if (position := options.position(_text(field))) is not None:
        return options.labels[position]
    with suppress(ValueError):
        return options.labels[int(options.positions(numbers.real(field, line, name)))]
    problem = f"{name} is {field[:40]!r}, which is not one of its options; {_REMEDY}"
    raise fault(numbers.where, line, problem)


def _text(field: str) -> str:
    """Read a field as text, without the apostrophe that `_written` may have put before it."""
    text = unguard(field)
    return text[1:] if text[:1] == "'" and _LOOKS_TYPED.fullmatch(text[1:]) else text


def _rounds_to(exact: float, shown: float) -> bool:
    """Whether `shown` could be `exact` after a spreadsheet has dropped some of its digits."""
    if exact == shown or not (math.isfinite(exact) and math.isfinite(shown)):
        return exact == shown or (math.isnan(exact) and math.isnan(shown))
    last_digit = 10.0 ** int(Decimal(repr(shown)).normalize().as_tuple().exponent)
    return abs(exact - shown) <= min(last_digit, ROUNDING * abs(exact))
