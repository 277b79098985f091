"""Finding the header, the rows and the columns in a journal's file.

The file may not be as we wrote it. A killed search can leave half a row, and a spreadsheet can
change the delimiter and the encoding, or add titles and notes. This module sorts that out, so that
`journal` has only to interpret the fields.
"""

import codecs
import re
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from jabc._common.checks import warn
from jabc._common.grouping import listed
from jabc._files import csv_parsing
from jabc._files.csv_parsing import Row, csv_text, fault, folded, position_among, unguard
from jabc._files.text import check_version, decoded
from jabc._space.choice_options import ChoiceOptions
from jabc._space.layout import Layout

FORMAT = 2
INPUTS = "jabc inputs"  # This column is empty. Its heading goes on with the record of the inputs.
COLUMNS = ("fun", "seconds", "error", INPUTS, f"jabc journal {FORMAT}")
_VERSION = re.compile(r"jabc journal (\d+)")
_ENTRY = re.compile(r"x\[\d+\]")  # If x is one array, any other column holds notes.
_MOST_TITLE_LINES = 50
_LONG_NUMBER = re.compile(r"\d{11}")  # Nobody types so many digits, so we wrote such a row.


class JournalSheet(NamedTuple):
    """A journal's file as rows of text, with the meaning of each column."""

    where: str  # the file's path, for messages
    names: list[str]
    parameters: list[int]  # the column of each parameter in `names`
    columns: dict[str, int]  # the place of each of `COLUMNS` that the file has
    notes: list[int]  # the other columns, which hold the user's notes
    titles: list[Row]
    header: Row
    rows: list[Row]
    delimiter: str = ","
    tidy: bool = False  # whether a row of ours may be appended as it is
    record: str = ""  # of the inputs, as `inputs.py` wrote it


def headings(layout: Layout) -> list[str]:
    """Name the parameters' columns, adding "x." to any name that is already taken."""
    taken, names = set(COLUMNS), []
    for name in layout.names:
        while name.casefold() in taken:
            name = f"x.{name}"
        names.append(name)
        taken.add(name.casefold())
    return names


def header_row(names: list[str], record: str) -> list[str]:
    """The header that we write above these parameters, with the record of the inputs."""
    return [*names, *(f"{name} {record}".strip() if name == INPUTS else name for name in COLUMNS)]


def option_labels(layout: Layout | None) -> list[str]:
    """The labels of all the options of all the choices, which the journal may come to hold."""
    kinds = layout.kinds if layout else ()
    return [label for kind in kinds if isinstance(kind, ChoiceOptions) for label in kind.labels]


def read_sheet(path: Path, layout: Layout | None) -> JournalSheet:
    """Read a journal's file, and check that its columns are the parameters of `layout`.

    Without a layout, the parameters are taken from the file. A file that is missing or empty, or
    that was cut within its header, gives a sheet with no rows.
    """
    where, names = str(path), headings(layout) if layout else []
    data = path.read_bytes() if path.exists() else b""
    text, is_ours = _text(path, data, [*names, *option_labels(layout)])
    if not text.strip() or (layout and csv_text([[*names, *COLUMNS[:3]]]).startswith(text)):
        return JournalSheet(where, names, [], {"fun": 0}, [], [], Row(1, []), [])
    delimiter, header = _header(where, text)
    titles, rows = csv_parsing.around(header, csv_parsing.split(where, text, delimiter))
    titles = [row for row in titles if not row.fields[0].startswith("sep=")]  # a hint for Excel
    written = [unguard(field) for field in header.fields]
    found = [_meaning(path, heading) for heading in written]
    # Parameters may differ in case alone.
    distinct = [name if name in COLUMNS else w for name, w in zip(found, written, strict=True)]
    for name, count in Counter(distinct).items():
        if name and count > 1:
            raise fault(where, header.line, f"two columns are named {name}; keep one")
    columns = {name: found.index(name) for name in COLUMNS if name in found}
    titles += [row for row in rows if _is_comment(row)]
    rows = [row for row in rows if not _is_comment(row)]
    if rows and not text.endswith("\n") and _is_cut(where, rows[-1], columns):
        rows.pop()
    filled = [
        i
        for i, name in enumerate(found)
        if name and name not in COLUMNS and all(row.field(i) for row in rows)
    ]
    # A column that every row fills is a parameter if it stands before the value. After the value it
    # may hold notes, and in a typed file only the search's own parameters can tell.
    certain = [i for i in filled if i < columns["fun"]]
    entries = [i for i in filled if _ENTRY.fullmatch(found[i])]
    likely = certain if certain and (COLUMNS[-1] in columns or certain == entries) else filled
    there = [written[i] for i in likely]
    if layout is None:
        names, parameters = there, likely
    else:
        parameters = _places(layout, written, found)
        if -1 in parameters or not set(certain) <= set(parameters):
            raise ValueError(
                f"{path} belongs to other parameters: it has {listed(there) or 'none'}, and this "
                f"search has {listed(names) or 'none'}. Give this one a journal of its own. Notes "
                "go to the right of fun."
            )
    width = max(len(row.fields) for row in [header, *rows])
    for row in rows if delimiter == "," and COLUMNS[-1] not in columns else ():
        if len(row.fields) > len(found):
            problem = "there are more fields than headings; write decimals with a point"
            raise fault(where, row.line, problem)
    used = [*parameters, *columns.values()]
    notes = [i for i in range(width) if i not in used]
    in_order = used == list(range(len(names) + len(COLUMNS)))
    tidy = is_ours and in_order and delimiter == "," and text.endswith("\n")
    record = folded(header.field(columns.get(INPUTS))).removeprefix(INPUTS).strip()
    return JournalSheet(
        where, names, parameters, columns, notes, titles, header, rows, delimiter, tidy, record
    )


