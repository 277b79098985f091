"""A study file reads alike however it was saved, and a mistake in it gets one line."""

import pytest

from jabc.study._io.study_file import read_study_file
from jabc.study._run import _over_file

CLEAN = """\
# Étude
algorithms = ["abc", "hybrid"]
functions = "1-3"
max_evals = 1_000
out = "results"

[grid.hybrid]
decay = [0.12, 12]
"""


@pytest.fixture
def read(tmp_path):
    def from_bytes(content):
        (tmp_path / "study.toml").write_bytes(content)
        return read_study_file(tmp_path / "study.toml")

    return from_bytes


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode(),
        f"```toml\n{CLEAN}```".encode(),
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.encode("cp1252"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace("\n", "\r\r\n").encode(),
        CLEAN.replace(" = ", "\t=\u00a0").encode(),
        CLEAN.replace('"1-3"', "“1-3”").encode(),
        CLEAN.replace("max_evals", "Max-Evals").replace("[grid", "[Grid").encode(),
    ],
    ids=lambda content: str(len(content)),
)
def test_a_file_reads_the_same_however_it_was_saved(read, tmp_path, content):
    assert read(content) == {
        "algorithms": ["abc", "hybrid"],
        "functions": "1-3",
        "max_evals": 1000,
        "out": tmp_path / "results",
        "grid": {"hybrid": {"decay": [0.12, 12]}},
    }


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "states nothing"),
        (b"trials = 3\nfunctions = 1-28\n", "line 2, 'functions = 1-28'"),
        (b'trials = 3\nalgorithms = ["abc", "hy', "line 2"),
        (b"trails = 3", "no option 'trails'; choose from .*trials"),
        (b"seed = 1\nSeed = 2", "seed is given twice"),
        (b"[grid]\nlimit = [1]\ntrials = 3", "trials stands under"),
        (b"[algorithms]\nmine = 'abc'\ntrials = 3", "trials stands under"),
        (b"[grid.de]\nf = [1]", "grid for 'de' fits none"),
        (b'out = "runs\\results"', "with /"),
        (b'out = "C:\\Users"', "line 1.*single quotes"),
        (b'seed = 1\nout = "\xe9tude"', "line 2 is not valid UTF-8"),
    ],
)
def test_a_bad_file_gets_one_line_with_its_name(read, content, message):
    with pytest.raises(ValueError, match=rf"study\.toml.*{message}") as refusal:
        read(content)
    assert "\n" not in str(refusal.value)


def test_arguments_override_the_file():
    stated = {"trials": 3, "seed": 1, "scheduler": "x", "grid": {"limit": [1], "de": {"f": [1]}}}
    given = {"algorithms": "abc", "trials": 5, "workers": 2}
    assert _over_file(given, stated) == given | {"seed": 1, "grid": {"limit": [1]}}
