"""A study's compilation cache saves time, and no fault in it stops a run."""

import pytest

from jabc.study import run
from jabc.study._execution.cache import cache_folder

STUDY = {"algorithms": "own_algorithms:Walk", "functions": 1, "dims": 2, "max_evals": 200}


def programs(folder):
    return {path: path.stat().st_mtime_ns for path in folder.glob("*/*-cache")}


@pytest.mark.slow
def test_the_cache_is_reused_and_mends_itself(tmp_path, capfd, assert_same_numbers):
    cold = run(**STUDY, cache=tmp_path, progress=False)
    written = programs(tmp_path)
    assert_same_numbers(run(**STUDY, cache=tmp_path, progress=False), cold)
    assert programs(tmp_path) == written

    # As a kill in the middle of a write leaves it.
    largest = max(written, key=lambda path: path.stat().st_size)
    cut = largest.read_bytes()[:1000]
    largest.write_bytes(cut)
    assert_same_numbers(run(**STUDY, cache=tmp_path, progress=False), cold)
    run(**STUDY, cache=tmp_path, progress=False)
    assert largest.stat().st_size > len(cut)
    assert capfd.readouterr() == ("", "")


def test_the_cache_can_be_turned_off(tmp_path, monkeypatch):
    monkeypatch.setenv("JABC_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    run(**STUDY, cache=False, progress=False)
    assert not list(tmp_path.iterdir())
    assert cache_folder(True).parent == tmp_path


def test_a_cache_that_cannot_be_written_is_done_without(tmp_path, caplog):
    (tmp_path / "file").touch()
    assert cache_folder(tmp_path / "file") is None
    assert "without a compilation cache" in caplog.text
