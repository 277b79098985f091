import importlib
import sys
import time
from pathlib import Path

import numpy as np
import pytest

HERE = Path(__file__).parent


@pytest.fixture(autouse=True, scope="package")
def _importable_user_module():
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(HERE)
        yield


@pytest.fixture
def user_module():
    return importlib.import_module("own_algorithms")


@pytest.fixture
def jabc_command(monkeypatch, capsys):
    """Run the command line in this process: (exit code, output, errors)."""
    from jabc.cli import main

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["jabc", *map(str, arguments)])
        monkeypatch.setattr(sys, "path", list(sys.path))
        with pytest.raises(SystemExit) as ending:
            main()
        return ending.value.code or 0, *capsys.readouterr()

    return call


@pytest.fixture
def assert_same_numbers():
    def check(results, expected):
        assert len(results.cells) == len(expected.cells)
        for cell, other in zip(results.cells, expected.cells, strict=True):
            for name in ("algorithm", "function", "dim", "errors", "nfev", "best_x"):
                np.testing.assert_array_equal(getattr(cell, name), getattr(other, name))

    return check


@pytest.fixture
def wait_until():
    def wait(condition):
        deadline = time.monotonic() + 300  # Only so that a failure ends.
        while not condition():
            assert time.monotonic() < deadline
            time.sleep(0.02)

    return wait
