"""Equal objects have equal digests in any process, and different data has different ones."""

import collections
import dataclasses
import datetime
import enum
import functools
import io
import itertools
import logging
import os
import re
import subprocess
import sys
import threading
import types
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, sparse, stats

from jabc._fingerprint.contents import Contents


class Plain:
    def __init__(self, value):
        self.value, self.me, self.lock = value, self, threading.Lock()


@dataclasses.dataclass(slots=True)
class Slotted:
    value: int


def one_changed(n, dtype):
    array = np.ones(10**5, dtype)
    array[77] = n
    return array


HOLDERS = {
    "a last digit": lambda n: 1 + n * 2.0**-52,
    "a type": lambda n: [1, 1.0][n - 1],
    "an object": Plain,
    "slots": Slotted,
    "a class's constant": lambda n: type("Steel", (), {"cost": n})(),
    "a namespace": lambda n: types.SimpleNamespace(a=n),
    "an enum": lambda n: enum.Enum("Grade", {"A": n}).A,
    "a set": lambda n: {"a", "b", Plain(n), Plain(0)},
    "keys": lambda n: {Plain(n): 1, object(): 2},
    "a long list": lambda n: [0.0] * 500 + [n],
    "a path": lambda n: Path(f"{n}.dat"),
    "a date": lambda n: datetime.date(2020, 1, n),
    "a pattern": lambda n: re.compile("a" * n),
    "float32": lambda n: one_changed(n, np.float32),
    "times": lambda n: one_changed(n, "datetime64[s]"),
    "text": lambda n: one_changed(n, "U3"),
    "objects": lambda n: one_changed(n, object),
    "a mask": lambda n: np.ma.masked_equal([1, 2, 999999], [999999, 0][n - 1]),
    "a key": jax.random.key,
    "a column": lambda n: pd.DataFrame({"a": [n, 0], "b": ["u", "v"]}),
    "a heading": lambda n: pd.DataFrame({f"a{n}": [1]}),
    "an index": lambda n: pd.Series([1.0], [n]),
    "a distribution": lambda n: stats.norm(0, n),
    "a spline": lambda n: interpolate.CubicSpline([0, 1, 2], [0, n, 0]),
    "a sparse matrix": lambda n: sparse.csr_array([[0, n]]),
    "a closure": lambda n: lambda x: x * n,
    "code": lambda n: [lambda x: x + x, lambda x: x - x][n - 1],
    "a jitted function": lambda n: jax.jit(lambda x: x * n),
    "a library's function": lambda n: [np.sin, np.cos][n - 1],
    "a partial": lambda n: functools.partial(np.round, decimals=n),
    "a method": lambda n: Slotted(n).__eq__,
}


@pytest.mark.parametrize("make", HOLDERS.values(), ids=HOLDERS)
def test_a_digest_follows_the_data(make):
    one, again, other = (Contents.of(make(n)).digest for n in (1, 1, 2))
    assert one == again != other


@pytest.mark.parametrize(
    "make",
    [
        lambda n: logging.getLogger(f"run {n}"),
        lambda n: np.random.default_rng(),
        lambda n: threading.Thread(name=str(n)),
        lambda n: io.StringIO(str(n)),
        lambda n: object(),
        itertools.count,
    ],
)
def test_handles_and_generators_are_no_data(make):
    assert Contents.of(Plain(make(1))).digest == Contents.of(Plain(make(2))).digest


@pytest.mark.slow
def test_another_process_finds_the_same_digests():
    script = (
        "import runpy, sys; found = runpy.run_path(sys.argv[1]); "
        "print([found['Contents'].of(make(1)).digest for make in found['HOLDERS'].values()])"
    )
    command = [sys.executable, "-c", script, __file__]
    one, other = (
        subprocess.check_output(command, env=os.environ | {"PYTHONHASHSEED": seed}) for seed in "12"
    )
    assert one == other


def test_a_part_that_changes_is_told_from_the_data_beside_it():
    def state(load, calls):
        table = pd.DataFrame({"y": [load[0]]} | ({"fit": [calls]} if calls else {}))
        seen = collections.Counter(range(calls))
        return Contents.of([table, np.array([load[1], calls]), Plain([load[2], [0] * calls]), seen])

    first = state([1, 1, 1], 0)
    places = first.changes(state([1, 1, 1], 1))
    assert state([1, 1, 1], 500).digest_without(places) == first.digest_without(places)
    for load in 1 + np.eye(3, dtype=int):
        assert state(load.tolist(), 0).digest_without(places) != first.digest_without(places)
