"""Ordinary inputs on which a wrong sentence is easily said, each with another of its kind."""

import gzip
import json
import re
import shlex
import struct
import zlib

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import statsmodels.api as sm
from scipy import stats

import fkjax
from fkjax import InputError
from fkjax.analyses.posterior import fit_of
from fkjax.model.words import TwoLevels, in_words
from fkjax.study.spec import design_of
from fkjax.study.world import World
from fkjax.tables.table import read_table
from tests.examples import (
    BINARY,
    CERTIFIED,
    DATA,
    ROLES,
    Z,
    binomial_error,
    fit,
    simulate,
    slow,
    trial,
)

pytestmark = pytest.mark.filterwarnings("ignore::fkjax.FkjaxWarning")

CASES = DATA / "cases" / "claims"
# As the other tests have them, so that compiled code is shared.
SMALL = {"candidate_knots": 3}
PLAIN = "--treatment arm --method all-comers"


def case(name):
    return pd.read_csv(CASES / f"{name}.csv")


@pytest.fixture
def run(command):
    def run(line):
        words = shlex.split(line)
        return command(*(CASES / x if (CASES / x).is_file() else x for x in words))

    return run


# A formula sees the user's own values


@pytest.mark.parametrize("form", ["codes", "stata"])
def test_a_formula_sees_the_codes_in_the_file(form, tmp_path):
    data = case("codes12")
    if form == "stata":  # whose labels, in the alphabet's order, reverse the codes
        labels = {"sex": {1: "Male", 2: "Female"}}
        pyreadstat.write_dta(data, data := str(tmp_path / "a.dta"), variable_value_labels=labels)
    options = ROLES | SMALL | {"splines": "age", "binaries": "sex"}
    first = fkjax.fit(data, subgroups=["sex == 1"], **options)
    assert first.to_dict()["certified"] == []
    table = first.forest(["sex == 1", "sex == 2", "sex < 2 and age > 0", "2 * sex > 3"])[1:]
    assert table["patients"].tolist() == [179, 121, 179, 121]
    assert table["plain"][:2].tolist() == pytest.approx([-2.64, 4.54], abs=0.005)
    with pytest.raises(InputError, match=r"which level of 'sex' is meant: sex == \d or sex == \d"):
        fkjax.fit(data, subgroups=["sex"], **options)

    second = fkjax.fit(data, subgroups=["sex == 2"], **options)
    second.save(tmp_path)
    named = "Female" if form == "stata" else "2"
    assert f"in patients with sex = {named}, by" in fkjax.load(tmp_path).summary()
    assert fkjax.screen(tmp_path, data)["eligible"].tolist() == (case("codes12").sex == 2).tolist()


def test_words_are_not_compared_with_a_number():
    with pytest.raises(InputError, match="z == 'F' or z == 'M'"):
        fit(trial(), subgroups=["z == 1"])


@pytest.mark.slow
def test_a_look_and_its_sites_file_see_the_codes_too(tmp_path):
    data = trial(lambda x, z: 1.5 - 3 * z, n=100, sd=0.5)
    data["z"] = data["z"].map({"M": 1, "F": 2})
    unstated = CERTIFIED.replace(data=ROLES).vary(
        "bma", subgroups=["z == 1"], spending=[0, 0, 0.05]
    )
    with pytest.raises(InputError, match=r"planned with 'z' as 0 and 1.*levels = "):
        fkjax.interim(unstated, data, method="bma", look=1)
    study = unstated.replace(data=ROLES | {"levels": {"z": [1, 2]}})
    assert World(study).test("bma").menu.shares[1] == pytest.approx(0.6, abs=0.001)
    look = fkjax.interim(study, data, method="bma", look=1, out=tmp_path)
    assert "enrolling only patients with z = 1." in look.summary()
    for screener in (tmp_path, tmp_path / "eligibility.json"):
        assert fkjax.screen(screener, data)["eligible"].tolist() == (data["z"] == 1).tolist()


