"""Seeded properties: an export reads back as it was, and damage is never read as other data."""

import csv
import io
from contextlib import suppress

import pytest
from hypothesis import given, settings, strategies as st
from numpy import nan
from numpy.testing import assert_array_equal

from fkjax.errors import InputError
from fkjax.tables.table import read_table

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)
NAMES = ["arm", "y", "site"]
patients = st.lists(
    st.tuples(
        st.sampled_from(["Drug A", "Témoin"]),
        st.just(nan) | st.floats(allow_nan=False, allow_infinity=False),
        st.text("ab ,;|\t\"'é", max_size=6),
    ),
    min_size=1,
    max_size=8,
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("reader") / "data.csv"


@seeded
@given(
    rows=patients,
    separator=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    missing=st.sampled_from(["", " ", "NA", ".", "NaN", "#N/A"]),
    title=st.sampled_from(["", "Interim export\n", "Trial 7, site 2\n\n"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
)
def test_exports_read_back(
    path, rows, separator, decimal, missing, title, newline, quoting, encoding
):
    stream = io.StringIO()
    writer = csv.writer(stream, delimiter=separator, lineterminator=newline, quoting=quoting)
    writer.writerow(NAMES)
    for arm, y, site in rows:
        writer.writerow([arm, missing if y is nan else repr(y).replace(".", decimal), site])
    path.write_bytes((title + stream.getvalue()).encode(encoding))
    arms, ys, sites = zip(*rows, strict=True)
    table = read_table(path, columns=NAMES, decimal=decimal)
    assert table.labels("arm").tolist() == list(arms)
    assert table.labels("site").tolist() == [site.strip() or None for site in sites]
    assert_array_equal(table.numbers("y"), ys)


@seeded
@given(
    st.lists(st.integers(-99_999, 99_999), min_size=1, max_size=5),
    st.integers(1, 4),
    st.sampled_from(".,"),
)
def test_a_detected_decimal_mark_is_never_wrong(path, digits, places, decimal):
    texts = [f"{x / 10**places:.{places}f}" for x in digits]
    path.write_text("id;y\n" + "".join(f"1;{x.replace('.', decimal)}\n" for x in texts))
    try:
        numbers = read_table(path).numbers("y")
    except InputError:
        assert places == 3
    else:
        assert numbers.tolist() == list(map(float, texts))


@seeded
@given(st.data())
def test_one_separator_lost_or_gained_is_refused(path, data):
    lines = ["x,y,z", *(f"{i}1,{i}2,{i}3" for i in range(1, 6))]
    row = data.draw(st.integers(1, 5))
    at = data.draw(st.integers(0, 8))
    lost = lines[row][at : at + 1] == "," and data.draw(st.booleans())
    lines[row] = lines[row][:at] + "," * (not lost) + lines[row][at + lost :]
    path.write_text("\n".join(lines))
    with pytest.raises(InputError, match=f"line {row + 1}:"):
        read_table(path, columns=["y"])


@seeded
@given(st.binary(max_size=40) | st.text('y1.,;"\n\t #Total', max_size=40).map(str.encode))
def test_any_bytes_give_a_table_or_an_input_error(path, data):
    path.write_bytes(data)
    with suppress(InputError):
        table = read_table(path, columns=["y"])
        for name in table.frame.columns:
            assert len(table.labels(name)) == len(table.numbers(name)) == len(table)
