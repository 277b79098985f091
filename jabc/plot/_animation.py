"""The bees of a search, step by step, over a landscape of two parameters."""

from dataclasses import replace
from typing import Literal

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax import Array, lax
from matplotlib.animation import FuncAnimation
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import rankdata

from jabc._common import checks, types
from jabc._solve.setup.options import Options
from jabc._solve.step import steps as stepping
from jabc._solve.step.search import Search, Trial
from jabc._space.bounds import Bounds
from jabc.plot._axes import Parameter
from jabc.plot._landscape import Landscape

_TRAIL = 3  # the steps whose points stay in view, ever fainter
_SHADES = 16


class _ShownAnimation(FuncAnimation):
    """An animation that a notebook plays, with no setting and no video encoder."""

    figure: Figure

    def _repr_html_(self) -> str:
        plt.close(self.figure)  # The notebook would show it as a still picture too.
        return self.to_jshtml()


def animation(
    fun: types.Objective,
    bounds: Bounds,
    algorithm: str | types.AskTell | None = None,
    *,
    args: object = (),
    steps: int = 50,
    seed: types.Seed = 0,
    x0: types.PyTree = None,
    points: int = 100,
    host: bool | Literal["batch"] = False,
) -> FuncAnimation:
    """Minimize a function of two parameters, and show the points that each step evaluates.

    Args:
        fun, bounds, algorithm, args, seed, x0, host: as for `minimize`. Any further parameters
            must be fixed. A function that JAX cannot trace is called as plain Python in any case.
        steps: the budget, with a frame for each step.
        points: along each side of the landscape, which takes their square in evaluations.

    Returns:
        The animation, in which darker ground is lower and a star is the best point so far. A
        notebook plays it, and `.save("bees.gif", "pillow")` writes it to a file.
    """
    steps, points = checks.count("steps", steps, 1), checks.count("points", points, 2)
    options = Options(fun, bounds, algorithm, args=args, seed=seed, x0=x0, host=host)
    landscape = Landscape.of(options)
    if len(free := Parameter.all_free(landscape.space)) != 2:
        raise ValueError(
            f"an animation needs two free parameters, not {len(free)}: fix any others by equal "
            "bounds, or use jabc.plot.slices"
        )
    # An algorithm plans by its budget, and only now is the size of its step known.
    budget = steps * landscape.request.search.rows
    request = Landscape.of(replace(landscape.options, max_evals=budget)).request
    with request.config.applied():
        asked, best, values = jax.device_get(
            jax.jit(_path, static_argnums=1)(request.search, steps)
        )

    figure, ax = plt.subplots(figsize=(4.4, 4.4), layout="constrained")
    _draw_ground(ax, landscape, free, best[-1], points)
    asked, best = (np.stack([p.numbers(x[..., p.column]) for p in free], -1) for x in (asked, best))
    bees = ax.scatter([], [], s=24, color="orange", edgecolors="black", linewidths=0.6)
    star = ax.scatter([], [], s=130, color="red", edgecolors="white", marker="*", linewidths=0.6)

    def draw(step: int) -> list[Artist]:
        recent = asked[max(0, step + 1 - _TRAIL) : step + 1]
        bees.set_offsets(recent.reshape(-1, 2))
        bees.set_alpha(np.repeat(0.35 ** np.arange(len(recent))[::-1], recent.shape[1]).tolist())
        star.set_offsets(best[step])
        ax.set_title(f"{(step + 1) * recent.shape[1]:,} evaluations: {values[step]:.3g}")
        return [bees, star, ax.title]

    draw(0)
    figure.draw_without_rendering()
    figure.set_layout_engine("none")  # Laying out each frame again is slow, and makes it jitter.
    shown = _ShownAnimation(figure, draw, steps, interval=150)
    shown.figure = figure
    return shown


def _path(search: Search, steps: int) -> tuple[Array, Array, Array]:
    """For each step of the solve's first trial: its points, the best point, and the best value."""

    def step(trial: Trial, _: None) -> tuple[Trial, tuple[Array, Array, Array]]:
        after = stepping.step(search, trial)
        return after, (stepping.ask(search, trial)[0], after.record.best.x, after.record.best.value)

    first, starts = jnp.int32(0), jnp.asarray(search.starts)
    trial = stepping.start(search, first, jnp.bool(True), starts, first)
    return lax.scan(step, trial, length=steps)[1]


def _draw_ground(
    ax: Axes, landscape: Landscape, free: list[Parameter], through: np.ndarray, count: int
) -> None:
    """Shade by the values' ranks, which show the valleys whatever the scale of the objective."""
    grids = [parameter.grid(through, count) for parameter in free]
    points = np.tile(np.asarray(through, float), (len(grids[1]), len(grids[0]), 1))
    points[..., [parameter.column for parameter in free]] = np.stack(np.meshgrid(*grids), -1)
    values = landscape.values(points.reshape(-1, len(through)))
    ranks = rankdata(values, nan_policy="omit").reshape(points.shape[:2])
    sides = [parameter.numbers(grid) for parameter, grid in zip(free, grids, strict=True)]
    free[0].label(ax.xaxis)
    free[1].label(ax.yaxis)
    if any(parameter.whole for parameter in free):
        ax.pcolormesh(*sides, ranks, cmap="Blues_r")
    else:
        ax.contourf(*sides, ranks, np.linspace(0, len(values), _SHADES + 1), cmap="Blues_r")
    ax.autoscale(False)
