"""Packages whose code travels inside a pickle, since the process that loads it lacks them."""

import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType

import cloudpickle

from jabc._common.packages import is_library

_registry_lock = threading.RLock()  # cloudpickle has one registry for all threads.


@contextmanager
def by_value(packages: Iterable[str]) -> Iterator[None]:
    """Within this, cloudpickle sends these packages' functions and classes whole."""
    with _registry_lock:
        names = set(packages) - {"__main__", *cloudpickle.list_registry_pickle_by_value()}
        modules = [
            module
            for name in names
            if isinstance(module := sys.modules.get(name), ModuleType) and module.__name__ == name
        ]
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        try:
            yield
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)


def unimportable_packages() -> list[str]:
    """The user's packages that a fresh process would not find, such as one loaded by its path."""
    own = (name for name in list(sys.modules) if "." not in name and not is_library(name))
    finders = [finder for finder in sys.meta_path if hasattr(finder, "find_spec")]
    return [name for name in own if not any(finder.find_spec(name, None) for finder in finders)]
