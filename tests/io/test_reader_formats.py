"""Workbooks, statistical formats and frames."""

import datetime
import sys
import zipfile
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyreadstat
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from fkjax.errors import InputError
from fkjax.io.files import write_frame
from fkjax.tables.levels import Levels, code_arms, code_binary
from fkjax.tables.table import read_table

FRAME = pd.DataFrame({"arm": ["T", "C", "T"], "y": [0.0, nan, 1.1]})


def workbook(folder, edits=(), **sheets):
    """An .xlsx file, with `edits` made to its XML for what openpyxl cannot write."""
    book = openpyxl.Workbook(write_only=True)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(folder / "plain.xlsx")
    with (
        zipfile.ZipFile(folder / "plain.xlsx") as plain,
        zipfile.ZipFile(folder / "book.xlsx", "w", zipfile.ZIP_DEFLATED) as edited,
    ):
        for member in plain.namelist():
            xml = plain.read(member).decode().replace("<v />", "<v></v>").replace("<v/>", "<v></v>")
            for old, new in edits:
                xml = xml.replace(old, new)
            edited.writestr(member, xml)
    return folder / "book.xlsx"


WRITERS = {
    "xlsx": lambda path: FRAME.to_excel(path, index=False),
    "xpt": lambda path: pyreadstat.write_xport(FRAME, path),
    "dta": lambda path: FRAME.astype({"y": "float32"}).to_stata(path, write_index=False),
    "sav": lambda path: pyreadstat.write_sav(FRAME, path),
    "parquet": lambda path: FRAME.set_index("arm").to_parquet(path),
}


@pytest.mark.parametrize("extension", WRITERS)
def test_formats_read_whole_and_are_refused_when_cut(tmp_path, extension):
    path = tmp_path / f"data.{extension}"
    WRITERS[extension](path)
    table = read_table(path)
    assert_array_equal(table.numbers("y"), [0, nan, 1.1])
    assert table.labels("arm").tolist() == ["T", "C", "T"]
    path.write_bytes(path.read_bytes()[:-19] if extension != "xlsx" else path.read_bytes()[:999])
    with pytest.raises(InputError, match="damaged"):
        read_table(path)


def test_xls():
    table = read_table(Path(__file__).with_name("small.xls"))
    assert (table.numbers("y").tolist(), table.row_label(0)) == ([1.5, 0], "row 4")
    assert table.labels("flag").tolist() == ["True", "False"]
    for column, message in [("visit", "row 4.*date"), ("ratio", "row 5: '#DIV/0!'")]:
        with pytest.raises(InputError, match=message):
            table.numbers(column)


def test_text_with_an_excel_extension(tmp_path):
    (tmp_path / "a.xls").write_text("x\ty\n1\t2\n")
    assert read_table(tmp_path / "a.xls").numbers("y").tolist() == [2]


def test_choice_of_sheet(tmp_path):
    path = workbook(tmp_path, Old=[["x", "z"], [1, 2]], New=[["Title"], [], ["x", "y"], [3, 4]])
    table = read_table(path, columns=["x", "y"])
    assert (table.numbers("x").tolist(), table.row_label(0)) == ([3], "row 4")
    assert "sheet 'New'" in table.notes[0]
    for sheet in ("Old", " old", 1, "1"):
        assert read_table(path, sheet=sheet).numbers("x").tolist() == [1]
    with pytest.raises(InputError, match=r"'Old', 'New'.*--sheet"):
        read_table(path, columns=["x"])
    with pytest.raises(InputError, match="Did you mean 'New'"):
        read_table(path, sheet="Neww")


def test_formulas(tmp_path):
    rows = [["x", "y"], [1, "#N/A"], [2, "=A3*2"]]
    saved = workbook(tmp_path, [("<v></v>", "<v>4</v>")], data=rows)
    assert_array_equal(read_table(saved).numbers("y"), [nan, 4])
    zero = ("<v></v>", "<v>0</v>")
    calculated = workbook(tmp_path, [zero, ('fullCalcOnLoad="1"', "")], data=rows)
    assert_array_equal(read_table(calculated).numbers("y"), [nan, 0])
    for edits in ([], [zero]):
        table = read_table(workbook(tmp_path, edits, data=rows))
        assert table.numbers("x").tolist() == [1, 2]
        for read in (table.numbers, table.labels):
            with pytest.raises(InputError, match="row 3: this formula has no saved result"):
                read("y")


def test_a_zip_bomb_is_refused(tmp_path):
    path = workbook(tmp_path, [("<sheetData>", " " * 25_000_000 + "<sheetData>")], data=[["x"]])
    with pytest.raises(InputError, match="unpacks to 25 MB"):
        read_table(path)


@pytest.mark.parametrize(("extension", "module"), [("sav", "pyreadstat"), ("xls", "xlrd")])
def test_a_missing_library_names_the_extra(tmp_path, monkeypatch, extension, module):
    (tmp_path / "a").write_bytes({"sav": b"$FL2", "xls": b"\xd0\xcf\x11\xe0"}[extension])
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=r"fkjax\[formats\]"):
        read_table(tmp_path / "a")


