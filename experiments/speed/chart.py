"""Draw docs/figures/speed.png from d30.csv."""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

HERE = Path(__file__).parent
STYLES = {
    "pygmo": ("pygmo", "s", "0.35"),
    "batch": ("jabc", "o", "C0"),
}

table = pd.read_csv(HERE / "d30.csv", index_col="function")
figure = Figure(figsize=(9, 3.6), layout="constrained")
axes = figure.subplots()
axes.vlines(table.index, table["batch"], table["pygmo"], color="0.85")
for column, (label, marker, color) in STYLES.items():
    axes.plot(table[column], marker, color=color, label=label)
axes.set(
    yscale="log", xticks=table.index, xlabel="CEC 2013 function", ylabel="µs for an evaluation"
)
axes.set_title("Standard ABC at D = 30 on one core (lower is faster)")
axes.yaxis.set_major_formatter("{x:g}")
axes.legend(frameon=False, loc="upper left")
axes.spines[["top", "right"]].set_visible(False)
figure.savefig(HERE.parents[1] / "docs/figures/speed.png", dpi=110)
