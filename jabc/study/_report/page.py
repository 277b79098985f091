"""Assembling a report: which tables and figures it has, and the files that hold them.

The tables are computed once, and serve the terminal, the CSV and LaTeX files, and the HTML page,
whose layout is in report.html.jinja.
"""

import base64
import io
import re
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import jinja2

from jabc._common.literal import printable
from jabc._files.storage import write_atomically
from jabc._files.text import make_folder, write_text
from jabc.study._analysis import statistics
from jabc.study._analysis.caveats import budget_conflicts, caveats
from jabc.study._analysis.grids import find_grids
from jabc.study._analysis.panels import suffix_of
from jabc.study._execution.progress import counting
from jabc.study._report import about, tables
from jabc.study._report.paper import paper_tables
from jabc.study._results import Results
from jabc.study._suite import suites

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PRINTED = 12  # The terminal shows at most this many tables of errors.
_MOST_DRAWN = 10  # A figure has ten colours, and so shows at most ten algorithms.
_QUICK = 12  # Up to this many figures are drawn without a progress bar.
_OUR_FILES = re.compile(
    r"(scores|ranks|signed_ranks|grid_\d+|(summary|comparison|paper|success)(_d\d+)?)\.(csv|tex)"
    r"|(targets|(boxes|convergence)_[fp]\d+|critical_difference(_d\d+)?)\.(svg|pdf)"
)


