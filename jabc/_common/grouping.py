"""Grouping items by a key, and naming a few of many items in a message."""

from collections.abc import Callable, Hashable, Iterable
from typing import TypeVar

_Item = TypeVar("_Item")
_Key = TypeVar("_Key", bound=Hashable)


def group(items: Iterable[_Item], key: Callable[[_Item], _Key]) -> dict[_Key, list[_Item]]:
    """Gather the items by their keys, which keep the order in which they first appear."""
    groups: dict[_Key, list[_Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def listed(items: Iterable[str], most: int = 8) -> str:
    """Join the first `most` items with commas, and count the rest, as in "a, b and 3 more"."""
    items = list(items)
    return ", ".join(items[:most]) + (f" and {len(items) - most:,} more" if items[most:] else "")