@pytest.mark.slow
def test_a_built_menu_names_a_level_by_its_own_code():
    data = case("codes12")
    posterior = fkjax.fit(data, **ROLES, **SMALL, splines="age", binaries="sex", certify=True)
    assert data.groupby(["sex", "arm"])["y"].mean()[2].diff()[1] > 0
    assert posterior.to_dict()["claim"] == "sex == 2"


def test_a_label_that_looks_like_a_comparison_stays_as_it_is():
    levels = {"band": TwoLevels(("<65", ">=65"), None, False)}
    assert in_words("band == '>=65' and x >= 1", levels) == "patients with band = >=65 and x ≥ 1"


def test_labels_serve_in_a_study():
    study = fkjax.load_study(CASES / "lab.toml")
    scenarios = study.scenarios | {"men": {"effect": "2 * (sex == 'M')"}}
    world = World(study.replace(scenarios=scenarios))
    assert world.test("m").menu.shares[1] == pytest.approx(0.4, abs=0.001)
    means = [world.known(name).effect.mean() for name in scenarios]
    assert means == pytest.approx([0.2, 1.2], abs=0.002)


def test_patients_on_a_cut_are_inside_it():
    data = case("ties")
    posterior = fit(
        data.assign(z=data.index % 2).rename(columns={"alt": "x"}), splines=["x", "uln"]
    )
    texts = "x >= 1.1 * uln", "x / uln >= 1.1", "x - 1.1 * uln >= 0", "not x < uln + uln / 10"
    assert posterior.forest(texts)["patients"][1:].tolist() == [134] * 4
    assert posterior.forest(["x > 1.1 * uln"])["patients"].iloc[1] == np.sum(
        np.round(100 * data["alt"]) > np.round(110 * data["uln"])
    )


# The direction, the level and the margin


@pytest.mark.slow
def test_an_event_needs_its_direction(run):
    given = f"fit died.csv {PLAIN} --family binary --outcome died"
    for flags in ("", "--certify"):
        status, _, errors = run(f"{given} {flags}")
        assert (status, "--lower-is-better if an event or" in errors) == (2, True)
    assert run(f"{given} --certify --lower-is-better")[1].startswith("No subgroup is certified")
    study = BINARY.replace(outcome={"family": "binary"}, data={"outcome": "died"})
    with pytest.raises(InputError, match="add `lower_is_better = true`"):
        fkjax.interim(study, case("died"), method="all", look=1, treatment="arm")


@pytest.mark.parametrize("verb", [slow("fit"), "interim"])
def test_no_page_says_benefit_of_a_direction_that_was_not_stated(command, tmp_path, verb):
    trial(sd=0.3, n=100).to_csv("a.csv", index=False)
    if verb == "fit":
        flags = "--outcome y --treatment arm --spline x --binary z --candidate-knots 3 --certify"
        text = command("fit", "a.csv", *flags.split(), "--out", "out")[1]
    else:
        study = CERTIFIED.replace(outcome={"sd": 1})
        text = fkjax.interim(study, "a.csv", method="bma", look=1, treated=1, out="out").summary()
        fkjax.protocol(study, method="bma", out="out/protocol.html")
    assert "The treatment raises y in patients with x" in text
    pages = [path.read_text("utf-8") for path in (tmp_path / "out").glob("*.html")]
    assert not re.search(r"(?i)\bbenefit", " ".join([text, *pages]))


def test_the_level_is_one_sided_and_the_mean_test_agrees_with_it(run):
    given, data = f"fit borderline.csv {PLAIN} --outcome y --higher-is-better", case("borderline")
    found = json.loads(run(f"{given} --certify --json")[1])
    welch = stats.ttest_ind(*(data.y[data.arm == k] for k in (1, 0)), alternative="greater")
    assert found["claim"] is None
    assert found["mean_p_value"] == pytest.approx(welch.pvalue, abs=0.002)
    for times, claim in ((0.97, None), (1.03, "everyone")):
        level = found["mean_p_value"] * times
        assert json.loads(run(f"{given} --type1 {level} --json")[1])["claim"] == claim
    text = run(f"{given} --type1 0.05")[1]
    assert "with one-sided 95% confidence" in text
    assert text.index("Test of the mean effect") < text.index("that some outcomes change")


