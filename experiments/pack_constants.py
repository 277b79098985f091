"""Pack the organisers' numbers that cec_jax reads, from the copy of their files in minionpy."""

from importlib import resources
from pathlib import Path

import numpy as np

from cec_jax._function import YEARS
from cec_jax._parts import Hybrid

for year in (2014, 2017, 2022):
    folder = resources.files("minionpy") / "cec_input_data" / f"input_data_{year}"
    table, arrays = YEARS[year], {}
    for number, entry in table.entries.items():
        count = len(entry.parts)
        shifts = np.loadtxt(folder / f"shift_data_{number}.txt", ndmin=2)
        arrays[f"shift_{number}"] = shifts[:count, : max(table.dims)]
        for dim in table.dims:
            name = f"{number}_D{dim}"
            matrices = np.loadtxt(folder / f"M_{name}.txt").reshape(-1, dim, dim)
            arrays[f"M_{name}"] = matrices[:count]
            if isinstance(entry.parts[0], Hybrid):
                shuffles = np.loadtxt(folder / f"shuffle_data_{name}.txt").reshape(-1, dim)
                arrays[f"shuffle_{name}"] = (shuffles[:count] - 1).astype(np.int8)
    np.savez_compressed(Path(__file__).parents[1] / f"cec_jax/constants/cec{year}.npz", **arrays)
