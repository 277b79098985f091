"""The pictures show the search's own numbers, on the user's own scales."""

import io
import subprocess
import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.animation import FuncAnimation
from PIL import Image

import jabc
import jabc.plot
from jabc import Choice, Each, Integer, Real

BOX = [(-5, 5)] * 2
DE = jabc.DE(members=10)
AWKWARD = r"_$\frac{$ 50%"


@pytest.fixture(autouse=True)
def _no_window():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def bowl(x, centre=1.0):
    return jnp.sum((x - centre) ** 2)


def render(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=30)


def test_importing_jabc_loads_neither_matplotlib_nor_pandas():
    check = "import sys, jabc; assert not {'matplotlib', 'pandas'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", check], check=True)


def test_convergence_draws_the_median_and_the_quartiles_under_the_users_labels():
    many = jabc.minimize(bowl, BOX, DE, trials=5, max_evals=400, history=10, target=0.05)
    one = jax.tree.map(lambda array: array[0], many)
    ax = jabc.plot.convergence({AWKWARD: many, 0: one})
    render(ax.figure)
    ranked = np.sort(many.history, 0)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), ranked[2])
    np.testing.assert_array_equal(ax.lines[1].get_xydata().T, [one.history_nfev, one.history])
    assert ax.lines[0].get_xdata()[-1] == many.nfev.max()
    (band,) = ax.collections
    assert set(band.get_paths()[0].vertices[:, 1]) == set(ranked[[1, 3]].ravel())
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [AWKWARD, "0"]
    assert jabc.plot.convergence(one, ax=ax) is ax


@pytest.mark.parametrize(
    ("history", "scale"),
    [([np.inf, 9, 1e-9], "log"), ([9, 1e-9, 0], "symlog"), ([9, 1e-9, -1], "linear")],
)
def test_convergence_keeps_every_finite_value_in_view(history, scale):
    result = jabc.minimize(bowl, BOX, DE, max_evals=300, history=3)
    result = jax.tree.map(lambda a: np.array(history) if a is result.history else a, result)
    ax = jabc.plot.convergence(result)
    render(ax.figure)
    finite, (low, high) = np.compress(np.isfinite(history), history), ax.get_ylim()
    assert (ax.get_yscale(), low < finite.min(), finite.max() < high) == (scale, True, True)


@pytest.mark.parametrize("xp", [jnp, np])
def test_slices_follow_each_parameter_on_its_own_scale(xp):
    space = {
        AWKWARD: Real(1e-3, 10, log=True),
        "angle": Real(0, 360, periodic=True),
        "count": Integer(1, 6),
        "fixed": Real(2, 2),
        "size": Choice([1.0, 4.0, 9.0]),
    }

    def cost(p, best):
        waves = xp.log10(p[AWKWARD]) ** 2 - xp.cos(xp.radians(p["angle"] - 90))
        return waves + (p["count"] - best) ** 2 + abs(p["size"] - 4)

    result = jabc.minimize(cost, space, DE, args=(3,), max_evals=2000, host=xp is np, trials=2)
    figure = jabc.plot.slices(cost, space, result, (3,), points=40)
    render(figure)
    panels = {ax.get_xlabel(): ax for ax in figure.axes}
    assert list(panels) == [AWKWARD, "angle", "count", "size"]
    assert [ax.get_xscale() for ax in figure.axes] == ["log", *["linear"] * 3]
    for name, ends in {AWKWARD: (1e-3, 10), "angle": (0, 360), "count": (1, 6)}.items():
        x, y = panels[name].lines[0].get_xydata().T
        np.testing.assert_allclose(x[[0, -1]], ends, rtol=1e-3)
        np.testing.assert_allclose(y, cost(result.best.x | {name: x}, 3), atol=1e-5)
    assert [tick.get_text() for tick in panels["size"].get_xticklabels()] == ["1.0", "4.0", "9.0"]
    np.testing.assert_allclose(panels["size"].lines[0].get_ydata(), [2, -1, 4], atol=1e-3)
    with pytest.warns(UserWarning, match="the solve's own function and args"):
        jabc.plot.slices(cost, space, result, (5,), points=8)


def test_slices_of_a_fit_mark_its_error_bars_and_its_other_minima():
    t = np.linspace(0, 3, 30)
    measured = np.sin(2 * t) + np.random.default_rng(0).normal(0, 0.1, 30)

    def residuals(p):
        return jnp.sin(p[0] * t) - measured

    fit = jabc.least_squares(residuals, [(0, 9)], minima=3)
    (ax,) = jabc.plot.slices(residuals, [(0, 9)], fit).axes
    x, y = ax.lines[0].get_xydata().T
    np.testing.assert_allclose(y, np.sum((np.sin(x[:, None] * t) - measured) ** 2, 1), rtol=1e-5)
    others = np.c_[fit.minima.x[1:], fit.minima.fun[1:]]
    np.testing.assert_allclose(ax.lines[1].get_xydata(), others)
    bar = ax.collections[0].get_segments()[0][:, 0]
    np.testing.assert_allclose(bar, fit.x[0] + fit.stderr[0] * np.array([-1, 1]), rtol=1e-6)


