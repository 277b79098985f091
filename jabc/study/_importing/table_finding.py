"""Finding the table in a page of text: its delimiter, its titles, its header and its rows.

Titles may stand above the header and the delimiter is unknown, so each of the first rows is tried
as a header under each delimiter, and the most convincing one wins.
"""

import re
from itertools import zip_longest
from typing import NamedTuple

from jabc._files.csv_parsing import Row, around, sniff, split
from jabc.study._importing.header import LONGEST_NAME, Header, read_header
from jabc.study._importing.headings import meaning
from jabc.study._importing.reading import Reading
from jabc.study._importing.workbook import Page

_MOST_TITLE_LINES = 100
_ANY_TEXT = {"algorithm", "dim"}  # A title could pass for a heading that gives only these.


class Table(NamedTuple):
    """A table of results as it was found in a page, with its fields still as text."""

    page: Page
    delimiter: str
    titles: str
    header: Header
    rows: list[Row]


def find_table(page: Page, reading: Reading, *, named: bool) -> Table | None:
    """Find the table in a page, or return None if no row can be its header.

    A delimiter that also splits the rows below is preferred, then the header with the most columns
    that we recognise, and then the highest. A `named` file has its function in its name.
    """
    found = []
    for delimiter, top in sniff(page.where, page.text, page.delimiter, _MOST_TITLE_LINES, _split):
        for i, row in enumerate(top):
            if header := read_header(top[i : i + 3], reading, named):
                splits_rows = any(len(below.fields) > 1 for below in top[i + 1 :])
                found.append((splits_rows, _weight(header), -i, delimiter, row))
        if (turned := _turned(top)) and (header := read_header(turned, reading, named)):
            return Table(page, delimiter, "", header, turned[1:])
    if not found:
        return None
    *_, delimiter, first = max(found, key=lambda candidate: candidate[:3])
    above, below = around(first, _split(page.where, page.text, delimiter))
    titles = " ".join(field for row in above for field in row.fields)
    if not (header := read_header([first, *below], reading, named)):
        return None
    return Table(page, delimiter, titles, header, [row for row in below if row.line > header.line])


def _split(where: str, text: str, delimiter: str) -> list[Row]:
    if delimiter == " ":  # As typed from a paper: "1.2 ± 0.3 +" is one field.
        text = re.sub(r"[ ]*(±|\+/-)[ ]*", "±", re.sub(r"(?<=\d)[ ]+\(", "(", text))
        text = re.sub(r"(?<=[\d)])[ ]+[-+−–≈=~](?=\s|$)", "", text)
    return split(where, text, delimiter)


def _turned(rows: list[Row]) -> list[Row] | None:
    """Transpose a table that has its headings down the first column. Return None for any other."""
    roles = [meaning(row.fields[0].strip()[:LONGEST_NAME]).role for row in rows]
    if not {"function", "trial", "error"} <= set(roles):
        return None
    fields = [row.fields for row, role in zip(rows, roles, strict=True) if role != "numbers"]
    line = rows[roles.index("error")].line
    return [Row(line, list(column)) for column in zip_longest(*fields, fillvalue="")]


def _weight(header: Header) -> int:
    """Score a header by how many of its columns we recognise. A key counts double."""
    telling = (m.role != "numbers" or m.gives.keys() - _ANY_TEXT for m in header.numbers.values())
    return 2 * len(header.keys) + sum(map(bool, telling))
