"""Reading and writing the rows and numbers of delimited text, for journals and result files.

These files pass through spreadsheets and editors in many countries, which change the delimiter, the
decimal mark and the spelling of numbers. All our readers share this module, so that they accept the
same forms, and refuse a number that could be read in two ways.
"""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    """Match a number that is written with this decimal mark and this thousands mark."""
    digits = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands}'’\s]\d{{3}})+)"
    return re.compile(
        rf"[+\-−]?(?:(?:{digits}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[ed][+\-−]?\d+)?|inf(?:inity)?)",
        re.IGNORECASE,
    )


_WITH_POINT, _WITH_COMMA = _pattern(".", ","), _pattern(",", ".")
CUT = "the file stops inside a row or a number; get it again, or end the line if it is whole"
_ORDINARY = re.compile(r"-?[0-9]+(?:\.[0-9]*)?(?:e[+-]?[0-9]+)?")
_FULL_WIDTH = str.maketrans("．，－＋ｅＥ", ".,-+eE")
# Fortran writes an exponent with D.
_COMMON = {"−": "-", "d": "e", "D": "e", "'": None, "’": None}
_PLAIN = {
    ".": str.maketrans(_COMMON | {",": None}),
    ",": str.maketrans(_COMMON | {".": None, ",": "."}),
}


class Row(NamedTuple):
    """The fields of one row, with the number of its first line for error messages."""

    line: int
    fields: list[str]

    def field(self, place: int | None) -> str:
        """The field in this column. It is blank if `place` is None or the row ends before it."""
        return self.fields[place] if place is not None and place < len(self.fields) else ""


def fault(where: str, line: int, problem: str) -> ValueError:
    """Make the error for a problem in a user's file, naming the file and the line."""
    return ValueError(f"{where}, line {line}: {problem}")


def split(where: str, text: str, delimiter: str, *, trim: bool = True) -> list[Row]:
    """Split text into its rows, without the blank ones. A space means any white space.

    The blank fields at the end of a row are dropped, unless `trim` is false.
    """
    if delimiter == " ":
        text = re.sub(r"[^\S\n]+", " ", text)
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 1
    try:
        for fields in reader:
            while trim and fields and not fields[-1].strip():
                fields.pop()
            if fields:
                rows.append(Row(line, fields))
            line = reader.line_num + 1
    except csv.Error as error:
        raise fault(where, line, f"{error}; look for a quotation mark that is not closed") from None
    return rows


def sniff(
    where: str,
    text: str,
    known: str | None = None,
    header_within: int | None = None,
    split: Callable[[str, str, str], list[Row]] = split,
) -> Iterator[tuple[str, list[Row]]]:
    """Yield each delimiter that a file may have, with the rows into which it splits the text.

    If the file has a header within its first `header_within` lines, those lines are split at each
    usual delimiter in turn, and the caller keeps the split in which it recognises the header. A
    file of bare numbers has nothing to recognise, so it is split once, in whole, at whatever stands
    between its numbers. A delimiter that is `known` is the only one tried.

    `csv.Sniffer` will not do here, because titles and decimal commas mislead it.
    """
    lines = text.split("\n")[:header_within]
    for delimiter in known or (",;\t| " if header_within else _between_numbers(lines)):
        yield delimiter, split(where, "\n".join(lines), delimiter)


def _between_numbers(lines: list[str]) -> str:
    # The line with the most digits is data, whatever a title may hold.
    line = max(lines, key=lambda line: len(re.findall(r"\d", line))).strip()
    if ";" in line or "|" in line:
        return ";" if ";" in line else "|"
    # If white space separates two numbers, any comma is a decimal mark.
    if re.search(r"\d\"?\s+\"?[-+−.\d]", line) or "," not in line:
        return "\t" if "\t" in line and "\t\t" not in line and " " not in line else " "
    return ","


def around(header: Row, rows: list[Row]) -> tuple[list[Row], list[Row]]:
    """Return the rows above the header and the rows below it.

    Files that were joined repeat their header, so any further copy of it is left out.
    """
    above = [row for row in rows if row.line < header.line]
    return above, [row for row in rows[len(above) + 1 :] if row.fields != header.fields]


def folded(text: str) -> str:
    """Normalise what typing and spreadsheets change: case, spaces and Unicode's forms."""
    return " ".join(unicodedata.normalize("NFKC", text).lower().split())


def position_among(names: Sequence[str], text: str) -> int | None:
    """Find the one name that `text` could be, or None if there are none or several.

    A file in a legacy code page has ? for each letter that the code page lacks, so a ? matches any
    letter beyond ASCII.
    """
    if text in names:
        return names.index(text)
    pattern = re.compile(re.escape(folded(text)).replace(r"\?", "(?:[^ -~]|\\?)"))
    fitting = [i for i, name in enumerate(names) if pattern.fullmatch(folded(name))]
    return fitting[0] if len(fitting) == 1 else None


def _narrow(field: str) -> str:
    """Strip a field, and replace the full-width signs that East Asian keyboards type."""
    return field.strip() if field.isascii() else field.strip().translate(_FULL_WIDTH)


