"""What a reviewer asks of a finished trial: heterogeneity, the forest, the prior and the report."""

import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import fkjax
from fkjax import InputError
from fkjax.contrasts import life_table
from fkjax.families.family import BINARY, GAUSSIAN, SURVIVAL
from fkjax.model.patients import Patients, Times
from tests import examples
from tests.examples import TRIALS, Z, binomial_error
from tests.posterior import constant, crowd

pytestmark = pytest.mark.filterwarnings("ignore::fkjax.FkjaxWarning")

COUNT = 1200
LIMIT = 0.05 + Z * binomial_error(0.05, COUNT)


@pytest.mark.slow
@pytest.mark.parametrize("name", constant.NULLS)
def test_the_level_holds_under_a_large_constant_effect(name):
    assert 0.02 < constant.level(name, COUNT) < LIMIT


@pytest.mark.slow
def test_without_centring_the_arm_a_strong_baseline_breaks_it(monkeypatch):
    monkeypatch.setattr("fkjax.posterior.interactions._centred", lambda arm, *_: 1.0 * (arm > 0))
    assert constant.level("a strong baseline", 300) > 0.05 + Z * binomial_error(0.05, 300)


@pytest.mark.slow
@pytest.mark.parametrize("size", [4, 30])
def test_strata_with_their_own_allocation_and_baseline_do_not_pass_for_heterogeneity(size):
    def trials(rng, stratified):
        for _ in range(COUNT // 2 if stratified else 40):
            site, x = np.arange(300) // size, rng.random(300)
            z, high = (rng.integers(2, size=300)[site] for _ in range(2))
            arm = (rng.random(300) < 0.5 + 0.25 * z * (2 * high - 1)) * 1.0
            data = constant.data_of(
                np.column_stack([x, z]), arm, 4 * high + arm + rng.normal(size=300)
            )
            yield replace(data, strata=site if stratified else None)

    right, wrong = (
        np.mean(constant.p_values(trials(np.random.default_rng(0), s))[:, 0] <= 0.05)
        for s in (True, False)
    )
    assert right < 0.05 + Z * binomial_error(0.05, COUNT // 2) < wrong


def test_it_finds_a_window_that_a_linear_interaction_misses_and_names_the_variable():
    rng, trials, linear = np.random.default_rng(0), [], []
    for _ in range(100):
        x, z, arm = rng.random(300), rng.integers(2, size=300), rng.integers(2, size=300) * 1.0
        y = x + arm * (1 + 1.2 * (abs(x - 0.5) < 0.2)) + rng.normal(size=300)
        trials.append(constant.data_of(np.column_stack([x, z]), arm, y))
        linear.append(sm.OLS(y, np.column_stack([x**0, x, arm, x * arm])).fit().pvalues[-1])
    overall, of_x, of_z = (constant.p_values(trials) <= 0.05).mean(axis=0)
    assert overall >= of_x > 0.8
    assert max(of_z, np.mean(np.array(linear) <= 0.05)) < 0.05 + Z * binomial_error(0.05, 100)


@pytest.mark.slow
def test_among_many_biomarkers_it_holds_its_level_and_has_the_power_of_linear_tests():
    def rejected(family, shape, count, level):
        rng = np.random.default_rng(0)
        trials = (crowd.trial(family, shape, rng) for _ in range(count))
        return np.mean(constant.p_values(trials, crowd.MODEL, 199)[:, 0] <= level)

    linear = 0.5  # the power of Bonferroni's tests, from `benchmarks.heterogeneity`
    assert rejected("gaussian", "line", 150, 0.05) > linear - Z * binomial_error(linear, 150)
    assert rejected("binary", "none", 200, 0.2) < 0.2 + Z * binomial_error(0.2, 200)


@pytest.mark.slow
def test_a_noisier_arm_cannot_make_a_variable_look_both_prognostic_and_predictive(monkeypatch):
    def rejected(count):
        rng = np.random.default_rng(0)
        trials = (crowd.trial("gaussian", "none", rng, "unequal") for _ in range(count))
        return np.mean(constant.p_values(trials, crowd.MODEL, 199)[:, 0] <= 0.05)

    limit = 0.05 + Z * binomial_error(0.05, 800)
    assert rejected(800) < limit
    monkeypatch.setattr("fkjax.posterior.interactions._precision", lambda arm, *_: arm**0)
    assert rejected(800) > limit


def test_for_one_binary_variable_it_is_the_robust_test_of_an_interaction():
    data = examples.trial(lambda x, z: 1 + 0.25 * z, n=1500)
    x, arm, y = (
        (data["z"] == "F").to_numpy(float),
        data["arm"].to_numpy(float),
        data["y"].to_numpy(),
    )
    right = sm.OLS(y, np.column_stack([x**0, x, arm, x * arm])).fit(cov_type="HC2").pvalues[-1]
    found = constant.p_values([constant.data_of(x[:, None], arm, y)], {"binaries": ["z"]}, 9999)[0]
    assert 0.001 < right < 0.5
    assert stats.norm.isf(found / 2) == pytest.approx(stats.norm.isf(right / 2), rel=0.1)


def test_the_summary_says_whether_the_effect_varies_before_it_says_where(posterior, data):
    assert posterior.heterogeneity_p_value == posterior.heterogeneity()["x"] < 0.001
    assert posterior.to_dict()["heterogeneity"] == posterior.heterogeneity().to_dict()
    assert "The effect varies between patients" in posterior.summary()
    flat = examples.trial(lambda x, z: 0.5)
    fits = [examples.fit(each) for each in (flat, flat[::-1])]
    assert re.search(
        r"(?s)no clear evidence that the effect varies.*Effective subspace", fits[0].summary()
    )
    assert fits[0].heterogeneity_p_value == pytest.approx(fits[1].heterogeneity_p_value, abs=1e-3)


def test_the_model_in_a_subgroup_is_the_mean_of_its_patients_effects(posterior, data):
    draws, high, women = posterior.draws(), data["x"] > 0.6, data["z"] == "F"
    gap = draws[..., high].mean(axis=-1) - draws[..., women].mean(axis=-1)
    found = posterior.average_effect(subgroup="x > 0.6", versus="z == 'F'")
    right = gap.mean(), np.quantile(gap, 0.975), np.mean(gap > 0)
    assert found[["mean", "upper", "prob_benefit"]].tolist() == pytest.approx(right)
    table = posterior.forest(["x > 0.6", "z == 'F'", "z"])
    assert table.index.tolist() == ["everyone", "x > 0.6", "z = F", "z = M"]
    assert table["model"]["z = M"] == pytest.approx(posterior.average_effect(subgroup="z")["mean"])
    assert table["model"].iloc[1] == pytest.approx(draws[..., high].mean())
    welch = stats.ttest_ind(
        *(data["y"][high & (data["arm"] == k)] for k in (1, 0)), equal_var=False
    )
    assert table.iloc[1][["plain_lower", "plain_upper"]].tolist() == pytest.approx(
        welch.confidence_interval()
    )
    thirds = posterior.forest()["patients"]
    assert (thirds[1:4].sum(), thirds[4:].tolist()) == (300, [sum(women), sum(~women)])
    assert thirds[1:4].between(98, 102).all()
    for formula, message in {
        "x > 5": "is empty",
        "x": "true or false",
        "y > 0": "biomarker",
        "z == 'W'": "level of z",
        3: "is a formula",
    }.items():
        with pytest.raises(InputError, match=message):
            posterior.forest(formula)


def test_thirds_keep_a_detection_limit_together_and_a_menu_takes_labels(data):
    limited = data.assign(x=np.maximum(data["x"], np.log(2)))
    below = np.sum(data["x"] <= 0.694)
    assert examples.fit(limited).forest()["patients"]["x ≤ 0.694"] == below
    table = examples.fit(data, subgroups=["z != 'M'"]).forest()
    assert table["patients"].to_dict() == {"everyone": 300, "z = F": sum(data["z"] == "F")}


def patients_of(frame, outcome, strata=None):
    arm, y = frame["arm"].to_numpy(float), frame[outcome].to_numpy(float)
    y = Times(y, frame["event"].to_numpy(bool)) if outcome == "time" else y
    return Patients(arm[:, None], arm, y, arm >= 0, strata)


def trials():
    """Made up with ties, and then any of the published ones that are at hand."""
    rng = np.random.default_rng(0)
    arm = rng.integers(2, size=200)
    made_up = {
        "arm": arm,
        "time": np.ceil(rng.exponential(5 + 3 * arm)),
        "event": rng.random(200) < 0.7,
    }
    yield pd.DataFrame(made_up).assign(age=rng.integers(40, 80, 200), dead=made_up["event"])
    for name, outcome in {
        "colon": "event",
        "prostate": "event",
        "indo": "pancreatitis",
        "ist": "dead_or_dependent",
    }.items():
        if (TRIALS / f"{name}.csv").exists():
            yield (
                pd.read_csv(TRIALS / f"{name}.csv")
                .rename(columns={outcome: "dead"})
                .eval("event = dead")
                .dropna(subset="dead")
            )


def test_plain_estimates_and_restricted_means_are_those_of_statsmodels():
    for whole in trials():
        for frame in (whole, whole[whole["age"] > whole["age"].median()]):
            found = BINARY.contrast.textbook(patients_of(frame, "dead"), 0.9, None)
            right = (
                sm.Logit(frame["dead"] * 1, sm.add_constant(frame["arm"])).fit(disp=0).conf_int(0.1)
            )
            assert [found["plain_lower"], found["plain_upper"]] == pytest.approx(
                right.loc["arm"].tolist()
            )
            for strata in (None, (frame["age"] // 10).to_numpy()) if "time" in frame else ():
                patients = patients_of(frame, "time", strata)
                found = SURVIVAL.contrast.textbook(
                    patients, 0.95, horizon := life_table.usual_horizon(patients)
                )
                cox = sm.PHReg(
                    frame["time"], frame[["arm"]], frame["event"] * 1, strata=strata, ties="efron"
                )
                assert [found["plain_lower"], found["plain_upper"]] == pytest.approx(
                    cox.fit().conf_int()[0], abs=1e-6
                )
                areas = []
                for _, own in frame.groupby("arm"):
                    curve = sm.SurvfuncRight(own["time"], own["event"] * 1)
                    ends = np.minimum([0, *curve.surv_times, np.inf], horizon)
                    areas.append(np.diff(ends) @ np.append(1, curve.surv_prob))
                assert found["rmst"] == pytest.approx(areas[1] - areas[0])


def test_a_plain_difference_in_means_is_that_of_statsmodels():
    frames = [examples.trial().rename(columns={"y": "outcome"})]
    if TRIALS.exists():
        frames.append(pd.read_csv(TRIALS / "nsw.csv").eval("outcome = re78").eval("arm = treat"))
    for frame in frames:
        arm, y = frame[["arm", "outcome"]].to_numpy(float).T
        patients = Patients(np.zeros((len(y), 0)), arm, y, np.ones(len(y), bool))
        found = GAUSSIAN.contrast.textbook(patients, 0.9, None)
        right = sm.stats.CompareMeans.from_data(y[arm == 1], y[arm == 0])
        limits = right.tconfint_diff(0.1, usevar="unequal")
        assert (found["plain_lower"], found["plain_upper"]) == pytest.approx(limits)


def test_a_restricted_means_variance_is_that_over_repeated_trials():
    rng = np.random.default_rng(0)
    times, ends = rng.exponential(1, (2000, 150)), rng.uniform(0, 3, (2000, 150))
    found = np.array(
        [
            life_table.restricted_mean(np.minimum(t, e), t <= e, 1.5)
            for t, e in zip(times, ends, strict=True)
        ]
    )
    assert abs(found[:, 0].mean() - (1 - np.exp(-1.5))) < Z * stats.sem(found[:, 0])
    assert found[:, 1].mean() == pytest.approx(found[:, 0].var(), rel=Z * (2 / 2000) ** 0.5)


def test_a_subgroup_with_no_estimate_is_blank():
    frame = pd.DataFrame(
        {
            "arm": [0, 0, 0, 1, 1],
            "y": [1.0, 0, 1, 0, 0],
            "time": [1, 2, 9, 3, 4],
            "event": [1, 1, 0, 0, 0],
        }
    )
    found = SURVIVAL.contrast.textbook(patients_of(frame, "time"), 0.95, 5)
    assert np.isnan([found["plain"], found["rmst"]]).all()
    assert np.isnan(BINARY.contrast.textbook(patients_of(frame, "y"), 0.95, None)["plain"])
    assert np.isnan(GAUSSIAN.contrast.textbook(patients_of(frame[:4], "y"), 0.95, None)["plain"])


def test_each_prior_gives_what_a_fit_with_it_does(data):
    table = examples.fit(data, certify=True).sensitivity()
    assert table.index[1:].tolist() == [
        "predictive_scale = 0.5",
        "predictive_scale = 2",
        "method = fk",
        "knot_rate = 1",
    ]
    other = examples.fit(data, method="fk", certify=True)
    row = table.loc["method = fk"]
    assert (row["average_effect"], row["prevalence"]) == (
        other.average_effect()["mean"],
        other.subspace().prevalence,
    )
    assert row["claim"] == other.to_dict()["claim"]
    assert "inclusion" not in other.summary()


def test_the_command_writes_a_report(command, data, tmp_path):
    data.rename(columns={"y": "<y>"}).to_csv("trial.csv", index=False)
    flags = "--outcome <y> --treatment arm --spline x --binary z --candidate-knots 3 --out fit"
    flags += " --higher-is-better"
    arguments = "fit", "trial.csv", *flags.split(), "--predictive-scale", 2, "--prognostic-scale", 3
    status, output, _ = command(*arguments, "--subgroup", "x > 0.5", "--sensitivity", "--json")
    assert (status, json.loads(output)["sensitivity"][1]["prior"]) == (0, "predictive_scale = 1")
    page, table = (tmp_path / "fit/report.html").read_text("utf-8"), pd.read_csv("fit/forest.csv")
    for phrase in (
        "benefits patients with x &gt; 0.5",
        "heterogeneity p",
        "predictive_scale = 4",
        "SD 3 (prognostic)",
        "R-hat",
        "&lt;y&gt;",
    ):
        assert phrase in page
    assert (
        table["subgroup"].tolist()
        == fkjax.load("fit").forest().index.tolist()
        == ["everyone", "x > 0.5"]
    )
    assert page.count("<img") == 5
    assert "<y>" not in page
