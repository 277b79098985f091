"""Opening a file as pages of text, so that the other readers need not know about workbooks.

A text file is one page. Each sheet of a workbook becomes a page of tab-separated text, as a
spreadsheet would save it.
"""

import csv
import io
import re
import warnings
import zipfile
from pathlib import Path
from typing import NamedTuple

from jabc._files.text import read_text

_MOST_UNPACKED = 2**27  # bytes; a workbook of every trial of a competition has a few million
_MOST_CELLS = 4_000_000
_CELL_OR_ROW = re.compile(rb"[<:](?:c|row)[ >]")


class Page(NamedTuple):
    """The text of one file, or of one sheet of a workbook."""

    where: str  # the file and any sheet, for messages
    name: str  # the sheet's name, or blank for a text file
    text: str
    delimiter: str | None = None  # if it is known


def is_workbook(path: Path) -> bool:
    """Whether the path names a workbook, and not a lock file or a hidden copy of one."""
    return path.suffix.lower() in (".xlsx", ".xlsm") and not path.name.startswith(("~$", "."))


def pages(path: Path) -> list[Page]:
    """Read a file's pages. Bytes that are not valid text are kept, since a title may hold them."""
    if not is_workbook(path):
        return [Page(str(path), "", read_text(path, errors="surrogateescape"))]
    try:
        return _sheets(path)
    except OSError:
        raise
    except _TooLarge as size:
        problem = f"has {size}, far more than results need: keep only their sheets"
    except Exception as error:  # Damaged bytes raise nearly anything in zipfile and openpyxl.
        problem = f"is not a readable workbook ({error}): save it again as .xlsx"
    raise ValueError(f"{path} {problem}")


class _TooLarge(Exception):
    """A workbook would take too long to read. The message gives the limit that it exceeds."""


def _sheets(path: Path) -> list[Page]:
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MOST_UNPACKED:
            raise _TooLarge(f"over {_MOST_UNPACKED // 2**20} MiB of contents")
        # Counting the tags is far faster than reading the cells.
        sheets = (name for name in archive.namelist() if "worksheets/" in name)
        if sum(len(_CELL_OR_ROW.findall(archive.read(name))) for name in sheets) > _MOST_CELLS:
            raise _TooLarge(f"over {_MOST_CELLS:,} cells")
    found, cells = [], 0  # Gaps between cells count too.
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # openpyxl warns of styles, which we do not read.
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # Programs often state a sheet's size wrongly.
            text = io.StringIO()
            writer = csv.writer(text, delimiter="\t", lineterminator="\n")
            for row in sheet.iter_rows(values_only=True):
                if (cells := cells + len(row) + 1) > _MOST_CELLS:
                    raise _TooLarge(f"over {_MOST_CELLS:,} cells")
                # An exponent settles the decimal mark, which a number such as 1.234 would not.
                writer.writerow(f"{v:.17e}" if isinstance(v, float) and v % 1 else v for v in row)
            found.append(Page(f"{path}, sheet {sheet.title!r}", sheet.title, text.getvalue(), "\t"))
    return found
