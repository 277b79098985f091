"""pandas' columns and frames as arrays, since JAX's operators and functions refuse them.

They are known by their attributes, to avoid importing pandas.
"""

from contextlib import suppress

import numpy as np

from jabc._common.types import PyTree


class _Frame(np.ndarray):
    """A frame as a matrix, whose columns can still be taken by their labels."""

    _frame: PyTree = None  # It stays None in an array that is computed from this one.

    def __getitem__(self, key: PyTree) -> PyTree:
        if self._frame is not None and isinstance(key, str | int | list):
            return frame_as_array(column_as_array(self._frame[key]))
        return np.asarray(self)[key]

    def __iter__(self) -> PyTree:
        return iter(np.asarray(self) if self._frame is None else self._frame)

    def __getattr__(self, name: str) -> PyTree:
        if self._frame is None or name.startswith("_"):
            raise AttributeError(name)
        found = getattr(self._frame, name)
        return _Indexer(found) if name in ("loc", "iloc") else column_as_array(found)


class _Indexer:
    """A frame's `loc` or `iloc`, which gives arrays."""

    def __init__(self, indexer: PyTree) -> None:
        self._indexer = indexer

    def __getitem__(self, key: PyTree) -> PyTree:
        return frame_as_array(column_as_array(self._indexer[key]))


def is_labelled(leaf: PyTree) -> bool:
    """Whether it is a column or a frame."""
    return hasattr(type(leaf), "to_numpy") and hasattr(type(leaf), "shape")


def columns_of(leaf: PyTree) -> PyTree:
    """A frame's columns, each in its own type. Anything else stays as it is."""
    if is_labelled(leaf) and hasattr(leaf, "columns"):
        return [leaf[label].to_numpy() for label in leaf.columns]
    return leaf


def column_as_array(leaf: PyTree) -> PyTree:
    """A column's values. Anything else stays as it is."""
    return leaf.to_numpy() if is_labelled(leaf) and len(leaf.shape) == 1 else leaf


def frame_as_array(leaf: PyTree) -> PyTree:
    """A frame's values, with its labels. Anything else stays as it is."""
    if not (is_labelled(leaf) and len(leaf.shape) > 1):
        return leaf
    array = leaf.to_numpy()
    if array.dtype == object:  # Its columns differ in type, and may still all be numbers.
        with suppress(TypeError, ValueError):
            array = array.astype(float)
    array = array.view(_Frame)
    array._frame = leaf
    return array
