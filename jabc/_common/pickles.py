"""Keeps pickles opening after the code has moved.

Pickle stores a class as its module and its name, and our modules are private. So we store a class
as its public package and its bare name, which `restore` looks up. Releases did name private
modules, and `alias` lets those names stand for today's classes.
"""

import copyreg
import enum
import importlib
import inspect
import sys
from collections.abc import Iterable, Mapping
from functools import partial
from types import ModuleType

_CLASSES: dict[str, type] = {}  # by the names that pickles hold, such as "jabc:State"


def by_bare_name(package: str, exports: Iterable[str], modules: tuple[str, ...]) -> None:
    """Pickle under the package's name its exports, and the classes in and below these modules."""
    prefixes = tuple(f"{package}.{module}." for module in modules)
    classes = {getattr(sys.modules[package], name) for name in exports}
    for name in [name for name in sys.modules if f"{name}.".startswith(prefixes)]:
        members = inspect.getmembers(sys.modules[name], inspect.isclass)
        classes |= {cls for _, cls in members if cls.__module__ == name}
    for cls in filter(inspect.isclass, classes):
        name = f"{package}:{cls.__name__}"
        assert _CLASSES.setdefault(name, cls) is cls, f"two classes would be pickled as {name}"
        copyreg.pickle(cls, partial(_reduce, name))


def alias(package: str, former_modules: Mapping[str, Mapping[str, str]]) -> None:
    """Let modules that old pickles name give today's classes. Each maps its renamed classes."""
    for path, renamed in former_modules.items():
        module = _module(f"{package}.{path}")
        vars(module)["__getattr__"] = partial(_former_class, package, renamed)


def restore(name: str, *values: object) -> object:
    """An enum's member, a named tuple, or a blank instance for pickle to fill."""
    importlib.import_module(name.partition(":")[0])
    return _CLASSES[name](*values) if values else object.__new__(_CLASSES[name])


# Pickles call it by this name, which jabc/__init__.py keeps for good.
restore.__module__, restore.__qualname__ = "jabc", "_restore"


def _reduce(name: str, instance: object) -> tuple:
    if isinstance(instance, enum.Enum):
        return restore, (name, instance.value)
    if isinstance(instance, tuple):
        return restore, (name, *instance)
    return restore, (name,), instance.__getstate__()


def _module(name: str) -> ModuleType:
    """The module, which is made empty if it is gone, as are its parents."""
    if name not in sys.modules:
        _module(name.rpartition(".")[0])
    return sys.modules.setdefault(name, ModuleType(name))


def _former_class(package: str, renamed: Mapping[str, str], name: str) -> type:
    if cls := _CLASSES.get(f"{package}:{renamed.get(name, name)}"):
        return cls
    raise AttributeError(name)
