"""What goes into a report, and its files."""

import base64
import io
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import jinja2

from jabc.study._analysis import statistics
from jabc.study._analysis.caveats import budget_conflicts, caveats
from jabc.study._analysis.grids import find_grids
from jabc.study._analysis.results import Results
from jabc.study._io.text import make_folder, write_text
from jabc.study._report import tables
from jabc.study._report.markup import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PRINTED = 12  # tables of errors on the terminal
_MOST_DRAWN = 10  # algorithms in a figure, which has ten colours
_OUR_FILES = re.compile(
    r"(scores|ranks|grid_\d+|(summary|comparison)_d\d+)\.(csv|tex)"
    r"|(targets|(boxes|convergence)_f\d+)\.svg"
)


class Picture(NamedTuple):
    name: str
    title: str
    svg: str

    @property
    def url(self) -> str:
        return "data:image/svg+xml;base64," + base64.b64encode(self.svg.encode()).decode()


class Page:
    def __init__(self, results: Results, baseline: str, holm: bool) -> None:
        cells = results.cells
        self.results, self.baseline = results, baseline
        self.warnings, self.notes = budget_conflicts(cells), caveats(cells)
        self.ranks = statistics.ranks(cells)
        comparison = statistics.compare(cells, baseline, holm)

        self.headlines = []
        if len(comparison):
            self.headlines += [tables.scores_table(statistics.scores(comparison), baseline, holm)]
        if len(results.algorithms) > 1:
            self.headlines += [tables.ranks_table(self.ranks)]
        grids = [grid for grid in find_grids(cells) if len(grid.verdicts)]
        self.grids = [tables.grid_table(grid, n) for n, grid in enumerate(grids, 1)]
        self.comparisons = list(tables.comparison_tables(comparison, baseline, holm))
        self.summaries = list(tables.summary_tables(cells))

    def text(self) -> str:
        """The main tables. What matters most comes last, where a terminal leaves it in view."""
        blocks = [table.text() for table in self.summaries]
        if sum(len(table.sheets) for table in self.summaries) > _MOST_PRINTED:
            blocks = ["The tables of errors are too many to print: they are in the report."]
        blocks += [f"{table.text()}\n{table.legend}" for table in self.headlines + self.grids]
        remarks = [f"Note: {n}" for n in self.notes] + [f"Warning: {w}" for w in self.warnings]
        return "\n\n".join(filter(None, [*blocks, "\n".join(remarks)]))

    def write(self, out: Path, figures: bool) -> Path:
        make_folder(out)
        texts = {}
        for table in self.headlines + self.grids + self.comparisons + self.summaries:
            texts[out / "tables" / f"{table.name}.csv"] = table.csv(self.warnings)
            texts[out / "tables" / f"{table.name}.tex"] = table.latex(self.warnings)
        drawn = self._drawn()
        pictures = list(_pictures(drawn)) if figures else []
        texts |= {out / "figures" / f"{picture.name}.svg": picture.svg for picture in pictures}

        environment = jinja2.Environment(
            autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
        )
        environment.filters["printable"] = printable
        template = Path(__file__).with_name("report.html.jinja").read_text(encoding="utf-8")
        page = out / "report.html"
        texts[page] = environment.from_string(template).render(
            page=self, drawn=drawn, pictures={picture.name: picture for picture in pictures}
        )
        for path, text in texts.items():
            write_text(path, text)
        # Left in place, an earlier report's files would pass for part of this one.
        for path in [*out.glob("tables/*"), *out.glob("figures/*")]:
            if _OUR_FILES.fullmatch(path.name) and path not in texts:
                path.unlink()
        return page

    def _drawn(self) -> Results:
        """The algorithms that the figures have room for: the baseline and the best ranked."""
        order = (
            self.ranks.groupby("algorithm", sort=False)["rank"].mean().sort_values(kind="stable")
        )
        chosen = list(dict.fromkeys([self.baseline, *order.index]))[:_MOST_DRAWN]
        return self.results.select(algorithms=[a for a in self.results.algorithms if a in chosen])


def _pictures(results: Results) -> Iterator[Picture]:
    histories = {cell.function for cell in results.cells if cell.errors.shape[1] > 1}
    if histories:
        yield _picture("targets", results.plot_targets())
    for function in results.functions:
        yield _picture(f"boxes_f{function}", results.plot_boxes(function))
        if function in histories:
            yield _picture(f"convergence_f{function}", results.plot_convergence(function))


def _picture(name: str, figure: "Figure") -> Picture:
    from matplotlib import rc_context

    svg = io.StringIO()
    # Text stays text, so the viewer's fonts supply any letters that matplotlib's lack. The salt
    # and the missing date make the same results give the same file.
    with rc_context({"svg.fonttype": "none", "svg.hashsalt": name}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(
            svg, format="svg", metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"])
        )
    return Picture(name, figure.get_suptitle(), svg.getvalue())
