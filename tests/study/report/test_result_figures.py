"""The figures draw the right numbers, and keep all of them inside the axes."""

import numpy as np
import pytest

from jabc.study import Results
from jabc.study._planning.cell import Cell


def steady(label, finals, function=1):
    return Cell(label, function, 10, np.repeat(np.array(finals, float)[:, None], 11, 1), 1000)


def heights(axes, values):
    """Where these errors are drawn, from 0 at the bottom of the axes to 1 at the top."""
    points = axes.transData.transform([(1, value) for value in values])
    return axes.transAxes.inverted().transform(points)[:, 1]


def tick_names(axes):
    return axes.yaxis.get_major_formatter().format_ticks(axes.get_yticks())


@pytest.mark.parametrize("smallest", [1e-8, 3e-3, 100.0])
def test_zero_has_its_own_place_on_a_log_axis(smallest):
    (axes,) = Results([steady("a", [0, smallest, 1e4, 1e5, 1e6])]).plot_boxes(1).axes
    zero, least, *decades = heights(axes, [0, smallest, 1e4, 1e5, 1e6])
    assert 0 < zero < least - 0.05
    assert decades[2] < 1
    assert decades[2] - decades[1] == pytest.approx(decades[1] - decades[0])
    assert tick_names(axes)[0] == "0"


@pytest.mark.parametrize(
    "finals", [[0, 0], [5], [20.3, 20.4], [1e-8, 1e200], [0, np.inf], [np.inf], [1, 2, np.inf]]
)
@pytest.mark.parametrize("plot", [Results.plot_boxes, Results.plot_convergence])
def test_everything_drawn_is_inside_the_axes(finals, plot):
    figure = plot(Results([steady("a", finals)]), 1)
    figure.draw_without_rendering()
    (axes,) = figure.axes
    drawn = heights(axes, np.concatenate([line.get_ydata() for line in axes.lines]))
    assert len(drawn)
    assert ((drawn > 0) & (drawn < 1)).all()
    assert ("inf" in tick_names(axes)) == (np.inf in finals)


def test_a_box_is_the_one_that_matplotlib_would_draw():
    from matplotlib.cbook import boxplot_stats

    finals = np.random.default_rng(0).lognormal(size=51)
    (expected,) = boxplot_stats(finals)
    (axes,) = Results([steady("a", finals)]).plot_boxes(1).axes
    median, outliers = (line.get_ydata() for line in axes.lines)
    whiskers = np.array(axes.collections[0].get_segments())[..., 1].ravel()
    assert whiskers == pytest.approx([expected[key] for key in ("q1", "whislo", "q3", "whishi")])
    assert median[0] == expected["med"]
    assert sorted(outliers) == sorted(expected["fliers"]) != []


def test_convergence_shows_the_median_and_quartiles():
    errors = np.outer([1, 2, 3, 4, 50], np.arange(11, 0, -1))
    (axes,) = Results([Cell("a", 1, 10, errors, 2000)]).plot_convergence(1).axes
    (line,) = axes.lines
    assert line.get_xdata().tolist() == [20, *range(200, 2001, 200)]
    assert line.get_ydata().tolist() == errors[2].tolist()
    band = axes.collections[0].get_paths()[0].vertices
    assert set(band[band[:, 0] == 20, 1]) == {22, 44}


def test_targets_are_counted_over_shared_functions():
    # An error of 1 meets the 11 targets from 100 down to 1, and 0 meets all 51.
    cells = [steady("a", [1, 0]), steady("a", [0], function=2), steady("b", [1e3])]
    (axes,) = Results(cells).plot_targets().axes
    assert [line.get_ydata()[-1] for line in axes.lines] == pytest.approx([62 / 102, 0])


def test_labels_are_drawn_as_typed():
    labels = ["_first", r"$\oops$"]
    figure = Results(steady(label, [1, 2]) for label in labels).plot_boxes(1)
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert [text.get_text() for text in figure.legends[0].get_texts()] == labels
    assert [text.get_text() for text in figure.axes[0].get_xticklabels()] == labels
