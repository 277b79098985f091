"""Pickles name a class by its module. Ours name the public one, and older ones still open."""

import sys
from types import ModuleType
from typing import Any


def publish(package: str, names: list[str], formerly: list[str]) -> None:
    """Give a package's exports its name, and let their former private modules stand for it."""
    exports = {name: getattr(sys.modules[package], name) for name in names}
    for export in exports.values():
        export.__module__ = package
    for former in formerly:
        keep(f"{package}.{former}", exports)


def keep(module: str, names: dict[str, Any]) -> None:
    vars(sys.modules.setdefault(module, ModuleType(module))).update(names)