def test_sas_special_missing_values_and_code_page(tmp_path):
    path = tmp_path / "a.xpt"
    pyreadstat.write_xport(pd.DataFrame({"y": [1, nan], "site": ["Zurich", "Bern"]}), path)
    data = path.read_bytes().replace(b"." + bytes(7), b"A" + bytes(7))
    path.write_bytes(data.replace(b"Zurich", "Zürich".encode("cp1252")))
    for encoding in (None, "latin-1", "LATIN-9"):  # Python does not know the last name
        table = read_table(path, encoding=encoding)
        assert_array_equal(table.numbers("y"), [1, nan])
        assert table.labels("site").tolist() == ["Zürich", "Bern"]
    path.write_bytes(data + data[240:])
    with pytest.raises(InputError, match="several data sets"):
        read_table(path)


def test_value_labels(tmp_path):
    pyreadstat.write_sav(
        pd.DataFrame({"arm": [0, 1, 9], "factor": [1, 2, 1], "y": [5, 999, 7]}),
        tmp_path / "a.sav",
        variable_value_labels={
            "arm": {0: "Drug", 1: "Placebo"},
            "factor": {1: "0", 2: "1"},
            "y": {999: "Unknown"},
        },
        missing_ranges={"arm": [9]},
    )
    table = read_table(tmp_path / "a.sav")
    with pytest.raises(InputError, match="Say which is treated"):
        code_arms(table, "arm")
    for treated in ("drug", 0, "0"):
        codes, levels, _ = code_arms(table, "arm", treated=treated)
        assert_array_equal(codes, [1, 0, nan])
        assert levels == Levels("Placebo", "Drug")
    assert code_binary(table, "factor", levels=Levels("0", "1"))[0].tolist() == [0, 1, 0]
    table.numbers("y")
    assert "999 (Unknown)" in table.notes[-1]
    assert table.labelled()["y"].tolist() == [5, "Unknown", 7]
    assert table.labelled()["arm"][:2].tolist() == ["Drug", "Placebo"]


def test_a_frame_is_written_as_its_software_shows_it(tmp_path):
    frame = pd.DataFrame({"id": [7.0, nan], "x": np.float32([30.1, 2]), "n": [10**17 + 1, 0]})
    write_frame(tmp_path / "a.csv", frame, digits=None)
    assert (tmp_path / "a.csv").read_text() == f"id,x,n\n7,30.1,{10**17 + 1}\n,2,0\n"


@pytest.mark.parametrize(
    "data",
    [
        {"y": [1.1, None, 2]},
        {"y": [Decimal("1.1"), pd.NA, "2"]},
        {"y": np.array([1.1, nan, 2], "float32")},
        {"y": np.ma.array([1.1, 7, 2], mask=[0, 1, 0])},
        pd.DataFrame({"y": [1.1, None, 2]}, dtype="Float32"),
        pd.DataFrame({"y": [1.1, None, 2]}, dtype="float32[pyarrow]"),
        pd.DataFrame({"y": [1.1, None, 2]}, dtype="category"),
        pd.DataFrame({"y": ["1.1", None, "2.0"]}, dtype="string"),
        pl.DataFrame({"y": pl.Series([1.1, None, 2], dtype=pl.Float32)}),
        pl.LazyFrame({"y": pl.Series(["1.1", None, "2"], dtype=pl.Categorical)}),
    ],
)
def test_frames(data):
    table = read_table(data)
    assert_array_equal(table.numbers("y"), [1.1, nan, 2])
    assert table.labels("y").tolist() == ["1.1", None, "2"]
    assert read_table(table) is table


@pytest.mark.parametrize(("dtype", "one"), [("Int8", "1"), ("boolean", "True")])
def test_nullable_columns(dtype, one):
    table = read_table(pd.DataFrame({0: [1, None]}, dtype=dtype))
    assert_array_equal(table.numbers("0"), [1, nan])
    assert table.labels("0").tolist() == [one, None]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (pd.DataFrame({"y": [1, np.inf]}, index=["a", "b"]), "index b: 'inf' is infinite"),
        ({"y": [datetime.date(2024, 1, 2)]}, "date"),
        ({"y": pd.to_datetime(["2024-01-02"])}, "date"),
        ({"y": pd.to_timedelta([1], "D")}, "not a number"),
        ({"y": [1j]}, "not a number"),
        ({"y": np.ones((2, 2))}, "1-D"),
        ({"y": [1], "x": [1, 2]}, "'y' has 1, 'x' has 2"),
        ({"y": pd.Series([1, 2]), "x": pd.Series([1, 2], [1, 0])}, "different indexes"),
        ({"y": []}, "no rows"),
        (np.ones(3), "cannot read data"),
    ],
)
def test_bad_frames(data, message):
    with pytest.raises(InputError, match=message):
        read_table(data).numbers("y")


def test_a_frame_checksum_follows_the_contents():
    same, other = FRAME.to_dict("list"), FRAME.assign(y=[0, nan, 1.1 + 1e-15])
    assert read_table(same).checksum() == read_table(FRAME).checksum()
    assert read_table(other).checksum() != read_table(FRAME).checksum()
