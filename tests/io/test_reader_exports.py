"""Files from R, and workbooks and data sets with quirks."""

import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import rdata

from fkjax import InputError
from fkjax.tables.table import read_table
from tests.examples import DATA

FRAME = pd.DataFrame({"arm": pd.Categorical(["b", "a", "b"]), "y": [1.5, np.nan, 3.0]})


@pytest.mark.parametrize("compression", ["gzip", "bzip2", "xz", None])
def test_r_files(tmp_path, compression):
    rdata.write_rds(tmp_path / "a.rds", FRAME, compression=compression)
    objects = {"trial": FRAME, "sites": FRAME[["arm"]], "note": "text"}
    rdata.write_rda(tmp_path / "a.RData", objects, compression=compression)
    for name in ("a.rds", "a.RData"):
        table = read_table(tmp_path / name, columns=["arm", "y"])
        assert table.labels("arm").tolist() == ["b", "a", "b"]
        np.testing.assert_array_equal(table.numbers("y"), FRAME["y"])
    assert not read_table(tmp_path / "a.RData", sheet="sites").has("y")
    with pytest.raises(InputError, match="several data frames"):
        read_table(tmp_path / "a.RData", columns=["arm"])


def test_a_hidden_sheet_is_read_only_by_name(tmp_path):
    book = openpyxl.Workbook()
    for sheet, value in ((book.active, 1), (book.create_sheet("new"), 2)):
        sheet.append(["x", "y"][: 3 - value])
        sheet.append([value] * (3 - value))
    book["Sheet"].sheet_state, book.active = "hidden", 1
    book.save(tmp_path / "a.xlsx")
    found = [
        read_table(tmp_path / "a.xlsx", sheet=s, columns=["x", "y"]) for s in (None, 1, "Sheet")
    ]
    assert [table.numbers("x").item() for table in found] == [2, 2, 1]


def test_a_strict_workbook(tmp_path):
    FRAME.to_excel(tmp_path / "usual.xlsx", index=False)
    with (
        zipfile.ZipFile(tmp_path / "usual.xlsx") as usual,
        zipfile.ZipFile(tmp_path / "a.xlsx", "w") as strict,
    ):
        for member in usual.namelist():
            content = usual.read(member)
            for part in (b"spreadsheetml", b"officeDocument", b"drawingml"):
                old = b"http://schemas.openxmlformats.org/" + part + b"/2006/"
                content = content.replace(old, b"http://purl.oclc.org/ooxml/" + part + b"/")
            strict.writestr(member, content)
    np.testing.assert_array_equal(read_table(tmp_path / "a.xlsx").numbers("y"), FRAME["y"])


def test_an_impossible_date_spoils_only_its_own_column(tmp_path):
    frame = pd.DataFrame({"y": [1.0, 2.0], "seen": [1.0, 1e12], "born": [1.0, 2.0]})
    pyreadstat.write_dta(frame, tmp_path / "a.dta", variable_format={"seen": "%td", "born": "%td"})
    table = read_table(tmp_path / "a.dta")
    assert table.numbers("y").tolist() == [1, 2]
    assert table.labels("born").tolist() == ["1960-01-02", "1960-01-03"]
    with pytest.raises(InputError, match="one of them is impossible"):
        table.numbers("seen")
    assert len(read_table(DATA / "cases" / "bad_date.xpt")) == 200


@pytest.mark.parametrize(
    ("word", "codec", "told"),
    [
        ("東京", "euc_jp", "EUC-JP"),
        ("서울", "euc_kr", "EUC-KR"),
        ("東京", "sjis", "Shift_JIS"),
        ("Köln", "cp1252", None),
    ],
)
def test_other_code_pages_in_a_data_set(tmp_path, word, codec, told):
    path = tmp_path / "a.sav"
    pyreadstat.write_sav(pd.DataFrame({"site": ["QQQQ", "other"]}), path)
    path.write_bytes(path.read_bytes().replace(b"QQQQ", word.encode(codec)))
    table = read_table(path, encoding=told)
    assert table.labels("site")[0] == word
    assert told or "--encoding" in table.notes[0]