@pytest.mark.slow
def test_slices_of_open_ordered_complex_and_named_parameters():
    space = {
        "free": Real(None, None),
        "pair": Real(0, 9, shape=2, ordered=True),
        "ore": Choice([AWKWARD, "b"]),
    }

    def cost(p):
        return (p["free"] - 30) ** 2 + np.sum((p["pair"] - [2, 7]) ** 2) + len(p["ore"])

    start = {"free": 20, "pair": np.array([1.0, 2]), "ore": "b"}
    result = jabc.minimize(cost, space, x0=start, host=True, max_evals=2000)
    free, ore, first, _ = jabc.plot.slices(cost, space, result, points=16).axes
    render(free.figure)
    assert -1e3 < free.get_xlim()[0] < 30 < free.get_xlim()[1] < 1e3
    assert (ore.get_title(), ore.get_xticklabels()[0].get_text()) == ("b", AWKWARD)
    np.testing.assert_allclose(first.lines[0].get_xydata()[-1], [9, 25 + 4 + 1], rtol=1e-2)

    box, data = jabc.Box(np.array([-2 - 2j]), np.array([2 + 2j])), np.array([1j, 1, 0.5 + 1j])
    fit = jabc.least_squares(lambda z: z[0] - data, box)
    titles = [ax.get_title() for ax in jabc.plot.slices(lambda z: z[0] - data, box, fit).axes]
    assert titles == ["0.5 ± 0.31", "0.66667 ± 0.31"]


class Walk:
    """An algorithm of a user's own, which moves one point along the diagonal."""

    def init(self, key, bounds, max_evals):
        return 0.0

    def ask(self, place):
        return jnp.full((1, 2), place), place

    def tell(self, place, values):
        return place + 0.5


def frames_of(animation, path):
    """The bees and the star in each frame of the file that the animation writes."""
    seen, (bees, star) = [], plt.gcf().axes[0].collections[-2:]

    def note(*_):
        seen.append((np.array(bees.get_offsets()), np.array(star.get_offsets())[0]))

    animation.save(path, "pillow", dpi=20, progress_callback=note)
    with Image.open(path) as image:
        assert image.n_frames == len(seen)
    return seen


def test_an_animation_shows_the_points_of_an_algorithm_of_ones_own(tmp_path):
    animation = jabc.plot.animation(bowl, BOX, Walk(), steps=5, points=8)
    assert isinstance(animation, FuncAnimation)
    bees, stars = zip(*frames_of(animation, tmp_path / "walk.gif"), strict=True)
    assert [last[-1, 0] for last in bees] == [0, 0.5, 1, 1.5, 2]
    assert [star[0] for star in stars] == [0, 0.5, 1, 1, 1]
    assert "<script" in animation._repr_html_()


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["hybrid", "adaptive", "memetic"])
@pytest.mark.parametrize("host", [False, True])
def test_an_animation_ends_on_the_answer_of_minimize(algorithm, host, tmp_path):
    space = {AWKWARD: Real(0.01, 100, log=True), "fixed": Real(1, 1), "y": Real(-5, 5)}

    def cost(p):
        return (np if host else jnp).log(p[AWKWARD]) ** 2 + (p["y"] - p["fixed"]) ** 2

    animation = jabc.plot.animation(cost, space, algorithm, steps=4, points=8, seed=3)
    frames = frames_of(animation, tmp_path / "bees.gif")
    budget = 4 * len(frames[0][0])
    x = jabc.minimize(cost, space, algorithm, max_evals=budget, seed=3, host=host).x
    np.testing.assert_allclose(frames[-1][1], [x[AWKWARD], x["y"]], rtol=1e-3, atol=1e-3)


def test_what_cannot_be_drawn_is_refused():
    many = jabc.minimize(bowl, BOX, DE, args=(Each([1.0, 2.0]),), max_evals=50, history=False)
    with pytest.raises(ValueError, match="no history"):
        jabc.plot.convergence(many)
    with pytest.raises(TypeError, match="a dict of them, not list"):
        jabc.plot.convergence([many])
    with pytest.raises(ValueError, match="one problem"):
        jabc.plot.slices(bowl, BOX, many)
    with pytest.raises(ValueError, match="two free parameters, not 3"):
        jabc.plot.animation(bowl, [(0, 1)] * 3, DE)
    with pytest.raises(ValueError, match="ordering"):
        jabc.plot.animation(bowl, jabc.Permutation(5))
