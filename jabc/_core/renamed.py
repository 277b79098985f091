"""Pickles name a class by its module. Ours name the public one, and older ones still open."""

import sys
from types import ModuleType
from typing import Any


def publish(package: str, names: list[str], formerly: list[str]) -> None:
    """Give a package's exports its name, and let their former private modules stand for it."""
    public: Any = sys.modules[package]
    for name in names:
        getattr(public, name).__module__ = package
    for former in formerly:
        module = sys.modules.setdefault(f"{package}.{former}", ModuleType(f"{package}.{former}"))
        vars(module).update((name, getattr(public, name)) for name in names)
