"""The CEC scores of docs/results.md and the ablation, from the committed final errors.

python score.py WINNERS  # a CSV of suite,algorithm,dim,function,trial,error

docs/adaptive.md says where the winners' errors can be had.
"""

import sys
import tempfile
from pathlib import Path

import pandas as pd

from jabc import study

HERE = Path(__file__).parent


def show(title, results, ours="adaptive"):
    print(f"\n{title}: {ours} better / similar / worse")
    for other in (name for name in results.algorithms if name != ours):
        rows = results.select(algorithms=[other, ours]).compare()
        better, similar, worse = (
            rows.function[rows.outcome == outcome].tolist()
            for outcome in ("better", "similar", "worse")
        )
        print(f"  {other}: {len(better)} / {len(similar)} / {len(worse)}; {better=} {worse=}")


winners = pd.read_csv(sys.argv[1])
with tempfile.TemporaryDirectory() as folder:
    for (suite, dim), rivals in winners.groupby(["suite", "dim"]):
        if (path := HERE / f"{suite}_d{dim}.csv").exists():
            rivals.to_csv(Path(folder, "rivals.csv"), index=False)
            show(path.stem, study.load(path, Path(folder, "rivals.csv")))
others = HERE.parents[1] / "tests/data/errors_d10.csv"
show("cec2013_d10", study.load(HERE / "cec2013_d10.csv", others))
for name in ("ablation", "ablation_d30"):
    show(name, study.load(HERE / f"{name}.csv"), "whole")
