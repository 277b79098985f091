"""The notebooks, and the examples in the manual and the docstrings, all run.

In the manual, a comment on a line with `print` is what that line prints: see `says`.
"""

import doctest
import importlib
import re
import subprocess
import sys
from dataclasses import dataclass
from decimal import Decimal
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
    "gpu",
    "ask-tell",
    "studies",
    "benchmarks",
    "choosing",
    "fits",
    "minima",
)
PAGES = ["README.md", *(f"docs/{topic}.md" for topic in TOPICS)]
# Each page starts a process and compiles afresh, so only those that a newcomer reads are quick.
QUICK_PAGES = ("README.md", "docs/tutorial.md")
FILE_TOPICS = ("reports", "importing", "format")


def blocks(page, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


NUMBER = r"-?\d+(?:,\d{3})*(?:\.\d*)?(?:e[-+]?\d+)?"
CLAIM = re.compile(r"^( *)(.*\bprint\(.*?)  # (.*)$", re.MULTILINE)


def says(comment, output):
    """Whether a comment has the words and numbers of the output, whatever the punctuation.

    `...` stands for any of them. A number must be right to the digits that it shows, or within
    a factor of two if it follows `about`.
    """

    def agree(claimed, printed):
        number = claimed.removeprefix("about ")
        if not (re.fullmatch(NUMBER, number) and re.fullmatch(NUMBER, printed)):
            return claimed == printed
        shown, value = (Decimal(text.replace(",", "")) for text in (number, printed))
        if number != claimed:
            return 0.5 <= value / shown <= 2
        return abs(value - shown) <= Decimal("0.5").scaleb(shown.as_tuple().exponent)

    def match(claimed, printed):
        if not claimed:
            return not printed
        if claimed[0] == "...":
            return any(match(claimed[1:], printed[i:]) for i in range(len(printed) + 1))
        return bool(printed) and agree(claimed[0], printed[0]) and match(claimed[1:], printed[1:])

    claimed = re.findall(rf"\.\.\.|(?:about )?{NUMBER}|\w+", comment)
    return match(claimed, re.findall(rf"{NUMBER}|\w+", output))


def run_examples(script, folder):
    """Run a page's code in a new process, and compare each commented `print` with its comment."""
    fenced = CLAIM.sub(r"\1print('<output>'); \2; print('</output>')", script)
    command = [sys.executable, "-X", "utf8", "-c", fenced]
    printed = subprocess.check_output(command, cwd=folder, encoding="utf-8")
    outputs = re.findall("<output>(.*?)</output>", printed, re.DOTALL)
    for (_, line, comment), output in zip(CLAIM.findall(script), outputs, strict=True):
        assert says(comment, output), f"{line} does not print {comment}, but {output}"


@pytest.mark.parametrize(
    ("comment", "right"),
    [
        ("SETTLED [2.04 -1e-4] 3,696", True),
        ("... 2.0 ... about 4,000", True),
        ("COMPLETED ...", False),
        ("... 2.00 ...", False),
        ("... 1e-4 ...", False),
        ("... about 30,000", False),
        ("... 3,696 ... 2.04 ...", False),
        ("SETTLED 2.04", False),
    ],
)
def test_what_a_comment_may_say(comment, right):
    assert says(comment, "SETTLED: [ 2.0399 -1.02e-04]\n3,696\n") == right


def test_a_wrong_comment_fails_its_page(tmp_path):
    with pytest.raises(AssertionError, match="does not print 4"):
        run_examples("print(1)\nprint(1 + 1)  # 2\nprint(1 + 2)  # 4", tmp_path)


def has_a_figure(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return any("image/png" in output.get("data", {}) for output in outputs)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("docs/notebooks/*.ipynb")), ids=lambda p: p.stem)
def test_notebook(path, tmp_path, monkeypatch):
    monkeypatch.setenv("JABC_SMALL", "1")
    notebook = nbformat.read(path, as_version=4)
    assert has_a_figure(notebook), "run experiments/notebooks.py"
    assert path.stat().st_size < 300_000
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    assert has_a_figure(notebook)


@pytest.mark.parametrize(
    "page", [pytest.param(p, marks=[pytest.mark.slow] * (p not in QUICK_PAGES)) for p in PAGES]
)
def test_page(page, tmp_path):
    run_examples("\n".join(blocks(page)), tmp_path)


@pytest.mark.slow
def test_the_pages_about_files(tmp_path):
    """Each goes on from the files of the one before."""
    for topic in FILE_TOPICS:
        for line in "".join(blocks(f"docs/{topic}.md", "sh")).splitlines():
            small = ["--max-evals", "400"] * line.startswith("jabc run")
            subprocess.run([sys.executable, "-m", *line.split(), *small], cwd=tmp_path, check=True)
        run_examples("\n".join(blocks(f"docs/{topic}.md")), tmp_path)
    assert (tmp_path / "compared/report.html").exists()


@pytest.mark.slow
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
    exec(*blocks("docs/studies.md", "py"), {"__name__": "__main__"})
    assert study.load("results").algorithms == ("hybrid", "abc")


def test_no_page_s_examples_are_left_out():
    tested = {*TOPICS, *FILE_TOPICS}
    assert {page.stem for page in ROOT.glob("docs/*.md") if blocks(page)} == tested


def test_the_reference_has_every_export():
    listed = re.findall(r":: jabc\.(\w+)", (ROOT / "docs/api.rst").read_text("utf-8"))
    assert sorted(listed) == sorted([*jabc.__all__, "plot", "study"])


def test_docstrings():
    sources = [*ROOT.glob("jabc/**/*.py"), *ROOT.glob("cec_jax/*.py")]
    examples = {path: path.read_text("utf-8").count(">>> ") for path in sources}
    for path in filter(examples.get, sources):
        module = importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts))
        names = vars(jabc) | {"dataclass": dataclass}
        assert doctest.testmod(module, extraglobs=names) == (0, examples[path])
