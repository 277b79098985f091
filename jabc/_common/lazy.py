"""Lets annotations name pandas and matplotlib without the cost of importing them.

Every solve and worker imports jabc, and needs neither. An import under `TYPE_CHECKING` alone
would leave `typing.get_type_hints` with names that it cannot resolve.
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

__all__ = ["mpl_figure", "pd"]


class _LazyModule(ModuleType):
    """Imports the module of this name when one of its public attributes is first read."""

    def __getattr__(self, name: str) -> object:
        if name.startswith("_"):  # `inspect` and others look for names such as `__wrapped__`.
            raise AttributeError(name)
        return getattr(importlib.import_module(self.__name__), name)


if TYPE_CHECKING:
    import matplotlib.figure as mpl_figure
    import pandas as pd
else:
    mpl_figure = _LazyModule("matplotlib.figure")
    pd = _LazyModule("pandas")