def test_the_defaults_of_a_design():
    plain, threshold = fkjax.Design(looks=[100]), fkjax.Design(looks=[100], efficacy=0.98)
    assert (plain.test, plain.type1, threshold.test) == ("subgroups", 0.025, "posterior")
    assert fkjax.Design(looks=[100, 200], spending=[0.01, 0.05]).type1 == 0.05
    moved = plain.replace(efficacy_margin=-2).replace(efficacy_margin=-3)
    assert (moved.margin, moved.futility_margin) == (-3, -3)
    assert moved.replace(futility_margin=0).replace(efficacy_margin=-1).futility_margin == 0
    study = fkjax.load_study(CASES / "defaults.toml").vary("fk", efficacy=0.99)
    assert [design_of(study, name).test for name in study.methods] == ["posterior", "subgroups"]
    assert {fkjax.load_study(n).design.test for n in ("osa", "osa-vcb", "osa-tuned")} == {
        "posterior"
    }


@pytest.mark.slow
def test_a_study_that_names_no_test_holds_its_level():
    study, trials = fkjax.load_study(CASES / "defaults.toml"), 2000
    limit = 0.025 + Z * binomial_error(0.025, trials)
    assert simulate(study, methods="fk", trials=trials).summary["power"][0] < limit
    wrong = simulate(study.vary("fk", test="posterior"), methods="fk", trials=trials)
    assert wrong.summary["power"][0] > limit


@pytest.mark.slow
def test_a_margin_is_what_everything_is_judged_against():
    study, options = fkjax.load_study(CASES / "ni.toml"), {"method": "m", "draws": 1000}
    assert fkjax.interim(study, case("ni-1"), look=1, **options).decision.action == "continue"
    study = study.vary("m", assumed_benefit=0)
    first = fkjax.interim(study, case("ni-other-1"), look=1, **options)
    z, drift = first.decision.z, 3.3 / (2 * case("ni-other-1")["y"].std() / 200**0.5)
    right = stats.norm.sf(1.9686 * 2**0.5 - z - np.array([0, drift]))
    found = first.decision.conditional_error, first.decision.conditional_power_assumed
    assert found == pytest.approx(right, abs=0.015)
    assert f"at a difference of 0, as the plan assumed; {found[0]:.3f} at the margin" in repr(first)
    second = fkjax.interim(study, case("ni-other-2"), look=2, previous=first, **options)
    assert -2.8 <= second.decision.claim_bound < -2.7
    assert "no worse by more than 2.8, if higher is better: it lowers y by 0.8" in repr(second)
    with pytest.raises(InputError, match="assumed_benefit must be above"):
        study.vary("m", assumed_benefit=-4)


@pytest.mark.slow
def test_a_non_inferiority_trial_has_its_power():
    same, worse = simulate(CASES / "ni.toml", trials=4000).summary.itertuples()
    assert same.power == pytest.approx(0.90, abs=Z * binomial_error(0.9, 4000))
    assert (same.false_claims, worse.false_claims) == (0, worse.power)


# Doubt stops a claim

RNG = np.random.default_rng(0)
CLEAN = case("borderline")
SPOILED = {
    "one code": (CLEAN.assign(y=[999, *CLEAN.y[1:]]), "--missing-code 999"),
    "copies": (pd.concat([CLEAN.assign(row=CLEAN.index)] * 2), "--rows-are-patients"),
    "carried": (CLEAN.assign(DTYPE=np.where(CLEAN.index % 9, "", "LOCF")), "--where DTYPE="),
    "schools": (CLEAN.assign(school=CLEAN.index % 10 + 10 * CLEAN.arm), "same 'school'"),
    "teams": (CLEAN.assign(team=CLEAN.index % 10 + 10 * CLEAN.arm), "same 'team'"),
    "flagged": (CLEAN.assign(y=abs(CLEAN.y), is_censored=CLEAN.index % 2), "--censored"),
    "window": (CLEAN.assign(arm=1 * CLEAN.marker.between(45, 55)), "can predict the arm"),
    "risks": (
        CLEAN.assign(y=RNG.integers(2, size=400), follow_up=RNG.gamma(9, 2 - CLEAN.arm)),
        "--family survival",
    ),
}


