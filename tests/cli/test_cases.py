"""Ordinary exports, each of which stands for a kind of misreading."""

import io
import json
import re

import pandas as pd
import pytest

import fkjax
from tests.examples import DATA

CASES = DATA / "cases"
T = ["--outcome", "score", "--treatment", "arm", "--treated", "drug", "--lower-is-better"]
DESPITE = ["--despite-doubts", "They were checked."]
MARKER = ["--spline", "marker"]


@pytest.fixture
def fit(command):
    return lambda file, *flags: command("fit", CASES / file, *T, *flags)


@pytest.fixture
def look(command):
    plan = ["--method", "fk", "--look", 1, "--out", "look", "--overwrite"]
    return lambda file, *flags: command(
        "interim", CASES / "study.toml", CASES / file, *plan, *flags
    )


def figures(run, *names):
    status, output, errors = run
    assert status == 0, errors
    return [json.loads(output)[name] for name in names]


DECISION = ("action", "prob_efficacy", "delta", "n")


@pytest.mark.slow
def test_visits_are_not_patients(look):
    status, _, errors = look("visits.csv")
    assert status == 2
    assert re.search("'id' is 'P000'.*told apart by 'visit'.*--where visit=4", errors)
    right = figures(look("visits_last.csv", "--json"), *DECISION)
    chosen = look("visits.csv", "--where", "visit=4", "--json")
    assert figures(chosen, *DECISION) == right
    assert right[::3] == ["continue", 50]
    assert "Kept 50 of the 200 rows" in figures(chosen, "rows")[0][0]
    assert "disagree in 'score'" in look("visits.csv", "--id", "id")[2]
    assert figures(look("visits.csv", "--rows-are-patients", *DESPITE, "--json"), "n") == [200]


@pytest.mark.slow
def test_a_code_for_dropouts_is_named_above_the_decision(look, tmp_path):
    _, output, errors = look("code99.csv", *DESPITE)
    assert "--missing-code -99" in errors
    assert output.index("'score' is -99") < output.index("Look 1 of 2")
    page = (tmp_path / "look" / "report.html").read_text(encoding="utf-8")
    assert page.index("is -99") < page.index("Look 1 of 2")
    saved = fkjax.load(tmp_path / "look").summary()
    assert saved.index("Warning: 'score' is -99") < saved.index("Look 1 of 2")
    right = figures(look("code99_blank.csv", "--due", "all", "--json"), *DECISION)
    coded = look("code99.csv", "--missing-code", "-99", "--due", "all", "--json")
    assert figures(coded, *DECISION) == right
    assert right[0] == "futility"


def test_a_code_in_a_biomarker_is_named_and_carries_over_to_screening(fit, command):
    assert "--missing-code 999" in fit("marker999.csv", *MARKER)[2]
    assert (
        "far from"
        not in fit("marker999.csv", *MARKER, "--missing-code", "marker=999", "--out", "f")[2]
    )
    table = pd.read_csv(io.StringIO(command("screen", "f", CASES / "candidates.csv")[1]))
    assert table["prob_benefit"].isna().tolist() == [False, True, False]


def test_censored_times_are_not_gaussian(command):
    given = "fit", CASES / "tte.csv", "--outcome", "AVAL", *T[2:6], *MARKER
    assert "--family survival --censored CNSR" in command(*given)[2]


@pytest.mark.slow
def test_censored_times_show_no_false_effect(command):
    given = "fit", CASES / "tte.csv", "--outcome", "AVAL", *T[2:6], *MARKER, "--json"
    (effect,) = figures(
        command(*given, "--family", "survival", "--censored", "CNSR"), "average_effect"
    )
    assert effect["lower"] < 0 < effect["upper"]


def test_words_and_screening_agree_beyond_the_data(fit, command):
    words = re.search(
        r"marker ≥ ([\d.]+) \(observed: marker [\d.]+ to 71.8\)",
        fit("rising.csv", *MARKER, "--out", "f")[1],
    )
    table = pd.read_csv(io.StringIO(command("screen", "f", CASES / "candidates.csv")[1]))
    assert table["eligible"].equals(table["marker"] >= float(words[1]))
    assert table["outside_range"].all()


def test_a_lopsided_allocation_is_remarked(look):
    assert (
        "180 treated and 20 control patients, which an allocation of 1:1" in look("lopsided.csv")[2]
    )


@pytest.mark.parametrize(
    ("file", "flags", "message"),
    [
        ("sites.csv", ["--binary", "site"], "--factor site.*--prognostic-only site"),
        ("flag.csv", ["--binary", "DIABFL"], "--blank-as DIABFL=N"),
        ("redcap.csv", MARKER, "40 patients each span several rows.*--id id"),
        ("rising.csv", [*MARKER, "--where", "arm=drugs"], "Did you mean 'drug'"),
        ("rising.csv", [*MARKER, "--where", "arm!=drug"], "COLUMN=VALUE"),
        ("rising.csv", [*MARKER, "--missing-code", "scor=9"], "Did you mean 'score'"),
        ("rising.csv", [*MARKER, "--join", CASES / "flag.csv"], "needs the column that names"),
    ],
)
def test_a_refusal_names_the_remedy(fit, file, flags, message):
    status, _, errors = fit(file, *flags)
    assert status == 2
    assert re.search(message, errors)


@pytest.mark.parametrize(
    ("file", "flags", "n"),
    [
        ("sites.csv", ["--binary", "HLA-B*27"], 200),
        ("flag.csv", ["--binary", "DIABFL", "--blank-as", "DIABFL=N"], 120),
        ("screenfail.csv", ["--control", "placebo", "--binary", "sex"], 120),
        ("screenfail.csv", ["--control", "placebo", *MARKER], 120),
        ("redcap.csv", [*MARKER, "--id", "id"], 40),
    ],
)
def test_every_patient_is_fitted(fit, file, flags, n):
    assert figures(fit(file, *flags, "--json"), "n") == [n]


@pytest.mark.slow
def test_patients_who_lack_an_adjustment_are_counted_or_kept(fit):
    flags = *MARKER, "--spline", "bmi", "--prognostic-only", "bmi", "--json"
    lacking = pd.read_csv(CASES / "adjust.csv").query("bmi.isna()")["arm"].value_counts()
    counts = {"treated": lacking["drug"], "control": lacking["placebo"], "other": 0, "total": 67}
    plain = fit("adjust.csv", *flags)
    assert figures(plain, "flow")[0]["left out: no bmi"] == counts
    assert "--impute-covariates" in plain[2]
    n, flow = figures(fit("adjust.csv", *flags, "--impute-covariates"), "n", "flow")
    assert (n, flow["of whom bmi was imputed"]) == (200, counts)


@pytest.mark.parametrize(
    "given",
    [["hidden_sheet.xlsx"], ["hidden_sheet.xlsx", "--sheet", 1], ["bad_date.xpt"], ["trial.rds"]],
)
def test_other_formats_give_the_same_result(fit, given):
    (right,), (found,) = (
        figures(fit(*each, *MARKER, "--json"), "average_effect") for each in (["rising.csv"], given)
    )
    assert found == pytest.approx(right)


def test_the_zero_of_pandas_read_sas_is_zero():
    data = pd.read_sas(CASES / "zero.xpt")
    arm, marker, score = (
        next(n for n in data if n.lower().startswith(x)) for x in ("arm", "mark", "score")
    )
    posterior = fkjax.fit(data, outcome=score, treatment=arm, splines=marker, treated=1, control=0)
    assert posterior.flow().loc["analysed", "control"] == (data[arm] < 0.5).sum() > 0
