"""Decoding text files."""

import pytest

from fkjax.errors import InputError
from fkjax.io.text import decode, read_text
from fkjax.tables.table import read_table

STUDY = 'name = "Zürich"\nlooks = [100, 200]\n'


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_files_from_any_editor(tmp_path, encoding, newline):
    (tmp_path / "a").write_bytes(STUDY.replace("\n", newline).encode(encoding))
    assert read_text(tmp_path / "a") == STUDY


def test_an_assumed_code_page_is_noted_and_can_be_named(tmp_path):
    path = tmp_path / "a.csv"
    path.write_bytes("site,y\nŁódź,1\n".encode("cp1250"))
    assert "read as cp1252" in read_table(path).notes[0]
    table = read_table(path, encoding="cp1250")
    assert (table.labels("site").tolist(), table.notes) == (["Łódź"], [])


def test_another_alphabet_needs_its_encoding(tmp_path):
    text = "группа;возраст\nплацебо;54\nпрепарат;61\n"
    (tmp_path / "a").write_bytes(text.encode("cp1251"))
    assert "--encoding" in read_table(tmp_path / "a").notes[0]
    assert decode((tmp_path / "a").read_bytes(), "a", "cp1251")[0] == text
    assert read_table(tmp_path / "a", encoding="cp1251").names == ["группа", "возраст"]


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (bytes(range(256)) * 4, {}, "not text"),
        (b"a,b\n1,2\n" * 20 + bytes(50), {}, "is damaged"),
        (b"a\n" * 10, {"max_bytes": 19}, "larger than the limit"),
        (b"a\n\xe9\n", {"encoding": "utf-8"}, "not text in a known encoding"),
        (b"dose,arm\n1,dr\0ug\n2,placebo\n3,drug\n", {}, "not text in a known encoding"),
        (b"a\n", {"encoding": "klingon"}, "unknown encoding"),
        ("arm\nTémoin\n".encode() + "Témoin\n".encode("cp1252"), {}, "mixes UTF-8"),
        ("Témoin ".encode() + b"\xe9", {}, "mixes UTF-8"),
    ],
    ids=["junk", "zeroed", "large", "wrong", "nul", "unknown", "mixed", "stray"],
)
def test_refusals(tmp_path, data, options, message):
    (tmp_path / "a").write_bytes(data)
    read = read_table if "encoding" in options else read_text
    with pytest.raises(InputError, match=message):
        read(tmp_path / "a", **options)


def test_paths_that_cannot_be_read(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="does not exist"):
        read_text(tmp_path / "absent")
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path)

    def deny(*_):
        raise PermissionError

    (tmp_path / "a").write_text("a")
    monkeypatch.setattr("pathlib.Path.open", deny)
    with pytest.raises(InputError, match="no permission"):
        read_text(tmp_path / "a")