def is_number(field: str) -> bool:
    """Whether the field is a number under either decimal mark."""
    field = _narrow(field)
    return bool(_WITH_POINT.fullmatch(field) or _WITH_COMMA.fullmatch(field))


def is_cut_number(fields: Sequence[str]) -> bool:
    """Whether the last of these numbers is only the start of a format that all the others share.

    A few plain decimals may have equally many digits by chance, so it takes ten of them to tell.
    """
    # A number with an exponent has one digit before its point, and any other may have many.
    lead = r"^[-+]?\d" if "e" in fields[0].lower() else r"^[-+]?\d+"
    bare = (re.sub(lead, "0", field.strip().lower()) for field in fields)
    *shapes, last = (re.sub(r"\d", "0", field).replace("-", "+") for field in bare)
    shapes = [shape for shape in shapes if shape.startswith("0")]
    alike = len({shape.partition("e")[0] for shape in shapes}) == 1
    telling = len(shapes) >= 10 or (len(shapes) > 1 and all("e" in shape for shape in shapes))
    return alike and telling and all(shape != last and shape.startswith(last) for shape in shapes)


def is_cut_row(rows: Sequence[Row], headings: int) -> bool:
    """Whether the last of these untrimmed rows, whose line has no end, seems to have been cut.

    It is whole if it has as many fields as the header or as any row above, and its last field is no
    cut number. A row that stands alone has nothing to excuse a blank at its end.
    """
    *above, last = rows
    width = min([headings, *(len(row.fields) for row in above)])
    if not last.fields[-1].strip():
        return len(last.fields) < width + (not above)
    column = [row.field(len(last.fields) - 1) for row in rows]
    return len(last.fields) < width or (is_number(column[0]) and is_cut_number(column))


class Numbers:
    """Reads one file's numbers, inferring the decimal mark from all of them."""

    def __init__(self, where: str, fields: Iterable[str], delimiter: str) -> None:
        self.where = where
        # 1,234 and 1.234 can be read both ways. Unless another number settles it, only the mark
        # that is usual beside this delimiter is taken as a decimal mark.
        self.mark = "," if delimiter == ";" else "."
        self.settled = False
        for field in map(_narrow, fields):
            point, comma = _WITH_POINT.fullmatch(field), _WITH_COMMA.fullmatch(field)
            if bool(point) != bool(comma):
                self.mark, self.settled = "." if point else ",", True
                break

    def real(self, field: str, line: int, name: str) -> float:
        """Read a number. `line` and the column's `name` are for the error if it is not one."""
        if self.mark == "." and _ORDINARY.fullmatch(field):
            return float(field)
        field = _narrow(field)
        pattern, other = (_WITH_POINT, ",") if self.mark == "." else (_WITH_COMMA, ".")
        if pattern.fullmatch(field):
            if self.settled or other not in field:
                return float("".join(field.split()).translate(_PLAIN[self.mark]))
            problem = (
                f"could be a decimal or have a thousands mark; write decimals with {self.mark!r}"
            )
        elif is_number(field):
            problem = f"does not fit the file's decimal mark {self.mark!r}; use one mark throughout"
        else:
            problem = "is not a number; correct it"
        raise fault(self.where, line, f"the {name} {field[:40]!r} {problem}")

    def integer(self, field: str, line: int, name: str) -> int:
        """Read a whole number of 0 or more, which a spreadsheet may have written as 1.0E+05."""
        if field.isdecimal() and len(field) < 19:
            return int(field)
        # In a count of evaluations, the mark in "100.000" or "100,000" separates thousands.
        if name == "nfev" and re.fullmatch(r"[1-9]\d{0,2}([.,]\d{3}){1,5}", field.strip()):
            return int(re.sub(r"\D", "", field))
        value = self.real(field, line, name)
        if not (0 <= value < 2**63 and value == math.floor(value)):
            problem = f"the {name} {field.strip()!r} is not a whole number of 0 or more; correct it"
            raise fault(self.where, line, problem)
        return int(value)


def csv_text(rows: Iterable[Sequence[object]]) -> str:
    """Write a CSV in which numbers keep every digit and no text can act as a formula."""
    return "".join(",".join(map(_csv_field, row)) + "\n" for row in rows)


# A spreadsheet runs text that starts with = + - or @, and readers trim white space. Such text
# gets an apostrophe, and so does text that already looks guarded, which keeps this reversible.
_NEEDS_GUARD = re.compile(r"'*[=+\-@\s]|.*\s\Z", re.DOTALL)


def _csv_field(value: object) -> str:
    if not isinstance(value, str):
        return "" if value is None or value != value else str(value)
    if _NEEDS_GUARD.match(value):
        value = "'" + value
    # Spreadsheets in many countries also split at semicolons and tabs.
    return '"' + value.replace('"', '""') + '"' if re.search(r'[",;\t\r\n]', value) else value


def unguard(field: str) -> str:
    """Recover the text that `csv_text` was given, by removing any guarding apostrophe."""
    return field[1:] if field[:1] == "'" and _NEEDS_GUARD.match(field, 1) else field.strip()
