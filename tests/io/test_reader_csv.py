"""Separated text: its layout, and the numbers and labels in it."""

import hashlib
import subprocess
import sys

import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from fkjax.errors import InputError
from fkjax.io import limits
from fkjax.tables.table import read_table


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "data.csv").write_bytes(text.encode())
        return read_table(tmp_path / "data.csv", **options)

    return read


@pytest.mark.parametrize("columns", [(), ("arm", "y")])
@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("id,arm,y\n1,T,1.5\n2,C,2", None),
        ("id;arm;y\n1;T;1,5\n2;C;2\n", None),
        ('id,arm,y\n1,T,"1,5"\n2,C,2\n', None),
        ("sep=|\nid|arm|y\n1|T|1.5\n2|C|2\n", None),
        ("id  arm   y\n 1  T   1.5\n 2  C   2\n", None),
        (' id , ARM , Y \n1, "T" , 1.5\n\n,,\n2,C\u00a0,2\n', "first at line 3"),
        ("id,arm,y\n\n1,T,1.5\n2,C,2\n\n,,\n", None),
        ("id,arm,y\n1,T,1.5,\n2,C,2,\n", None),
        ("id,arm,y,,\n1,T,1.5,,\n2,C,2,,\n", None),
        (",arm,y\n0,T,1.5\n1,C,2\n", None),
        ('id,arm,y,note\n1,T,1.5,"two\nlines, here"\n2,C,2,5" tall\n', None),
        ("id,arm,y,note\n1,T,1.5,a;b\n2,C,2,c;d\n", None),
        ("Trial 7\nExported, 2024\n\nid,arm,y\n1,T,1.5\n2,C,2\n", "header is on line 4"),
        ("Trial 7;;\nid;arm;y\n1;T;1,5\n2;C;2\n", "header is on line 2"),
        ("id,arm,y\n1,T,1.5\nid,arm,y\n2,C,2\n", "repeated header"),
        ("id,arm,y\n1,T,1.5\n2,C,2\n(2 rows)\n", "footer from line 4"),
        ("id,arm,y\n1,T,1.5\n2,C,2\nTotal,,3.5\nMean,,1.75\n\nEnd,,\n", "2 summary row"),
        ("id,arm,y\nP1,T,1.5\nP2,C,2\nTotal:,,3.5\n", "1 summary row"),
        ("id,arm,y\nP1,T,1.5\nP2,C,2\nSD,,0.35\nMin,C,1.5\nMax,T,2\n", "3 summary row"),
        ("name,arm,y\nMin,T,1.5\nMax,C,2\n", None),
        ("name,arm,y\nAnn,T,1.5\nMax,C,2\n", None),
        ("surgery,arm,y\nPartial,T,1.5\nTotal,C,2\n", "read as a patient"),
    ],
)
def test_layouts_give_the_clean_result(read, text, note, columns):
    table = read(text, columns=columns)
    assert table.numbers("y").tolist() == [1.5, 2]
    assert table.labels("arm").tolist() == ["T", "C"]
    assert note in " ".join(table.notes) if note else not table.notes


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("id,y\n", "no rows of data"),
        ("id,x,y\n1,2,3\n2,3\n3,4,5\n", "line 3: 2 cell"),
        ("id,x,y\n1,2,3\n2,3,5,4\n3,4,5\n", "line 3: 4 cell"),
        ("id,x,y\n1,2,3\n2,3,5,\n3,4,5\n", "line 3: 4 cell"),
        ("id,x,y\n1,2,3\n2,3,4\nP3", "line 4: 1 cell"),
        ('"x","y"\n"1",2,3\n"2",3,4\n', "row.names"),
        ('id,y,note\n1,2,"a\n2,3,b\n3,4,c\n', "line 2: a quote"),
        ('id,y,note\n1,2,"\n2,3,b\n3,4,"\n', "line 2: a quote"),
        ('id,y\n1,2\n2,"3', "line 3: a quote"),
        ("id,y\n1,2\nTotal,2\n3,4\n", "line 3: 'Total' looks like a summary"),
        ("<html><table></table></html>", "HTML"),
    ],
)
def test_broken_layouts_are_refused(read, text, message):
    for columns in ((), ("y",)):
        with pytest.raises(InputError, match=message):
            read(text, columns=columns)


def test_the_hint_finds_a_header_under_a_row_of_descriptions(read):
    table = read("Group,Outcome\narm,y\nT,1\nC,2\n", columns=["arm", "y"])
    assert (table.numbers("y").tolist(), table.row_label(1)) == ([1, 2], "line 4")