@pytest.mark.parametrize(
    ("flags", "remedy"),
    [
        ("minus99.csv --outcome y", "--missing-code -99"),
        ("swapped.csv --family survival --outcome AVAL --event CNSR", "--censored"),
        ("swapped.csv --outcome AVAL", "--family survival --censored CNSR"),
        ("clusters.csv --outcome y --stratum site", "groups were randomised, and not the patients"),
        ("clusters.csv --outcome y", "groups were randomised, and not the patients"),
        ("confounded.csv --outcome score --treated drug", "'marker' can predict the arm"),
        ("exposure.csv --outcome attacks --lower-is-better", "'years' like a follow-up time"),
        *((f"'{name}' --outcome y", remedy) for name, (_, remedy) in SPOILED.items()),
    ],
)
def test_a_doubt_stops_a_claim(run, flags, remedy):
    if (name := shlex.split(flags)[0]) in SPOILED:
        SPOILED[name][0].to_csv(name, index=False)
    status, output, errors = run(f"fit {flags} --treatment arm --spline marker --certify")
    assert (status, output) == (2, "")
    assert re.search(f"error: .*{remedy}.*--despite-doubts", errors)


@pytest.mark.parametrize(
    "flags",
    [
        "minus99.csv --outcome y --missing-code -99",
        slow("swapped.csv --family survival --outcome AVAL --censored CNSR"),
    ],
)
def test_once_it_is_settled_there_is_no_claim(run, flags):
    found = json.loads(run(f"fit {flags} {PLAIN} --certify --json")[1])
    assert (found["doubts"], found["certified"]) == ([], [])


@pytest.mark.parametrize(("length", "doubts"), [("TRTDUR", 0), ("Follow-up (days)", 1)])
def test_a_score_is_in_doubt_only_beside_a_time_that_it_may_grow_with(length, doubts):
    rng, arm = np.random.default_rng(0), CLEAN["arm"]
    data = CLEAN.assign(
        y=rng.binomial(10, 0.4 - 0.1 * arm), **{length: rng.gamma(2, 40 - 15 * arm)}
    )
    assert len(fkjax.fit(data, **ROLES, method="all-comers").to_dict()["doubts"]) == doubts


def test_a_doubt_is_described_and_can_be_overruled_on_the_record(tmp_path):
    data, reason = case("minus99"), "The scale does go down to -99."
    described = fkjax.fit(data, **ROLES, method="all-comers")
    described.save(tmp_path / "plain.nc")
    with pytest.raises(InputError, match="in doubt"):
        fkjax.load(tmp_path / "plain.nc").decide(fkjax.Design(looks=[400]))
    claimed = fkjax.fit(data, **ROLES, method="all-comers", certify=True, despite_doubts=reason)
    claimed.save(tmp_path)
    found = fkjax.load(tmp_path).to_dict()
    assert (found["claim"], found["despite_doubts"]) == ("everyone", reason)
    assert reason in claimed.summary().split("\n\n")[2]

    study, options = CERTIFIED.vary("all", looks=[400]), {"method": "all", "look": 1, "treated": 1}
    with pytest.raises(InputError, match="in doubt"):
        fkjax.interim(study, data, out=tmp_path / "look", **options)
    assert not (tmp_path / "look").exists()
    fkjax.interim(study, data, out=tmp_path / "look", despite_doubts=reason, **options)
    (entry,) = json.loads((tmp_path / "look" / "decision.json").read_bytes())["history"]
    assert re.search(f"is -99.*{reason}", entry["departures"]["doubts"])
    assert reason not in (tmp_path / "look" / "open-report.html").read_text("utf-8")


def test_a_biomarker_in_another_unit_stops_a_look():
    data = trial(n=100)
    with pytest.raises(InputError, match=r"in doubt.*Check its unit"):
        fkjax.interim(CERTIFIED, data.assign(x=100 * data["x"]), method="bma", look=1, treated=1)


