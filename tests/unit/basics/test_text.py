import os

import pytest

from pecmp.errors import InputError, PecmpError
from pecmp.text import decode, make_folder, read_text, write_text

TEXT = "name: Zürich\nhosts: [h1]\n"


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_every_way_of_saving_reads_alike(encoding, newline):
    assert decode(TEXT.replace("\n", newline).encode(encoding), "f") == TEXT


def test_a_code_page_is_refused_with_its_line():
    with pytest.raises(InputError, match="f:2: byte 0xfc is not UTF-8; save the file as UTF-8"):
        decode(("\n" + TEXT).encode("cp1252"), "f")


def test_xml_may_declare_a_code_page():
    text = '<?xml version="1.0" encoding="ISO-8859-1"?><a>Zürich</a>'
    assert decode(text.encode("latin-1"), "f") == text


def test_binary_missing_and_endless_files_are_refused(tmp_path):
    with pytest.raises(InputError, match="not a text file"):
        decode(b"PK\x03\x04\x00\x00", "f")
    with pytest.raises(InputError, match="No such file"):
        read_text(tmp_path / "absent")
    with pytest.raises(InputError, match="larger than the limit of 16 MiB"):
        read_text("/dev/zero")


def test_a_failed_write_keeps_the_old_file_and_leaves_nothing(tmp_path, monkeypatch):
    path = tmp_path / "deep/report.html"
    write_text(path, "old")

    def full(*_):
        raise OSError(28, os.strerror(28))

    monkeypatch.setattr(os, "replace", full)
    with pytest.raises(PecmpError, match="No space left"):
        write_text(path, "new")
    assert [one.read_text() for one in path.parent.iterdir()] == ["old"]


def test_writing_follows_a_link(tmp_path):
    (tmp_path / "link").symlink_to("target")
    write_text(tmp_path / "link", "text")
    assert (tmp_path / "target").read_text() == "text"


def test_a_file_in_a_folders_place_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot be made a folder"):
        make_folder(tmp_path / "file")