def _meaning(path: Path, heading: str) -> str:
    """The one of `COLUMNS` that a heading stands for in any format, or else its folded text."""
    name = folded(heading)
    if version := _VERSION.fullmatch(name):
        check_version(path, int(version[1]), FORMAT)
        return COLUMNS[-1]
    return INPUTS if name.startswith(INPUTS) else name


def _places(layout: Layout, written: list[str], found: list[str]) -> list[int]:
    """Each parameter's column, or -1. A heading that is spelled exactly wins over a similar one."""
    names = headings(layout)
    exact = {name: i for spelling in (layout.names, names) for i, name in enumerate(spelling)}
    free = [(i, heading) for i, heading in enumerate(written) if found[i] not in COLUMNS]
    places = {position_among(names, heading): i for i, heading in free if heading not in exact}
    places |= {exact[heading]: i for i, heading in free if heading in exact}
    return [places.get(i, -1) for i in range(len(names))]


def _text(path: Path, data: bytes, expected: list[str]) -> tuple[str, bool]:
    """Decode the file, and tell whether it was already UTF-8 with nothing to mend."""
    # A power cut can leave zero bytes at the end, and a kill can leave half a character.
    whole = data.rstrip(b"\0") if b"\0" not in data.rstrip(b"\0") else data
    with suppress(UnicodeDecodeError):
        text = codecs.getincrementaldecoder("utf-8")().decode(whole)
        whole = text.encode() if _VERSION.search(text) or "\n" not in text else whole
    text = decoded(path, whole, expected=expected)
    return text, text.encode(errors="replace") == data.removeprefix(codecs.BOM_UTF8)


def _header(where: str, text: str) -> tuple[str, Row]:
    """Find the delimiter and the header, which is the first row with a field named fun."""
    for delimiter, rows in csv_parsing.sniff(where, text, header_within=_MOST_TITLE_LINES):
        for row in rows:
            if len(row.fields) > 1 and "fun" in map(folded, row.fields):
                return delimiter, row
    raise ValueError(
        f"{where} is not a journal, since it has no column named fun: give the path of a new file, "
        "or head its columns with the parameters' names and fun"
    )


def _is_comment(row: Row) -> bool:
    return row.fields[0].startswith("#") and len(row.fields) == 1


def _is_cut(where: str, row: Row, columns: dict[str, int]) -> bool:
    """Whether a kill has cut this row, which ends the file with no line break."""
    if COLUMNS[-1] not in columns or len(row.fields) > columns["fun"] + 1:
        return False
    if len(row.fields) > columns["fun"] and not any(map(_LONG_NUMBER.search, row.fields)):
        warn(
            f"{where}, line {row.line}: {','.join(row.fields)} is left out, since a kill may have "
            "cut its value short. If it is whole, add it again, and end the line."
        )
    return True
