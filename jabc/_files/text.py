"""Turning users' files into text, and text into files.

Editors and spreadsheets save text in many encodings. Every reader decodes through this module, so
that each accepts the same encodings, and says the same about a file that is not text.
"""

import locale
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from jabc._files.storage import write_atomically

# The zero bytes around a file's first character, which is ASCII, give each wide encoding away.
# UTF-32 comes first, because its little-endian form starts with the same bytes as UTF-16's.
_WIDE_ENCODINGS = {
    "utf-32-le": rb"[^\0]\0\0\0",
    "utf-32-be": rb"\0\0\0[^\0]",
    "utf-16-le": rb"[^\0]\0",
    "utf-16-be": rb"\0[^\0]",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp932", "gbk", "cp949", "big5", "mac_roman", "cp850")
_MOST_BYTES = 2**27
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_text(path: str | os.PathLike[str], errors: str = "strict") -> str:
    """Decode a file in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark.

    A legacy code page cannot be told from its bytes, so it is refused. A reader that may skip such
    bytes, as in a title or a comment, passes ``errors="surrogateescape"``.
    """
    with Path(path).open("rb") as file:
        data = b"" if os.fstat(file.fileno()).st_size > _MOST_BYTES else file.read(_MOST_BYTES + 1)
        if max(len(data), os.fstat(file.fileno()).st_size) > _MOST_BYTES:
            raise ValueError(
                f"{path} is over {_MOST_BYTES // 2**20} MiB, far more than results need: "
                "keep only the final errors, or split it"
            )
    return decoded(path, data, errors)


def decoded(
    path: str | os.PathLike[str],
    data: bytes,
    errors: str = "strict",
    expected: Sequence[str] | None = None,
) -> str:
    """Decode a file's bytes, and remove the marks that editors and joining leave in them.

    A legacy code page is accepted only if the caller gives the words that it has `expected` to
    find, since those tell which code page it is.
    """
    if data.startswith(_WORKBOOKS):
        raise ValueError(f"{path} is a workbook or an archive: save it as .xlsx, or unpack it")
    encoding = _encoding(data)
    try:
        text = data.decode(encoding, errors)
    except UnicodeDecodeError as error:
        if expected is not None and encoding == "utf-8":
            return decoded(path, _from_code_page(data, expected).encode())
        line = data[: error.start].decode(encoding, "replace").count("\n") + 1
        raise ValueError(
            f"{path}, line {line}: this is not valid {encoding.upper()}; "
            "check that the file is whole, and save it as UTF-8"
        ) from None
    if "\n" not in text:
        text = text.replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"{path}, line {line}: this is binary data; give an undamaged text file")
    # Files that were joined keep a mark at each seam, and DOS tools end a file with Ctrl-Z.
    return text.lstrip("\ufeff").replace("\n\ufeff", "\n").rstrip("\x1a")


def _from_code_page(data: bytes, expected: Sequence[str]) -> str:
    """Decode with the first legacy code page under which the most expected words appear."""
    texts = []
    for page in (locale.getencoding(), *_CODE_PAGES):
        with suppress(UnicodeDecodeError):
            texts.append(data.decode(page))
    return max(texts, key=lambda text: sum(word in text for word in expected if not word.isascii()))


def _encoding(data: bytes) -> str:
    """Tell the encoding from a byte-order mark or, if there is none, from the first character."""
    marked = [name for name in _WIDE_ENCODINGS if data.startswith("\ufeff".encode(name))]
    unmarked = [name for name, start in _WIDE_ENCODINGS.items() if re.match(start, data)]
    return [*marked, *unmarked, "utf-8"][0]


def write_text(path: Path, text: str) -> None:
    """Write UTF-8, so that a full disk leaves the old file and never a part of the new one."""
    data = text.encode(errors="backslashreplace")
    if path.exists() and not path.is_file():  # such as /dev/stdout
        path.write_bytes(data)
        return
    make_folder(path.parent)
    write_atomically(path, data)


def make_folder(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file, where a folder is needed: give another path")
    folder.mkdir(parents=True, exist_ok=True)


def check_version(path: Path, version: object, newest: int) -> None:
    """Refuse a file in a format that a later release wrote, since we could misread it."""
    if isinstance(version, int | float) and version > newest:
        raise ValueError(
            f"{path} has format version {version}, but this jabc reads up to version {newest}; "
            "upgrade jabc"
        )