# Strata, arms and visits


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "binary"])
def test_strata_are_adjusted_for(family):
    data = case("ratio")
    if family == "binary":
        data["y"] = 1 * (data["y"] > data["y"].median())
    options = {"family": family, "lower_is_better": False, "certify": True}
    posterior = fkjax.fit(data, **ROLES, splines="crp", strata="cohort", **options)
    design = sm.add_constant(data.assign(cohort=1 * (data.cohort == "late"))[["arm", "cohort"]])
    right = (sm.OLS if family == "gaussian" else sm.Logit)(data["y"], design).fit()
    mean, error = right.params["arm"], right.bse["arm"]
    assert posterior.average_effect()["mean"] == pytest.approx(mean, abs=error / 4)
    assert posterior.average_effect()["sd"] == pytest.approx(error, rel=0.1)
    plain = posterior.forest().loc["everyone", ["plain", "plain_upper"]]
    assert plain.tolist() == pytest.approx([mean, mean + 1.96 * error], abs=error / 10)
    assert posterior.to_dict()["certified"] == []


def test_strata_are_crossed_where_their_cells_have_other_allocations():
    rng = np.random.default_rng(0)
    a, b = rng.integers(2, size=(2, 800))
    arm = 1 * (rng.random(800) < np.where(a == b, 0.75, 0.25))
    data = pd.DataFrame({"a": a, "b": b, "arm": arm, "y": rng.normal(2.0 * (a == b))})
    right = sm.OLS(data["y"], np.column_stack([arm, np.eye(4)[2 * a + b]])).fit()
    posterior = fkjax.fit(data, **ROLES, method="all-comers", strata=["a", "b"])
    found = posterior.average_effect()["mean"]
    assert found == pytest.approx(right.params.iloc[0], abs=right.bse.iloc[0] / 4)


@pytest.mark.slow
def test_the_mean_test_holds_its_level_in_strata_with_other_allocations():
    from fkjax.posterior.mean_effect import mean_p_value

    fitted, rng = fit_of(fkjax.fit(CLEAN, **ROLES, method="all-comers")), np.random.default_rng(0)
    stratum, found = np.arange(400) % 2, []
    for _ in range(1000):
        arm = 1.0 * (rng.random(400) < np.where(stratum, 0.75, 0.5))
        own = fitted.data.patients._replace(arm=arm, outcome=rng.normal(stratum))
        found.append(
            [mean_p_value(fitted.analyst, own._replace(stratum=x)) for x in (stratum, None)]
        )
    within, across = np.mean(np.array(found) < 0.025, axis=0)
    assert within < 0.025 + Z * binomial_error(0.025, 1000) < across


def test_arms_are_pooled_and_any_other_flag_is_given_once(run):
    given, data = f"fit doses.csv {PLAIN} --outcome y", case("doses")
    difference = data.y[data.arm != "Placebo"].mean() - data.y[data.arm == "Placebo"].mean()
    for sign, flags in (
        (1, "--treated Low --treated high --control Placebo"),
        (-1, "--control Low --control High --treated Placebo"),
    ):
        _, output, errors = run(f"{given} {flags} --json")
        assert "arm = Low or High, pooled" in errors
        assert json.loads(output)["n"] == 300
        assert json.loads(output)["average_effect"]["mean"] == pytest.approx(
            sign * difference, abs=0.04
        )
    assert "both arms" in run(f"{given} --treated Low --treated High --control Low")[2]
    for flags in ("--outcome age", "--seed 1 --seed 2", "--lower-is-better --higher-is-better"):
        assert "is given 2 times" in run(f"{given} {flags}")[2]
    assert "--trials is given 2 times" in run("simulate osa --trials 1 --trials 2 --out x")[2]


