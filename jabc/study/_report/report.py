"""The public `report`, which writes the tables, the figures and one page that holds them all.

It is apart from `page`, which does the work, so that importing `jabc.study` stays fast.
"""

import os
import warnings
from pathlib import Path

from jabc._common import checks
from jabc.study._results import Results


def report(
    results: Results,
    out: str | os.PathLike[str],
    *,
    baseline: str | None = None,
    holm: bool = False,
    figures: bool | str = True,
    verbose: bool = False,
) -> Path:
    """Write ``report.html``, ``tables/`` and ``figures/`` in a folder.

    Args:
        results: From `run` or `load`.
        out: The folder, which is made if need be.
        baseline: The algorithm that the others are scored against. Default: the first.
        holm: Whether to correct each pair's tests for the number of functions.
        figures: Whether to draw the figures, which take most of the time. With "pdf", each is
            written as a PDF beside its SVG.
        verbose: Whether to print the main tables and any caveats, and show progress.

    Returns:
        The path of ``report.html``.
    """
    # This brings in pandas, scipy and matplotlib, which a run does not need.
    from jabc.study._report.page import ReportPage

    formats = {"svg": ("svg",), "pdf": ("svg", "pdf")}
    kind = figures.lower() if isinstance(figures, str) else "svg"
    checks.choice("figures", kind, tuple(formats))
    page = ReportPage(results, results._baseline(baseline), holm)
    if verbose:
        print(page.text(), end="\n\n", flush=True)
    elif page.warnings:
        warnings.warn(" ".join(page.warnings), stacklevel=2)
    path = page.write(Path(out).expanduser(), formats[kind] if figures else (), progress=verbose)
    if verbose:
        print(f"Wrote {path}")
    return path
