"""Real processes, stopped while a worker is known to be in the middle of a cell."""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from jabc.study import load, run
from jabc.study._io.store import cell_paths

TRAPPED = {"algorithms": "own_algorithms:Trap", "functions": 1, "dims": "2,5", "trials": 2}
TRAPPED |= {"max_evals": 200}


@pytest.fixture(scope="module")
def uninterrupted():
    return run(**TRAPPED, workers=0, progress=False)


@pytest.fixture
def heeding_ctrl_c():
    """Tests that were started in the background ignore SIGINT, and their children would too."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def stuck(tmp_path, wait_until, heeding_ctrl_c):
    """`jabc run` with one cell stored and the other under way: (it, its workers, the busy one)."""
    (tmp_path / "armed").touch()
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in TRAPPED.items()]
    with subprocess.Popen(
        [sys.executable, "-m", "jabc", "run", *flags, "--workers=2", f"--out={tmp_path / 'study'}"],
        cwd=Path(__file__).parents[1],
        env=os.environ | {"TRAP": str(tmp_path)},
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as command:
        try:
            wait_until(
                lambda: (
                    command.poll() is not None
                    or ((tmp_path / "caught").exists() and cell_paths(tmp_path / "study"))
                )
            )
            assert command.returncode is None, command.stderr.read()
            busy = psutil.Process(int((tmp_path / "caught").read_text()))
            yield command, psutil.Process(command.pid).children(), busy
        finally:
            (tmp_path / "armed").unlink(missing_ok=True)
            command.kill()


def has_ended(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
@pytest.mark.parametrize("how", [pytest.param("kill -9", marks=pytest.mark.slow), "Ctrl-C"])
def test_a_stopped_run_leaves_no_worker_and_resumes(
    how, stuck, tmp_path, wait_until, uninterrupted, assert_same_numbers
):
    command, workers, _ = stuck
    assert len(workers) == 2
    if how == "kill -9":
        command.kill()
    else:
        os.killpg(command.pid, signal.SIGINT)
    wait_until(lambda: all(map(has_ended, workers)))
    errors = command.communicate()[1]
    assert "Traceback" not in errors
    if how == "Ctrl-C":
        assert command.returncode == 130
        assert "Finished cells are kept" in errors

    (kept,) = load(tmp_path / "study").cells
    resumed = run(**TRAPPED, out=tmp_path / "study", workers=0, progress=False)
    assert resumed.cells[0].seconds == kept.seconds
    assert_same_numbers(load(tmp_path / "study"), uninterrupted)


@pytest.mark.slow
def test_a_dead_workers_cell_is_run_again(stuck, tmp_path, uninterrupted, assert_same_numbers):
    command, _, busy = stuck
    busy.kill()
    (tmp_path / "armed").unlink()
    assert "A worker died running 'own_algorithms:Trap' on F1 at D = 5" in command.communicate()[1]
    assert command.returncode == 0
    assert_same_numbers(load(tmp_path / "study"), uninterrupted)


@pytest.mark.slow
def test_a_cell_that_kills_every_worker_ends_the_run():
    before = psutil.Process().children()
    with pytest.raises(ChildProcessError, match=r"died 3 times.*Crash' on F1.*exit code 7"):
        run(algorithms="own_algorithms:Crash", functions=1, progress=False)
    assert psutil.Process().children() == before
