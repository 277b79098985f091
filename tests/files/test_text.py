"""Text reads alike in every Unicode encoding, and a failed write keeps the old file."""

import codecs

import pytest

from jabc._files.text import read_text, write_text

TEXT = "name = 'Müller 蜂'\nseed = 3\n"


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_reads_alike_with_or_without_a_mark(tmp_path, encoding, mark):
    (tmp_path / "a").write_bytes((mark + TEXT).encode(encoding))
    assert read_text(tmp_path / "a") == TEXT


@pytest.mark.parametrize(
    "saved", [TEXT.replace("\n", "\r"), TEXT + "\x1a", TEXT.replace("\ns", "\n\ufeffs")]
)
def test_marks_of_old_tools_are_dropped(tmp_path, saved):
    (tmp_path / "a").write_bytes(saved.encode())
    assert read_text(tmp_path / "a") == TEXT


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("a\nb\nMüller\n".encode("cp1252"), r"a\.txt, line 3: .*save it as UTF-8"),
        (codecs.BOM_UTF16_LE + "a\nbc".encode("utf-16-le")[:-1], r"a\.txt, line 2: .*whole"),
        (b"1 2\n3\0\0\0\0", r"a\.txt, line 2: .*binary"),
        (b"PK\x03\x04\x14\0", "workbook"),
    ],
)
def test_what_cannot_be_decoded_is_named(tmp_path, data, message):
    (tmp_path / "a.txt").write_bytes(data)
    with pytest.raises(ValueError, match=message):
        read_text(tmp_path / "a.txt")


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def fill_the_disk(descriptor):
        raise OSError(28, "No space left on device")

    path = tmp_path / "errors.csv"
    write_text(path, "old")
    monkeypatch.setattr("os.fsync", fill_the_disk)
    with pytest.raises(OSError, match=r"errors\.csv: No space"):
        write_text(path, "new")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("errors.csv", "old")]
