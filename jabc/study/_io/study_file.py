"""Reading a study file, which holds the options of `jabc run` in TOML.

People type these files or paste them from web pages, so harmless changes such as curly quotes are
accepted, and an error names the line and how to mend it.
"""

import os
import re
import tomllib
from pathlib import Path
from typing import Any

from jabc._files.text import read_text
from jabc.study._planning.labels import check_grid, labels_of

PLAN_KEYS = ("algorithms", "functions", "dims", "trials", "max_evals", "seed", "grid", "suite")
_KEYS = (*PLAN_KEYS, "out", "workers", "scheduler", "cache")
# What a word processor or a web page puts in place of quotes and spaces.
_TYPOGRAPHY = str.maketrans("“”„‘’\u00a0\u202f\u3000", '"""\'\'   ', "\u200b\ufeff")
_UNDECODED = re.compile("[\udc80-\udcff]")


def read_study_file(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read the options. Folders are taken relative to the file, so it runs from anywhere."""
    path = Path(path)
    if not path.exists() or path.is_dir():
        raise ValueError(f"there is no study file {path}; a folder for results goes after --out")
    text = read_text(path, errors="surrogateescape")
    try:
        options = _options(_parse(text))
        check_grid(options.get("grid", {}), labels_of(options.get("algorithms", "hybrid")))
        for key in ("out", "cache"):
            if key in options and not (key == "cache" and isinstance(options[key], bool)):
                options[key] = path.parent / _folder(key, options[key])
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    return options


def _parse(text: str) -> dict[str, object]:
    text = re.sub(r"\r+\n?", "\n", text)
    text = re.sub(r"(?m)^```\w*$", "", text)  # It was copied from a page of Markdown.
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        try:
            table = tomllib.loads(text.translate(_TYPOGRAPHY))
        except tomllib.TOMLDecodeError as error:
            raise ValueError(_explain(error, text)) from None
    # A legacy code page does no harm in a comment, but a label must not be guessed at.
    if "\\udc" in repr(table):
        lines = [line.partition("#")[0] for line in text.split("\n")]
        number = next((n for n, line in enumerate(lines, 1) if _UNDECODED.search(line)), "?")
        raise ValueError(f"line {number} is not valid UTF-8; save the file as UTF-8")
    if not table:
        raise ValueError('it states nothing; write lines such as algorithms = ["hybrid"]')
    return table


def _explain(error: tomllib.TOMLDecodeError, text: str) -> str:
    """Word a TOML error with the line that caused it and the likeliest remedy."""
    lines = text.rstrip().split("\n")
    found = re.search(r"line (\d+)", str(error))
    number = min(int(found[1]), len(lines)) if found else len(lines)
    line = lines[number - 1].strip()
    cause = str(error).partition(" (at ")[0]
    remedy = 'write TOML, as in functions = "1-28" or dims = [10, 30]'
    if _UNDECODED.search(line):
        remedy = "save the file as UTF-8"
    elif "\\" in line:
        remedy = "write a path with / or in single quotes"
    return f"line {number}, {line[:60]!r}: {cause}; {remedy}"


def _options(table: dict[str, object]) -> dict[str, object]:
    """Normalise the options' names, and refuse any that is unknown, repeated or misplaced."""
    options: dict[str, object] = {}
    for spelled, value in table.items():
        key = spelled.strip().lower().replace("-", "_")
        if key not in _KEYS:
            raise ValueError(f"there is no option {spelled!r}; choose from {', '.join(_KEYS)}")
        if key in options:
            raise ValueError(f"{key} is given twice; give it once")
        options[key] = value
    for table_name in ("algorithms", "grid"):
        if misplaced := sorted(_names_under(options.get(table_name)) & set(_KEYS)):
            raise ValueError(f"{misplaced[0]} stands under [{table_name}]; move it above that line")
    return options


def _names_under(table: object) -> set[str]:
    """All the keys of a TOML table and of the tables inside it."""
    if not isinstance(table, dict):
        return set()
    return set(table).union(*map(_names_under, table.values()))


def _folder(key: str, value: object) -> Path:
    # In double quotes, the \r of "runs\results" is a carriage return.
    if not (isinstance(value, str) and value and value.isprintable()):
        raise ValueError(f"{key} must be a folder, not {value!r}; write a path in quotes, with /")
    return Path(value).expanduser()
