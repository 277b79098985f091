"""The notebooks, and the examples in the manual and the docstrings, all run."""

import doctest
import importlib
import re
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

import nbformat
import pytest
from nbclient import NotebookClient

import jabc
from jabc import study

ROOT = Path(__file__).parents[1]
TOPICS = (
    "tutorial",
    "coming-from",
    "minimize",
    "parameters",
    "simulators",
    "recipes",
    "stopping",
    "noise",
    "memetic",
    "runs",
    "constraints",
    "gradients",
    "many-problems",
    "orderings",
    "colony",
    "ask-tell",
    "studies",
    "benchmarks",
    "choosing",
)
PAGES = ["README.md", *(f"docs/{topic}.md" for topic in TOPICS)]
FILE_TOPICS = ("reports", "importing", "format")


def blocks(page, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


def has_a_figure(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.parametrize("path", sorted(ROOT.glob("docs/notebooks/*.ipynb")), ids=lambda p: p.stem)
def test_notebook(path, tmp_path, monkeypatch):
    monkeypatch.setenv("JABC_SMALL", "1")
    notebook = nbformat.read(path, as_version=4)
    assert has_a_figure(notebook), "run experiments/notebooks.py"
    assert path.stat().st_size < 300_000
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    assert has_a_figure(notebook)


@pytest.mark.parametrize("page", PAGES)
def test_page(page, tmp_path):
    subprocess.run([sys.executable, "-c", "\n".join(blocks(page))], cwd=tmp_path, check=True)


@pytest.mark.slow
def test_the_pages_about_files(tmp_path):
    """Each goes on from the files of the one before."""
    for topic in FILE_TOPICS:
        for line in "".join(blocks(f"docs/{topic}.md", "sh")).splitlines():
            small = ["--max-evals", "400"] * line.startswith("jabc run")
            subprocess.run([sys.executable, "-m", *line.split(), *small], cwd=tmp_path, check=True)
        script = "\n".join(blocks(f"docs/{topic}.md"))
        subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert (tmp_path / "compared/report.html").exists()


def test_the_cluster_example_on_a_stand_in_for_slurm(tmp_path, monkeypatch):
    from distributed import LocalCluster

    class Slurm(LocalCluster):
        def __init__(self, **job):
            super().__init__(
                n_workers=0, processes=False, protocol="inproc", dashboard_address=None
            )

        def scale(self, n=0, jobs=0):
            return super().scale(n or min(jobs, 1))

    def small(run=study.run, **options):
        run(**options | {"functions": 1, "dims": 2, "trials": 2, "max_evals": 400})

    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "dask_jobqueue", SimpleNamespace(SLURMCluster=Slurm))
    monkeypatch.setattr(study, "run", small)
    exec(*blocks("docs/clusters.md"), {"__name__": "__main__"})
    assert study.load("results").algorithms == ("hybrid", "abc")


def test_no_page_s_examples_are_left_out():
    tested = {*TOPICS, *FILE_TOPICS, "clusters"}
    assert {page.stem for page in ROOT.glob("docs/*.md") if blocks(page)} == tested


def test_the_reference_has_every_export():
    listed = re.findall(r":: jabc\.(\w+)", (ROOT / "docs/api.rst").read_text("utf-8"))
    assert sorted(listed) == sorted([*jabc.__all__, "study"])


def test_docstrings():
    sources = [*ROOT.glob("jabc/**/*.py"), *ROOT.glob("cec_jax/*.py")]
    examples = {path: path.read_text("utf-8").count(">>> ") for path in sources}
    for path in filter(examples.get, sources):
        module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
        names = vars(jabc) | {"dataclass": dataclass}
        assert doctest.testmod(module, extraglobs=names) == (0, examples[path])
