"""Runs that release 64fe566 saved at their end, in a scale that it pooled. They must not change."""

from pathlib import Path

import numpy as np

import jabc

_SMALL = {"fun": lambda x: (x[0] - 3) ** 2, "algorithm": jabc.DE(members=10), "max_evals": 30}
_SIDES = jabc.Each(np.array([[[0, np.inf]], [[0, 9]], [[-np.inf, 9]]]))
RUNS = {
    "each_open": _SMALL | {"bounds": _SIDES, "x0": jabc.Each([[0.5], [2], [8]])},
    "each_starts": _SMALL | {"bounds": [(0, None)], "x0": jabc.Each([[0.5], [2], [8]])},
    "zero_starts": _SMALL | {"bounds": [(0, None)], "x0": [[0], [0], [1]]},
    "each_paths": _SMALL
    | {
        "fun": lambda x, path: (x[0] - len(path.name)) ** 2,
        "bounds": [(0, 9)],
        "args": (jabc.Each([Path("a"), Path("bb")]),),
        "host": True,
    },
}
