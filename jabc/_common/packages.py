"""Tells an installed library's modules from the user's.

A library is the same in every process, whereas the user's code may have been edited, and may have
to be sent to a worker. This module is pickled by value, so that a worker needs neither jabc nor
JAX. Import neither here.
"""

import site
import sys
import sysconfig
from contextlib import suppress

import cloudpickle

cloudpickle.register_pickle_by_value(sys.modules[__name__])


def is_library(module: str | None) -> bool:
    """Whether the module of this name is Python's, jabc's or an installed package's."""
    if (module or "").partition(".")[0] in ("jabc", "cec_jax", *sys.stdlib_module_names):
        return module != "__main__"
    with suppress(AttributeError, KeyError, TypeError):
        # A lazy module would take a request for its file as the cue to load itself.
        file = object.__getattribute__(sys.modules[module or ""], "__dict__")["__file__"]
        return file.startswith(_library_folders())
    return False


def _library_folders() -> tuple[str, ...]:
    folders = [sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")]
    return (*folders, *site.getsitepackages(), site.getusersitepackages())
