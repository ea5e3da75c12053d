"""Real trials' files, which are kept beside the repository, against published figures."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fkjax
from fkjax.data.reader import Request, checked_data
from fkjax.errors import InputError
from fkjax.families.family import family_named
from fkjax.notes import is_grave
from fkjax.tables.levels import Levels, code_arms, code_binary
from fkjax.tables.options import EventColumns
from fkjax.tables.table import read_table
from tests.examples import TRIALS

pytestmark = pytest.mark.skipif(not TRIALS.is_dir(), reason="the real trials are not here")


@pytest.mark.parametrize(
    ("file", "outcome", "arm", "told", "difference", "digits"),
    [
        ("actg175.csv", "cd420", "treat", {}, 46.81, 2),
        ("opt.csv", "V5.PD.avg", "Group", {"treated": "T"}, -0.382, 3),
        ("nsw.csv", "re78", "treat", {}, 1794, 0),
        ("star.csv", "mathk", "stark", {"treated": "small", "control": "regular"}, 7.73, 2),
    ],
)
def test_csv_files(file, outcome, arm, told, difference, digits):
    table = read_table(TRIALS / file)
    y, (arms, _, _) = table.numbers(outcome), code_arms(table, arm, **told)
    assert round(np.nanmean(y[arms == 1]) - np.nanmean(y[arms == 0]), digits) == difference
    assert not table.notes
    for name, column in pd.read_csv(TRIALS / file).select_dtypes("number").items():
        assert_allclose(table.numbers(name), column, rtol=1e-14)


def test_padded_text():
    codes, levels = code_binary(read_table(TRIALS / "opt.csv"), "Use.Tob")
    expected = pd.read_csv(TRIALS / "opt.csv")["Use.Tob"].map({"No ": 0, "Yes": 1})
    assert_array_equal(codes, expected)
    assert levels == Levels("No", "Yes")


def test_sas_zeros():
    table = read_table(TRIALS / "adsl.xpt")
    doses, counts = np.unique(table.numbers("TRT01PN"), return_counts=True)
    assert (doses.tolist(), counts.tolist()) == ([0, 54, 81], [86, 84, 84])
    assert_allclose(
        table.numbers("BMIBL"), pd.read_sas(TRIALS / "adsl.xpt", encoding="ascii")["BMIBL"]
    )


def test_stata_labels():
    codes, levels, _ = code_arms(read_table(TRIALS / "indo_rct_pep.dta"), "group", treated=2)
    assert levels == Levels("placebo", "indomethacin")
    assert_array_equal(codes, pd.read_stata(TRIALS / "indo_rct_pep.dta")["group"] == levels.one)


def test_workbook():
    with pytest.raises(InputError, match="--sheet"):
        read_table(TRIALS / "tb_trial.xlsx", columns=["arm"])
    table = read_table(TRIALS / "tb_trial.xlsx", sheet=2)
    codes, _, _ = code_arms(table, "arm", treated="Streptomycin")
    assert (len(table), codes.sum()) == (107, 55)


@pytest.mark.filterwarnings("ignore::fkjax.FkjaxWarning")
@pytest.mark.parametrize(
    ("file", "roles", "family", "splines", "factors"),
    [
        ("actg175.csv", "cd420 treat", "gaussian", "cd40 age wtkg karnof", ""),
        ("opt.csv", "V5.PD.avg Group T C", "gaussian", "BL.PD.avg BL..BOP Age BMI", "Clinic"),
        ("nsw.csv", "re78 treat", "gaussian", "age educ re74 re75", ""),
        ("star.csv", "mathk stark small regular", "gaussian", "birth experiencek", "schoolk"),
        ("adsl.xpt", "BMIBL TRT01PN 81 0", "gaussian", "AGE MMSETOT", "SITEID"),
        ("adsl.xpt", "MMSETOT TRT01PN 81 0", "gaussian", "AGE", "SITEGR1"),
        ("indo.csv", "pancreatitis arm", "binary", "age risk", "site"),
        ("ist.csv", "time arm", "survival", "age sbp delay", "conscious"),
        ("colon.csv", "time arm", "survival", "age nodes", "extent"),
        ("prostate.csv", "time arm", "survival", "age weight", ""),
    ],
)
def test_clean_columns_raise_no_alarm(file, roles, family, splines, factors):
    model = fkjax.Model(splines=splines.split(), factors=factors.split())
    events = EventColumns("event" if family == "survival" else None)
    named = dict(zip(("outcome", "treatment", "treated", "control"), roles.split(), strict=False))
    request = Request(**named, family=family_named(family), **events._asdict())
    notes = checked_data(read_table(TRIALS / file), model, request).notes
    known = "Such values are used as they are", "not proportional"  # and true of these trials
    assert [n.text for n in notes if is_grave(n) and not any(x in n.text for x in known)] == []
