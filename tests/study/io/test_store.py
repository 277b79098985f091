"""A study's folder gives back each cell exactly, and damage never passes unnoticed."""

import errno
import json
import os
import re
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from jabc.study import run
from jabc.study._io import store
from jabc.study._io.store import DamagedCell, cell_path, read_cell, read_study, write_cell
from jabc.study._planning.cell import Cell

CELL = Cell(
    "abc:limit=5",
    3,
    2,
    errors=np.array([[np.inf, *np.geomspace(1e3, 1e-7, 9), 0.0]]),
    max_evals=100,
    nfev=np.array([95]),
    best_x=np.array([[0.1, -1 / 3]]),
    settings={"class": "ABC", "limit": 5},
    seed=2**63 - 1,
    versions={"jax": "1"},
    seconds=0.5,
)


@pytest.fixture
def path(tmp_path):
    write_cell(tmp_path, CELL)
    return cell_path(tmp_path, CELL.algorithm, CELL.function, CELL.dim)


def test_a_cell_comes_back_exactly_and_opens_with_numpy_alone(path):
    np.testing.assert_equal(asdict(read_cell(path)), asdict(CELL))
    with np.load(path, allow_pickle=False) as archive:
        np.testing.assert_array_equal(archive["errors"], CELL.errors)
        assert json.loads(archive["meta"].item())["format"] == 2


def test_no_damaged_byte_or_cut_changes_a_number_silently(path):
    whole = path.read_bytes()
    for place in range(0, len(whole), 3):
        path.write_bytes(whole[:place])
        with pytest.raises(DamagedCell, match=path.name):
            read_cell(path)
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        try:
            cell = read_cell(path)
        except DamagedCell:
            continue
        np.testing.assert_equal(asdict(cell), asdict(CELL))  # The byte was a zip's time stamp.


def test_a_cell_under_another_cells_name_is_damaged(path, tmp_path):
    path.rename(path.with_name("f04-d2.npz"))
    with pytest.raises(ValueError, match=r"f04-d2\.npz is damaged.*F3.*run the study again"):
        read_study(tmp_path)


def test_what_file_managers_and_killed_runs_leave_is_passed_over(path, tmp_path):
    for name in ("._f03-d2.npz", "f03-d2 (1).npz", "f04-d2.npz.unfinished"):
        path.with_name(name).write_bytes(b"junk")
    (tmp_path / "jabc.json").write_bytes(b'{"form')
    assert [cell.function for cell in read_study(tmp_path)] == [3]


def test_algorithms_keep_the_order_in_which_they_were_added(tmp_path):
    for labels in (["z", "m"], ["a", "z"]):
        store.add_labels(tmp_path, labels)
        for label in labels:
            write_cell(tmp_path, replace(CELL, algorithm=label))
    assert [cell.algorithm for cell in read_study(tmp_path)] == ["z", "m", "a"]


@settings(derandomize=True, database=None, deadline=None)
@given(st.text(min_size=1))
@example("../../CON")
@example("x" * 999)
def test_any_label_gets_a_folder_of_its_own_on_any_system(label):
    name = cell_path(Path(), label, 1, 2).parent.name
    assert re.fullmatch(r"[a-z0-9-]{1,48}-[0-9a-f]{12}", name)
    for other in {label.swapcase(), label + "."} - {label}:
        assert cell_path(Path(), other, 1, 2).parent.name != name


def test_a_full_disk_keeps_the_old_cell_and_leaves_nothing(path, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"cannot write .*f03-d2\.npz: No space.*again"):
        write_cell(tmp_path, replace(CELL, seed=1))
    assert list(path.parent.iterdir()) == [path]
    assert read_cell(path).seed == CELL.seed


@pytest.mark.parametrize("newer", ["cell", "marker"])
def test_a_newer_format_is_refused_and_left_alone(newer, path, tmp_path):
    if newer == "cell":
        np.savez(path, meta=json.dumps({"format": 3}))
    else:
        path = tmp_path / "jabc.json"
        path.write_text('{"format": 3}')
    content = path.read_bytes()
    with pytest.raises(ValueError, match=r"format version 3.*upgrade jabc"):
        read_study(tmp_path)
    with pytest.raises(ValueError, match=r"format version 3.*upgrade jabc"):
        run(algorithms="abc:limit=5", functions=3, dims=2, out=tmp_path)
    assert path.read_bytes() == content
