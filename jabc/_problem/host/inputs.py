"""All that a simulator's function receives apart from its point, on which its values also depend.

These inputs are the `args`, the constants in the space, and the objects behind a choice's labels.
Whatever in them changes during a search is taken for the function's own counter, log or cache.
docs/format.md describes the text that a journal keeps of them.
"""

import numbers
import re
from typing import NamedTuple

from jabc._fingerprint.contents import Contents, Place, short_digest
from jabc._jax.partition import Partition
from jabc._space.choice_options import ChoiceOptions
from jabc._space.layout import Layout

_ENTRY = re.compile(r"([0-9a-f]+)=([0-9a-f]+)((?:/[0-9a-f.]*)*)")
_NAMES = "the number of args or of constants"
_CODE = "c0de"  # This key is too short to be the digest of an input's name.
_MOST_OPTIONS = 200  # A choice with more objects is one input, so that the text fits in a cell.


class _Entry(NamedTuple):
    digest: str
    ignored: frozenset[Place] = frozenset()


class Inputs:
    """The inputs as they are at one moment.

    A *record* is the text that is kept of them. It is empty if nothing is known.
    """

    def __init__(self, layout: Layout, args: tuple) -> None:
        given = {f"args[{i}]": arg for i, arg in enumerate(args)}
        options: dict[str, object] = {}
        for path, kind in zip(layout.paths, layout.kinds, strict=False):
            if isinstance(kind, Partition):
                given[f"the constant {path}"] = kind.combined()
            elif isinstance(kind, ChoiceOptions):
                objects = {
                    f"the option {label} of {path}": option
                    for label, option in zip(kind.labels, kind.options, strict=True)
                    if not isinstance(option, str | numbers.Number | None)
                }
                many = len(objects) > _MOST_OPTIONS
                options |= {f"an option of {path}": objects} if many else objects
        self.empty = not (given or options)
        # Options may come and go, whereas the other inputs must all be there each time.
        named = {_NAMES: set(given)} | given | options
        self._contents = {name: Contents.of(value) for name, value in named.items()}

    def changed_since(self, record: str) -> list[str]:
        """The names of the inputs that are not as they were recorded."""
        entries = _parsed(record)
        return [
            name
            for name, contents in self._contents.items()
            if (old := entries.get(short_digest(name)))
            and old.digest != contents.digest_without(old.ignored)
        ]

    def added_to(self, record: str, later: "Inputs") -> str:
        """The record with these inputs, less their parts that have changed by a `later` moment."""
        entries = _parsed(record)
        for name, contents in self._contents.items():
            key = short_digest(name)
            changes = contents.changes(later._contents.get(name, contents))
            ignored = entries.get(key, _Entry("")).ignored.union(changes)
            entries[key] = _Entry(contents.digest_without(ignored), ignored)
        return _text(entries)


def with_code(record: str, code: object) -> str:
    """The record with a digest of the function's code, which tells whether it has been edited."""
    return _text(_parsed(record) | {_CODE: _Entry(short_digest(repr(code)))})


def _parsed(record: str) -> dict[str, _Entry]:
    return {
        key: _Entry(
            digest, frozenset(tuple(p.split(".")) if p else () for p in rest.split("/")[1:])
        )
        for key, digest, rest in _ENTRY.findall(record)
    }


def _text(entries: dict[str, _Entry]) -> str:
    return " ".join(
        "/".join([f"{key}={digest}", *sorted(map(".".join, ignored))])
        for key, (digest, ignored) in sorted(entries.items())
    )
