"""Draw docs/figures/width.png from bbob.csv."""

from pathlib import Path

from bbob import summary
from matplotlib.figure import Figure

DIM = 20
STYLES = {"pycma": ("CMA-ES (pycma)", "s-", "0.35"), "jabc": ("AdaptiveABC", "o-", "C0")}

steps = summary().steps
figure = Figure(figsize=(6.5, 3.6), layout="constrained")
axes = figure.subplots()
for solver, (label, style, color) in STYLES.items():
    axes.loglog(steps[solver, DIM], style, color=color, label=label)
axes.set(xticks=steps["jabc", DIM].index, yticks=[30, 100, 300, 1000], ylim=(20, 1000))
axes.set(xlabel="points in a step", ylabel="steps to an error of 1e-8")
axes.set_title(f"BBOB's smooth functions at D = {DIM} (lower is faster)")
for axis in (axes.xaxis, axes.yaxis):
    axis.set_major_formatter("{x:,g}")
axes.minorticks_off()
axes.legend(frameon=False)
axes.spines[["top", "right"]].set_visible(False)
figure.savefig(Path(__file__).parents[2] / "docs/figures/width.png", dpi=110)
