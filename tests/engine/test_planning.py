"""Forecasts, re-estimation, calendars and drawn scenarios, in simulated trials.

`benchmarks/planning.py` has the long version.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fkjax
from fkjax.study.world import World
from fkjax.trial.decision import Action
from tests.engine import planning
from tests.engine.quick_posterior import quick_trials
from tests.examples import CERTIFIED, RANDOMISED, Z, binomial_error, simulate

pytestmark = pytest.mark.filterwarnings("ignore::fkjax.FkjaxWarning")

LEVEL, TRIALS = 0.2, 2560
LIMIT = LEVEL + Z * binomial_error(LEVEL, TRIALS)
SHARP = CERTIFIED.vary("cutoff", spending=[0, 0, 0.05], futility=1)  # "sharp" enriches to x > 0.7


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "test"),
    [("gaussian", "randomisation"), ("gaussian", "subgroups"), ("survival", "subgroups")],
)
def test_the_level_holds_with_reestimation_enrichment_and_caps(family, test):
    found = planning.endings(planning.everything(family, test, LEVEL), TRIALS)
    assert min(found["enriched"], found["capped"]) > 0.3
    assert (found["capped early"] > 0.05, found["failed"]) == (True, 0)
    assert found["spread of the second stage"] > 20
    assert LEVEL / 2 < found["error"] < LIMIT


@pytest.mark.slow
def test_weighing_the_stages_by_their_new_sizes_breaks_it():
    rule = {"between": [10, 400], "conditional_power": 0.5}
    design = {"looks": [100, 200], "spending": [0, LEVEL], "type1": LEVEL, "reestimation": rule}
    study = RANDOMISED.vary("cutoff", futility=1, enrichment=False, **design)
    assert planning.endings(study, TRIALS)["error"] < LIMIT
    with planning.pooled():
        assert planning.endings(study, TRIALS)["error"] > LIMIT


@pytest.mark.slow
def test_reestimation_has_rpacts_power_and_size():
    study, count = planning.reestimating("subgroups"), 2048
    for effect, (power, size) in planning.REESTIMATED.items():
        record = quick_trials(study, str(effect), "all", count)
        last = np.arange(count), record["looks"] - 1
        wins, sizes = record["action"][last] == Action.EFFICACY, record["enrolled"][last]
        error = np.hypot(binomial_error(power, count), binomial_error(power, 10_000))
        assert abs(wins.mean() - power) < Z * error
        assert abs(sizes.mean() - size) < 0.02 * size + Z * stats.sem(sizes)


@pytest.mark.slow
def test_predictive_power_is_calibrated_and_conditional_power_is_not():
    trials = simulate(planning.from_the_prior("gaussian", "subgroups"), trials=4096).trials
    for forecast, succeeded, count in planning.calibration(trials).values():
        assert abs(succeeded - forecast) < Z * binomial_error(forecast, count)
    for name, calibrated in (("predictive_power", True), ("conditional_power", False)):
        sure = trials[(trials["looks"] > 1) & (trials[name] > 0.8)]
        gap = sure["efficacy"] - sure[name]
        assert (abs(gap.mean()) < Z * gap.sem()) == calibrated


def test_accrual_ramps_up_and_the_calendar_has_each_looks_spread(tmp_path):
    study = SHARP.vary("cutoff", accrual_rate=10, accrual_ramp=30)
    run = simulate(study, methods="cutoff", scenarios="sharp", trials=256)
    calendar = run.calendar.set_index("look")
    # By time t, 10 t^2 / 60 candidates have come, and the 100th is a gamma variate.
    right = np.sqrt(6 * stats.gamma(100).ppf([0.1, 0.5, 0.9]))
    first = calendar.loc["1", ["time_10", "time_median", "time_90"]].to_numpy(float)
    np.testing.assert_allclose(first, right, atol=0.05 + Z * 1.71 * 1.22 / 256**0.5)
    for name, column in {"n": "n", "screened": "screened", "time": "duration"}.items():
        points = np.quantile(run.trials[column], [0.1, 0.5, 0.9], method="inverted_cdf")
        found = calendar.loc["end"].filter(like=f"{name}_").to_numpy(float)
        np.testing.assert_allclose(found, points, rtol=0.005)
    assert "median (10% to 90%)" in repr(run)


@pytest.mark.slow
@pytest.mark.parametrize("cap", [{"max_screened": 300}, {"max_duration": 31}])
def test_a_capped_trial_ends_as_a_real_one_does_with_final(cap):
    study = SHARP.vary("cutoff", accrual_rate=10, outcome_delay=1, **cap)
    run = simulate(study, methods="cutoff", scenarios="sharp", trials=64)
    trials = run.trials.query("eligibility == 'x > 0.7'")
    assert len(trials) > 50
    assert (trials[["looks", "capped", "efficacy"]] == [2, 1, 1]).all(axis=None)
    assert (trials["screened"] == 300 if "max_screened" in cap else trials["duration"] == 31).all()
    assert abs(trials["screened"].mean() - 300) < 1e-9 + Z * trials["screened"].sem()

    replay = fkjax.replay(
        run, scenario="sharp", method="cutoff", trial=int(trials["trial"].iloc[0])
    )
    one = fkjax.interim(study, replay.data(1), method="cutoff", look=1)
    two = fkjax.interim(study, replay.data(2), method="cutoff", final=True, previous=one).decision
    simulated = replay.looks.loc[2, ["z", "boundary", "claim_bound"]].tolist()
    assert [two.z, two.boundary, two.claim_bound] == pytest.approx(simulated)


@pytest.mark.slow
def test_events_can_be_counted_in_the_subgroup_and_their_course_is_foreseen():
    study = planning.everything("survival", "subgroups", 0.025)
    design = {"looks": [100, 180], "spending": [0, 0.025], "max_duration": 500, "alpha": 0.1}
    design |= {"max_screened": None, "min_follow_up": 0, "subgroups": ["x > 0.7"]}
    design["reestimation"] = {"between": [60, 150], "conditional_power": 0.999}
    study = study.vary("cutoff", **design)
    study = study.replace(scenarios={"step": {"effect": "0.5 - 1.2 * (x > 0.7)", "baseline": "0"}})
    run, gaps, stages = simulate(study, trials=32), [], set()
    for number in run.trials.query("eligibility == 'x > 0.7'")["trial"][:10]:
        replay = fkjax.replay(run, scenario="step", method="cutoff", trial=number)
        (_, first), (_, second), data = *replay.looks.iterrows(), [replay.data(k) for k in (1, 2)]
        inside = [each.query("x > 0.7")["event"].sum() for each in data]
        assert inside[1] - inside[0] == first["next_stage"] < second["events"] - 100
        one = fkjax.interim(study, data[0], method="cutoff", look=1, elapsed=first["time"])
        if (advised := one.decision.alternatives[0])["enrolment"] != "x > 0.7":
            continue  # a near tie, which the posterior's Monte Carlo error decides
        assert advised["next_stage"] == pytest.approx(first["next_stage"], abs=2)
        two = fkjax.interim(study, data[1], method="cutoff", look=2, previous=one)
        assert not [note for note in two.notes if "was planned for" in note]
        stages.add(first["next_stage"])
        gaps.append([np.log(advised[n] / (second[n] - first[n])) for n in ("time", "screened")])
    assert len(stages) > 2
    assert np.all(np.abs(np.mean(gaps, axis=0)) < Z * stats.sem(gaps))
    assert np.abs(gaps).max() < 0.5


def drawing(**scenarios):
    return CERTIFIED.replace(scenarios=scenarios).vary("cutoff", futility=1)


def test_assurance_is_the_weighted_mean_of_separate_runs_and_each_trial_has_its_truth(tmp_path):
    parameters = {
        "works": {"distribution": "bernoulli", "probability": 0.7},
        "low": {"distribution": "bernoulli", "probability": 0.5},
    }
    study = drawing(
        mixed={"effect": "0.6 * works * (x > 0.7 - 0.3 * low)", "parameters": parameters},
        none={"effect": "0", "weight": 6},
        high={"effect": "0.6 * (x > 0.7)", "weight": 7},
        low={"effect": "0.6 * (x > 0.4)", "weight": 7},
    )
    run = simulate(study, methods="cutoff", trials=384, out=tmp_path)
    summary, weighted = run.summary.set_index("scenario"), run.assurance.iloc[0]
    assert weighted["assurance"] == pytest.approx(summary["power"][1:] @ [0.3, 0.35, 0.35])
    error = np.hypot(weighted["assurance_se"], summary["power_se"]["mixed"])
    assert abs(summary["power"]["mixed"] - weighted["assurance"]) < Z * error
    assert pd.read_csv(tmp_path / "assurance.csv")["method"].tolist() == ["cutoff"]
    assert "The overall chance of success" in (tmp_path / "report.html").read_text("utf-8")

    trials = run.trials.query("scenario == 'mixed'")
    assert abs(trials["drawn_works"].mean() - 0.7) < Z * binomial_error(0.7, 384)
    cut, won = 0.7 - 0.3 * trials["drawn_low"], trials["efficacy"] == 1
    claimed = trials["claim"].map({"everyone": 0, "x > 0.4": 0.4, "x > 0.7": 0.7})
    truth = 0.6 * trials["drawn_works"] * np.minimum((1 - cut) / (1 - claimed), 1)
    np.testing.assert_allclose(trials["claim_truth"][won], truth[won], atol=0.001)
    assert trials["familywise_error"].tolist() == (won & (trials["drawn_works"] == 0)).tolist()
    right = np.where(trials["drawn_works"], 1 - abs(claimed.fillna(1) - cut), claimed.fillna(1))
    np.testing.assert_allclose(trials["accuracy"], right, atol=0.001)
    assert simulate(study, methods="cutoff", scenarios="low", trials=1).assurance.empty


@pytest.mark.slow
def test_with_no_menu_too_a_trial_is_judged_by_what_it_drew():
    size = {"distribution": "uniform", "lower": -1, "upper": 1}
    study = RANDOMISED.replace(scenarios={"flat": {"effect": "size", "parameters": {"size": size}}})
    trials = simulate(study, methods="cutoff", trials=128).trials
    np.testing.assert_allclose(trials["true_effect"], trials["drawn_size"], atol=1e-6)
    assert stats.kstest(trials["drawn_size"], stats.uniform(-1, 2).cdf).pvalue > 1e-4
    assert np.corrcoef(trials["effect"], trials["drawn_size"])[0, 1] > 0.9


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        (
            {"effect": "x", "parameters": {"x": {"distribution": "exponential", "mean": 1}}},
            "no biomarker has",
        ),
        (
            {"effect": "1", "parameters": {"a": {"distribution": "exponential", "mean": 1}}},
            "no formula .* uses 'a'",
        ),
        (
            {
                "effect": "log(a)",
                "parameters": {"a": {"distribution": "normal", "mean": 1, "sd": 1}},
            },
            "undefined",
        ),
    ],
)
def test_parameters_that_make_no_sense_are_refused(scenario, message):
    with pytest.raises(fkjax.InputError, match=message):
        World(drawing(one=scenario)).check()
