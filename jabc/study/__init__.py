"""Studies: run algorithms on a suite, keep their results, compare them and report."""

from jabc._common import pickles as _pickles
from jabc.study._bench import bench
from jabc.study._files import export, load
from jabc.study._report.report import report
from jabc.study._results import Results
from jabc.study._run import run
from jabc.study._suite.problem import Problem

__all__ = ["Problem", "Results", "bench", "export", "load", "report", "run"]

_pickles.by_bare_name(__name__, __all__, ("_planning.cell",))
_pickles.alias(__name__, {"_cell": {}})