def test_a_single_column(read):
    assert read("body weight\n70,5\n81,25\n").numbers("body weight").tolist() == [70.5, 81.25]


def test_a_missing_value_in_a_single_column_is_not_dropped_in_silence(read):
    assert "first at line 3" in read('x\n0.5\n""\n0.7\n').notes[0]


def test_column_names(read):
    table = read("id,Age,age,y,y,Body Mass\n007,1,2,3,4,5\n")
    assert (table.column("age"), table.column(" body  mass")) == ("age", "Body Mass")
    assert (table.has("ID"), table.has("z")) == (True, False)
    assert table.frame["id"].tolist() == table.labels("id").tolist() == ["007"]
    for name, message in [("AGE", "2 columns"), ("y", "2 columns"), ("BodyMas", "'Body Mass'")]:
        with pytest.raises(InputError, match=message):
            table.column(name)


@pytest.mark.parametrize("mark", ["", "   ", "NA", "n/a", ".", "NaN", "#N/A", ".A", "._", "NULL"])
def test_missing_values(read, mark):
    table = read(f"id,y\n1,{mark}\n2,1.0\n")
    assert_array_equal(table.numbers("y"), [nan, 1])
    assert table.labels("y").tolist() == [None, "1"]


def test_words_that_can_be_levels_are_not_missing(read):
    assert read("id,x\n1,None\n2,null\n3,-\n").labels("x").tolist() == ["None", "null", "-"]


@pytest.mark.parametrize(
    ("text", "decimal", "expected"),
    [
        ("x,y\n1,1.234\n2,5\n", None, [1.234, 5]),
        ("x;y\n1;1,234\n2;0,5\n", None, [1.234, 0.5]),
        ("x;y\n0,5;1,234\n2;5\n", None, [1.234, 5]),
        ("x;y\n1;1.234\n2;2.345,5\n", None, [1234, 2345.5]),
        ("x;y\n1;1 234,5\n2;−1,5E-1\n", None, [1234.5, -0.15]),
        ("x;y\n1;1,234\n2;5\n", ".", [1234, 5]),
        ("x;y\n1;1,234\n2;5\n", ",", [1.234, 5]),
        ("x,y\n1,TRUE\n2,false\n", None, [1, 0]),
    ],
)
def test_numbers(read, text, decimal, expected):
    assert read(text, decimal=decimal).numbers("y").tolist() == expected


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("<0.5", "a bound"),
        ("12 mg", "not a number"),
        ("5%", "not a number"),
        ("1_000", "not a number"),
        ("TRUE", "not a number"),
        ("-Inf", "infinite"),
        ("1e999", "infinite"),
        ("2024-01-02", "date"),
        ("01.02.2024", "date"),
        ("#DIV/0!", "spreadsheet error"),
        ("1,234", "could mean 1.234 or 1234"),
        ("2,5", "different decimal marks"),
    ],
)
def test_bad_numbers_name_the_column_line_and_value(read, value, message):
    with pytest.raises(InputError, match=f"column 'y', line 4: '{value}'.*{message}"):
        read(f'id,y\n1,1.5\n\n2,"{value}"\n').numbers("y")


@pytest.mark.parametrize(
    "text",
    [
        "x;y\n0,5;1.234\n",
        "x;y\n1;1.234\n",
        "x;y\n1;1,234\n",
        'x,y\n"1,2","1,234"\n',
        "x\ty\n1\t999\n2\t1.485\n3\t870\n",
    ],
)
def test_a_mark_that_could_group_thousands_is_not_guessed(read, text):
    with pytest.raises(InputError, match="--decimal"):
        read(text).numbers("y")


def test_checksum_is_of_the_bytes(read):
    assert read("x,y\r\n1,2").checksum() == hashlib.sha256(b"x,y\r\n1,2").hexdigest()


@pytest.mark.parametrize("limit", ["MAX_ROWS", "MAX_COLUMNS", "MAX_CELLS", "MAX_FILE_BYTES"])
def test_limits(read, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 2)
    with pytest.raises(InputError, match="limit"):
        read("x,y,z\n" + "1,2,3\n" * 3)


def test_a_plain_csv_imports_no_format_library(tmp_path):
    (tmp_path / "a.csv").write_text("x,y\n1,2\n")
    code = (
        "import sys; from fkjax.tables.table import read_table; read_table(sys.argv[1]);"
        "assert not {'openpyxl', 'xlrd', 'pyreadstat'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code, tmp_path / "a.csv"], check=True)
