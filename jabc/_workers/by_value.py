"""Sends the user's code inside a pickle, where the process that loads it could not import it.

Pickle stores a function or a class by its name. That fails for a module that was loaded by its
path, and for any of the user's modules on another machine.
"""

import sys
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from types import ModuleType

import cloudpickle

from jabc._common.packages import is_library

_registry_lock = threading.RLock()  # cloudpickle has one registry for all threads.


@contextmanager
def by_value(modules: Iterable[str], finders: Sequence[object]) -> Iterator[None]:
    """Within this context, cloudpickle includes the code of these modules' packages.

    Libraries are left out, and so is any package that the receiver can import. The `finders` are
    the import system's, and stand for the places in which the receiver will look.
    """
    packages = {name.partition(".")[0] for name in modules if not is_library(name)}
    searches = [finder.find_spec for finder in finders if hasattr(finder, "find_spec")]
    missing = {name for name in packages if not any(find(name, None) for find in searches)}
    with _registry_lock, ExitStack() as stack:
        for name in missing - {"__main__", *cloudpickle.list_registry_pickle_by_value()}:
            if isinstance(module := sys.modules.get(name), ModuleType) and module.__name__ == name:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        yield
