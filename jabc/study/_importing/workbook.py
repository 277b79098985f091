"""A file as pages of text. A workbook's sheets become the text that a spreadsheet would save."""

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
    where: str  # for messages
    name: str  # a sheet's
    text: str
    delimiter: str | None = None  # if it is known


def is_workbook(path: Path) -> bool:
    return path.suffix.lower() in (".xlsx", ".xlsm") and not path.name.startswith(("~$", "."))


def pages(path: Path) -> list[Page]:
    if not is_workbook(path):
        return [Page(str(path), "", read_text(path, errors="surrogateescape"))]
    try:
        return _sheets(path)
    except _TooLarge as size:
        raise ValueError(
            f"{path} has {size}, far more than results need: keep only their sheets"
        ) from None
    except OSError:
        raise
    except Exception as error:  # Damaged bytes raise nearly anything in zipfile and openpyxl.
        raise ValueError(
            f"{path} is not a readable workbook ({error}): save it again as .xlsx"
        ) from None


class _TooLarge(Exception):
    pass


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
        warnings.simplefilter("ignore")  # about styles and extensions, which play no part
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # Programs often state them wrongly.
            text = io.StringIO()
            writer = csv.writer(text, delimiter="\t", lineterminator="\n")
            for row in sheet.iter_rows(values_only=True):
                if (cells := cells + len(row) + 1) > _MOST_CELLS:
                    raise _TooLarge(f"over {_MOST_CELLS:,} cells")
                # An exponent settles the decimal mark, which a number such as 1.234 would not.
                writer.writerow(f"{v:.17e}" if isinstance(v, float) and v % 1 else v for v in row)
            found.append(Page(f"{path}, sheet {sheet.title!r}", sheet.title, text.getvalue(), "\t"))
    return found
