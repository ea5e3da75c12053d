"""Coding arms and binary biomarkers."""

import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from fkjax.errors import InputError
from fkjax.tables.levels import Levels, code_arms, code_binary
from fkjax.tables.table import read_table


def column(*values):
    return read_table({"x": values})


@pytest.mark.parametrize(
    ("treated", "control", "told"),
    [
        (1, 0, {}),
        ("1.0", " 0", {}),
        (True, False, {}),
        ("TRUE", "FALSE", {"treated": 1}),
        (0, 1, {"control": True}),
        (1, 2, {"treated": "1"}),
        ("01", "02", {"treated": 1}),
        ("Drug ", "None", {"control": "none"}),
        ("a", "A", {"treated": "a"}),
    ],
)
def test_two_arms(treated, control, told):
    codes, _, other = code_arms(column(treated, None, control), "x", **told)
    assert_array_equal(codes, [1, nan, 0])
    assert not other.any()


def test_other_arms_are_flagged():
    codes, levels, other = code_arms(column("A", "B", "C", ""), "x", treated="C", control="a")
    assert_array_equal(codes, [0, nan, 1, nan])
    assert (levels, other.tolist()) == (Levels("A", "C"), [False, True, False, False])


def test_spellings_of_one_arm_are_merged_with_a_note():
    table = column("drug", "Drug", "drug ", "Placebo")
    codes, levels, _ = code_arms(table, "x", treated="DRUG")
    assert (codes.tolist(), levels) == ([1, 1, 1, 0], Levels("Placebo", "drug"))
    assert "'drug' and 'Drug'" in table.notes[0]


@pytest.mark.parametrize(
    ("values", "told", "message"),
    [
        ([1, 2], {}, "treated= / --treated"),
        (["treated", "control"], {}, "Say which is treated"),
        (["T", "F"], {}, "Say which is treated"),
        ([0, 1, 2], {"treated": 1}, "3 arms.*--control"),
        ([1, 1, None], {}, "only one arm"),
        ([None, None], {}, "no values"),
        (["A", "B"], {"treated": "C"}, "no arm 'C'.*'A'.*'B'"),
        (["A", "B"], {"treated": "A", "control": "a"}, "both arms"),
        (["A", "B", "#REF!"], {"treated": "A", "control": "B"}, "spreadsheet error"),
    ],
)
def test_arms_are_never_guessed(values, told, message):
    with pytest.raises(InputError, match=message):
        code_arms(column(*values), "x", **told)


@pytest.mark.parametrize(
    ("zero", "one"),
    [("No", "Yes"), ("False", "True"), ("2", "10"), ("f", "M"), ("-", "+"), ("nein", "ja")],
)
def test_binary_order_does_not_depend_on_the_rows(zero, one):
    for values in ([zero, one], [one, one, zero]):
        codes, levels = code_binary(column(*values), "x")
        assert (codes.tolist(), levels) == ([x == one for x in values], Levels(zero, one))


def test_binary_by_given_levels():
    levels = Levels("Yes", "No")
    codes, returned = code_binary(column("no", "NA"), "x", levels=levels)
    assert_array_equal(codes, [1, nan])
    assert returned == levels
    with pytest.raises(InputError, match=r"row 1 .*'maybe' is neither"):
        code_binary(column("No", "maybe"), "x", levels=levels)


@pytest.mark.parametrize("values", [["a"], ["a", "b", "c"]])
def test_binary_needs_two_values(values):
    with pytest.raises(InputError, match=r"exactly two.*'a'"):
        code_binary(column(*values), "x")
