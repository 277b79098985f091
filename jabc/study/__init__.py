"""Studies: run algorithms on a suite, keep their results, compare them and report."""

from jabc._core import renamed as _renamed
from jabc.study._bench import bench
from jabc.study._files import export, load
from jabc.study._planning.cell import Cell as _Cell
from jabc.study._report.report import report
from jabc.study._results import Results
from jabc.study._run import run
from jabc.study._suite.problem import Problem

__all__ = ["Problem", "Results", "bench", "export", "load", "report", "run"]

_renamed.publish(__name__, ["Problem", "Results"], formerly=[])
_renamed.keep(f"{__name__}._cell", {"Cell": _Cell})
