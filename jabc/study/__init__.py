"""Studies on CEC 2013: run algorithms, keep their results, compare them and report."""

from jabc.study._analysis.results import Results
from jabc.study._bench import bench
from jabc.study._files import export, load
from jabc.study._report.report import report
from jabc.study._run import run

__all__ = ["Results", "bench", "export", "load", "report", "run"]
