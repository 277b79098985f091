"""Tells an installed library's modules from the user's.

A library is the same in every process, whereas the user's code may have been edited, and may have
to be sent to a worker. This module is pickled by value, so that a worker needs neither jabc nor
JAX. Import neither here.
"""

import os
import site
import sys
import sysconfig
from contextlib import suppress
from pathlib import Path

import cloudpickle

cloudpickle.register_pickle_by_value(sys.modules[__name__])


def is_library(module: str | None) -> bool:
    """Whether the module of this name is Python's, jabc's or an installed package's."""
    package = (module or "").partition(".")[0]
    if package in ("jabc", "cec_jax") or package in sys.stdlib_module_names:
        return module != "__main__"
    with suppress(AttributeError, KeyError, TypeError):
        # A lazy module would take a request for its file as the cue to load itself.
        file = object.__getattribute__(sys.modules[module or ""], "__dict__")["__file__"]
        return os.path.normcase(file).startswith(_library_folders())
    return False


def _library_folders() -> tuple[str, ...]:
    """The folders that hold libraries. Each ends in a separator, so it matches only whole names.

    They are slow to find, so they are kept on `sys`. A global would travel with this function to
    a machine that has other folders, and `functools.cache` would make the worker import jabc.
    """
    if "_jabc_libraries" not in vars(sys):
        folders = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
        folders += [*site.getsitepackages(), site.getusersitepackages()]
        vars(sys)["_jabc_libraries"] = tuple(os.path.normcase(Path(f)) + os.sep for f in folders)
    return vars(sys)["_jabc_libraries"]
