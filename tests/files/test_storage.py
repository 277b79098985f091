"""Damage to a file is harmless or named, and writing copes with links and readers."""

import os
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from jabc._files import storage

RELEASED = Path(__file__).parents[1] / "data" / "release_0.2"


def read(content):
    return storage.read_arrays(SimpleNamespace(read_bytes=lambda: bytes(content)))


def assert_flips_are_harmless_or_named(whole, bits):
    expected = read(whole)
    for bit in bits:
        content = bytearray(whole)
        content[bit // 8] ^= 1 << bit % 8
        try:
            found = read(content)
        except storage.DamagedFile:
            continue
        np.testing.assert_equal(found, expected)


def test_every_flipped_bit_and_every_cut(tmp_path):
    # The two names are one bit apart.
    storage.write_arrays(tmp_path / "f", {"a0": np.ones(1), "a1": np.zeros(1)}, {"format": 1})
    whole = (tmp_path / "f").read_bytes()
    assert_flips_are_harmless_or_named(whole, range(8 * len(whole)))
    for length in range(len(whole)):
        with pytest.raises(storage.DamagedFile):
            read(whole[:length])


def test_flipped_bits_in_the_directory_of_a_released_run():
    whole = (RELEASED / "host.npz").read_bytes()
    directory = whole.index(b"PK\x01\x02")
    assert_flips_are_harmless_or_named(whole, range(8 * directory, 8 * len(whole), 37))


def test_a_link_is_written_through_even_before_its_file_exists(tmp_path):
    (link := tmp_path / "link").symlink_to(Path("elsewhere", "file"))
    for content in (b"first", b"second"):
        storage.write_atomically(link, content)
        assert link.is_symlink()
        assert (tmp_path / "elsewhere" / "file").read_bytes() == content


def test_a_reader_that_holds_the_file_is_waited_for_and_then_named(tmp_path, monkeypatch):
    def replace(new, old, real=os.replace):
        if next(held):
            raise PermissionError(13, "Access is denied")
        real(new, old)

    monkeypatch.setattr(os, "replace", replace)
    monkeypatch.setattr(storage.time, "sleep", lambda _: None)
    held = iter([True, True, False] + [True] * 99)
    storage.write_atomically(tmp_path / "f", b"kept")
    with pytest.raises(PermissionError, match=r"cannot write .*close any program"):
        storage.write_atomically(tmp_path / "f", b"lost")
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"kept"]