@pytest.mark.parametrize(
    "form", ["named", "unnamed", "restarting", "slips", "parameters", "joined"]
)
def test_a_patient_with_no_row_at_the_visit_has_a_missing_outcome(form):
    data, options = case("dropout"), {"where": {"AVISIT": "Week 12"}, "id": "USUBJID"}
    if form == "unnamed":
        del options["id"]
    elif form == "restarting":  # in each arm
        data["USUBJID"] = data.groupby("TRT01P")["USUBJID"].rank(method="dense")
        del options["id"]
    elif form == "slips":  # in rows that are not chosen
        data.loc[0, "BASE"], data.loc[3, "TRT01P"] = 99, data["TRT01P"][3].upper()
        del options["id"]
    elif form == "parameters":  # and ten patients who are not to be analysed
        other = data.assign(PARAMCD="OTHER", BASE=data["BASE"] + 100)
        excluded = data.query("AVISIT == 'Baseline'")[:10].assign(USUBJID=list("abcdefghij"))
        data = pd.concat([other, data.assign(PARAMCD="SCORE"), excluded.assign(ITTFL="N")])
        data = data.fillna({"ITTFL": "Y", "PARAMCD": "SCORE"})
        options["where"] |= {"PARAMCD": "SCORE", "ITTFL": "Y"}
    elif form == "joined":
        options["join"] = [data.drop(columns=["TRT01P", "AGE"])]
        data = data[["USUBJID", "TRT01P", "AGE"]].drop_duplicates()
    roles = {"outcome": "CHG", "treatment": "TRT01P", "treated": "Drug"}
    posterior = fkjax.fit(data, **roles, **SMALL, splines="BASE", method="all-comers", **options)
    assert posterior.flow().loc["of whom the outcome is missing"].tolist() == [53, 0, 0, 53]
    baseline = case("dropout").groupby("USUBJID")["BASE"].first()
    assert sorted(fit_of(posterior).data.enrolled[:, 0]) == sorted(baseline)
    assert posterior.to_dict()["earlier"] == ["CHG at Week 4"]


@pytest.mark.parametrize("order", [1, -1])
def test_so_has_one_whom_the_file_of_outcomes_lacks(order):
    data, where = case("dropout"), {"AVISIT": "Week 12"}
    baseline = data[["USUBJID", "TRT01P", "AGE"]].drop_duplicates()
    first, second = [baseline, data.query("AVISIT == 'Week 12'").drop(columns="TRT01P")][::order]
    roles = {"outcome": "CHG", "treatment": "TRT01P", "treated": "Drug", "id": "USUBJID"}
    posterior = fkjax.fit(first, **roles, join=[second], where=where, method="all-comers")
    assert posterior.to_dict()["missing"] == {"treated": 53, "control": 0}


@pytest.mark.parametrize("family", ["binary", "gaussian"])
def test_too_many_patients_are_refused(run, family):
    flags = f"--family {family} --outcome y --treatment arm --count n --higher-is-better"
    assert "4,800,000 patients, and the limit" in run(f"fit millions.csv {flags}")[2]


# Formats


@pytest.mark.parametrize("pack", [bytes, zlib.compress, gzip.compress])
def test_dataset_json_may_be_packed_and_mark_its_thousands(tmp_path, pack):
    columns = [{"name": "x", "dataType": "decimal"}]
    lines = [{"datasetJSONVersion": "1.1.0", "columns": columns}, ["1,234"], ["12,000"], ["7"]]
    (tmp_path / "a.dsjc").write_bytes(pack("\n".join(map(json.dumps, lines)).encode()))
    assert read_table(tmp_path / "a.dsjc").numbers("x").tolist() == [1234, 12000, 7]


@pytest.mark.parametrize("order", "<>")
def test_r_data_may_be_in_the_machines_own_binary(tmp_path, order):
    """As `serialize(data.frame(x = c(1.5, 2.5)), xdr = FALSE)` writes it, and with `TRUE`."""

    def numbers(*values):
        return struct.pack(f"{order}{len(values)}i", *values)

    def text(word):
        return numbers(0x40009, len(word)) + word

    def attribute(name, value):
        return numbers(0x402, 1) + text(name) + value

    frame = numbers(2, 0x40300, 0x20300, 0x313, 1, 14, 2) + struct.pack(f"{order}2d", 1.5, 2.5)
    frame += attribute(b"names", numbers(16, 1) + text(b"x"))
    frame += attribute(b"class", numbers(16, 1) + text(b"data.frame"))
    frame += attribute(b"row.names", numbers(13, 2, -(2**31), -2)) + numbers(254)
    (tmp_path / "a.rds").write_bytes((b"B\n" if order == "<" else b"X\n") + frame)
    assert read_table(tmp_path / "a.rds").numbers("x").tolist() == [1.5, 2.5]
