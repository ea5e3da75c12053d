"""Data that would mislead get a clear message, and a sound answer where there is one."""

import re

import numpy as np
import pandas as pd
import pytest

import fkjax
from fkjax import FkjaxWarning, InputError
from fkjax.data.reader import Request, checked_data
from fkjax.tables.table import read_table
from tests.examples import MODEL, fit


def check(data, model=MODEL, **arms):
    return checked_data(
        read_table(data), fkjax.Model(**model), Request(outcome="y", treatment="arm", **arms)
    )


def first(data, column, value):
    return data.assign(**{column: [value, *data[column][1:]]})


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: d.rename(columns={"x": "xx"}), "unknown column 'x'. Did you mean 'xx'"),
        (lambda d: d.assign(arm=1), "only one arm"),
        (lambda d: first(d.assign(arm=1), "arm", 0), "has 1 complete row"),
        (lambda d: first(d, "arm", 2), "has 3 arms"),
        (lambda d: d.assign(x=3.0), "'x' is constant"),
        (lambda d: d.assign(y=0.0), "'y' is constant"),
        (lambda d: first(d, "x", np.inf), "column 'x', the row with index 0"),
        (lambda d: first(d, "x", "<0.5"), "'<0.5'"),
        (lambda d: first(d, "y", 1e300), "too extreme"),
        (lambda d: d.assign(y=np.nan), "no complete row"),
    ],
)
def test_refusals(data, spoil, message):
    with pytest.raises(InputError, match=message):
        check(spoil(data))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda d: d.assign(arm=(d.index < 4).astype(int)), "only 4 patients"),
        (lambda d: d.assign(y=d["y"] > 1), "two values, but the model is Gaussian"),
        (lambda d: d.assign(x=d["x"].round()), "Give it as binary"),
        (lambda d: d.assign(z=d["arm"]), "'z' and 'arm' are nearly identical"),
        (lambda d: first(d, "y", -999), "'y' is -999 at the row with index 0"),
        (lambda d: first(d, "x", 9999), "'x' is 9999 at the row with index 0"),
        (
            lambda d: d.assign(y=d["y"].mask(d.index < 60, -999)),
            "-999 in 60 rows.*--missing-code -999",
        ),
        (lambda d: first(d.assign(x=d["x"] * (d["x"] > 0.97)), "x", 9999), "'x' is 9999"),
        (lambda d: d[:10], "12 coefficients for 10 patients"),
    ],
)
def test_cautions(data, spoil, message):
    with pytest.warns(FkjaxWarning) as caught:
        notes = [note.text for note in check(spoil(data)).notes]
    assert any(re.search(message, note) for note in notes)
    assert [str(each.message) for each in caught] == notes


def test_clean_data_raise_no_caution(data):
    assert check(data).notes == ()
    assert check(data.assign(x=data["x"] * (data["x"] > 0.97))).notes == ()
    assert check(data.assign(y=data["y"] + 12 * data["arm"])).notes == ()


def test_a_third_arm_is_left_out_by_name(data):
    with pytest.warns(FkjaxWarning, match=r"1 row in other arms \('2'\) left out"):
        assert len(check(first(data, "arm", 2), treated=1, control=0).x) == 299


def test_models_that_do_not_suit_the_data(data):
    with pytest.warns(FkjaxWarning, match="'x' and 'w' are nearly identical"):
        check(data.assign(w=2 * data["x"]), {"splines": ["x", "w"]})
    with pytest.warns(FkjaxWarning, match="far too tight"):
        check(data.assign(y=data["y"] + 370), MODEL | {"coef_variance": 20})
    with pytest.raises(InputError, match="does not split 'x'"):
        check(data, {"cutoffs": {"x": 60}})
    with pytest.raises(InputError, match="'y' is used twice"):
        check(data, {"splines": ["Y"]})
    with pytest.raises(InputError, match="limit is 2,000"):
        fkjax.Model(splines=[f"x{i}" for i in range(200)])


@pytest.mark.slow
def test_a_biomarker_that_is_mostly_zero_just_works(data):
    posterior = fit(data.assign(x=np.where(data["x"] > 0.5, data["x"], 0)))
    assert "Tied values leave x" in posterior.summary()
    effects = posterior.effect({"x": [0, 0.8], "z": ["F", "F"]})
    assert (abs(effects["mean"] - [-0.5, 1.5]) < 4 * effects["sd"]).all()


def test_duplicated_rows_are_noticed_unless_chance_explains_them(data):
    with pytest.warns(FkjaxWarning, match="3 rows repeated in every column"):
        check(pd.concat([data, data[:3]], ignore_index=True))
    assert not check(data.round({"x": 1, "y": 0})).notes


def test_columns_may_be_numbered(data):
    table = read_table(data.rename(columns={"y": 7}))
    assert np.array_equal(
        checked_data(table, fkjax.Model(), Request(outcome="7", treatment="arm")).outcome, data["y"]
    )