class ReportPage:
    """The contents of one report. The HTML template reads these attributes."""

    def __init__(self, results: Results, baseline: str, holm: bool) -> None:
        cells = results.cells
        self.results, self.baseline, self.suite = results, baseline, suites.named(results.suite)
        self.about = about.about_tables(cells)
        self.warnings, self.notes = budget_conflicts(cells), caveats(cells)
        self.ranks = statistics.ranks(cells)
        comparison = statistics.compare(cells, baseline, holm)

        self.headlines = []
        if len(comparison):
            scores = statistics.scores(cells, comparison)
            self.headlines += [tables.scores_table(scores, baseline, holm)]
        if len(results.algorithms) > 1:
            self.headlines += [tables.ranks_table(self.ranks)]
        tests = statistics.signed_ranks(cells, baseline, holm)
        if (tests["functions"] > 1).any():
            self.headlines += [tables.signed_ranks_table(tests, baseline, holm)]
        self.successes = list(tables.success_tables(cells))
        grids = [grid for grid in find_grids(cells) if len(grid.verdicts)]
        self.grids = [tables.grid_table(grid, n) for n, grid in enumerate(grids, 1)]
        self.comparisons = list(tables.comparison_tables(cells, comparison, baseline, holm))
        self.papers = list(paper_tables(cells, comparison, self.ranks, baseline, holm))
        self.summaries = list(tables.summary_tables(cells))

    def text(self) -> str:
        """The main tables. What matters most comes last, where a terminal leaves it in view."""
        blocks = [self.suite.title, *(table.text() for table in self.summaries)]
        if sum(len(table.parts) for table in self.summaries) > _MOST_PRINTED:
            blocks[1:] = ["The tables of errors are too many to print: they are in the report."]
        blocks += [f"{table.text()}\n{table.legend}" for table in self.headlines + self.grids]
        remarks = [f"Note: {n}" for n in self.notes] + [f"Warning: {w}" for w in self.warnings]
        return "\n\n".join(filter(None, [*blocks, "\n".join(map(printable, remarks))]))

    def write(self, out: Path, formats: tuple[str, ...], progress: bool) -> Path:
        """Write the report's files, with figures in these formats, and return the page's path."""
        make_folder(out)
        texts = {}
        by_function = self.comparisons + self.papers + self.successes + self.summaries
        for table in self.headlines + self.grids + by_function:
            texts[out / "tables" / f"{table.name}.csv"] = table.csv(self.suite, self.warnings)
            texts[out / "tables" / f"{table.name}.tex"] = table.latex(self.suite, self.warnings)
        drawn, pictures, pdfs = self._drawn(), {}, {}
        wanted = self._figures(drawn) if formats else {}
        with counting(0, len(wanted), "figure", progress and len(wanted) > _QUICK) as count:
            for name, draw in wanted.items():
                figure = draw()
                svg = _saved(figure, name, "svg")
                texts[out / "figures" / f"{name}.svg"] = svg.decode()
                url = f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"
                pictures[name] = {"title": figure.get_suptitle(), "url": url}
                if "pdf" in formats:
                    pdfs[out / "figures" / f"{name}.pdf"] = _saved(figure, name, "pdf")
                count()

        environment = jinja2.Environment(
            autoescape=True, trim_blocks=True, lstrip_blocks=True, undefined=jinja2.StrictUndefined
        )
        environment.filters |= {"printable": printable, "label": suites.label}
        template = Path(__file__).with_name("report.html.jinja").read_text(encoding="utf-8")
        page = out / "report.html"
        render = environment.from_string(template).render
        texts[page] = render(page=self, drawn=drawn, pictures=pictures)
        for path, text in texts.items():
            write_text(path, text)
        for path, content in pdfs.items():
            write_atomically(path, content)
        # Left in place, an earlier report's files would pass for part of this one.
        for path in [*out.glob("tables/*"), *out.glob("figures/*")]:
            if _OUR_FILES.fullmatch(path.name) and path not in texts and path not in pdfs:
                path.unlink()
        return page

    def anchor(self, function: suites.Function) -> str:
        """Name a function in file names and links. A user's problem goes by its number."""
        place = self.results.functions.index(function) + 1
        return f"p{place}" if isinstance(function, str) else f"f{function}"

    def _figures(self, drawn: Results) -> dict[str, Callable[[], "Figure"]]:
        """Map each figure's name to a function that draws it."""
        from jabc.study._report.critical import critical_difference

        figures: dict[str, Callable[[], Figure]] = {}
        for dim, ranks in self.ranks.groupby("dim"):
            if len(ranks) > 1 and ranks["functions"].min() > 1:
                name = f"critical_difference{suffix_of(dim)}"
                figures[name] = partial(critical_difference, ranks)
        if not (cells := [cell for cell in drawn.cells if not cell.averaged]):
            return figures
        drawn, histories = Results(cells), [cell for cell in cells if cell.errors.shape[1] > 1]
        if any(cell.measure == "error" for cell in histories):
            figures["targets"] = drawn.plot_targets
        for function in drawn.functions:
            anchor = self.anchor(function)
            figures[f"boxes_{anchor}"] = partial(drawn.plot_boxes, function)
            if any(cell.function == function for cell in histories):
                figures[f"convergence_{anchor}"] = partial(drawn.plot_convergence, function)
        return figures

    def _drawn(self) -> Results:
        """Select the algorithms that fit in a figure: the baseline and the best ranked."""
        ranks = self.ranks.groupby("algorithm", sort=False)["rank"].mean()
        best_first = ranks.sort_values(kind="stable").index
        chosen = list(dict.fromkeys([self.baseline, *best_first]))[:_MOST_DRAWN]
        return self.results.select(algorithms=[a for a in self.results.algorithms if a in chosen])


def _saved(figure: "Figure", name: str, format: str) -> bytes:
    """Render a figure as the bytes of an SVG or PDF file."""
    from matplotlib import rc_context

    # An SVG's text stays text, so the viewer's fonts supply any letters that matplotlib's lack.
    # Publishers refuse a PDF's default fonts. The salt and the missing dates make the same results
    # give the same file.
    settings: dict = {"svg.fonttype": "none", "svg.hashsalt": name, "pdf.fonttype": 42}
    facts = ["Creator", "Date", "Format", "Type"] if format == "svg" else ["CreationDate"]
    content = io.BytesIO()
    with rc_context(settings), warnings.catch_warnings():
        if format == "svg":
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
        figure.savefig(content, format=format, metadata=dict.fromkeys(facts))
    return content.getvalue()
