"""Simulated trials against the paper, textbook formulas, and what the design implies."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fkjax
from fkjax import FkjaxWarning
from fkjax.engine import batch, timeline
from fkjax.study.files import BUNDLED
from fkjax.study.world import World
from tests.engine.plain_trial import null_trials
from tests.examples import STUDY, Z, binomial_error, simulate

pytestmark = pytest.mark.filterwarnings("ignore:The type I error")


def cell(method, scenario, trials, study=STUDY, **settings):
    return simulate(
        study.vary(method, **settings), methods=method, scenarios=scenario, trials=trials
    )


def assert_mean(values, expected):
    assert abs(np.mean(values) - expected) < Z * stats.sem(values)


@pytest.mark.slow
def test_cutoff_matches_the_paper():
    scenarios = ["1", "2", "3", "8"]
    ours = simulate("osa", methods="cutoff", scenarios=scenarios, trials=1000).summary
    paper = pd.read_csv(BUNDLED / "published.csv", dtype={"scenario": str})
    paper = ours[["scenario", "method"]].merge(paper.query("study == 'osa'"))
    for measure in ("power", "accuracy", "expected_n"):
        limit = Z * np.sqrt(2) * ours[f"{measure}_se"] + 0.005  # both ran 1,000; the paper rounds
        assert (abs(ours[measure] - paper[measure]) < limit).all(), measure


@pytest.mark.slow
def test_three_cutoffs_match_a_plain_simulation():
    biomarkers = [(stats.t(5, 15, 50), 0, 60, 265), (stats.t(5, 8, 3), 2, 8, 20)]
    tails = [
        each.sf(points) for each, *points in [*biomarkers, (stats.norm(20, 13), 0, 20, np.inf)]
    ]
    shares = [(cutoff - upper) / (lower - upper) for lower, cutoff, upper in tails]
    plain = null_trials(shares, 10_000, np.random.default_rng(0))
    ours = simulate("osa-vcb", methods="cutoff", scenarios="1", trials=2000).trials
    for found, right in zip((ours["efficacy"], ours["n"]), plain, strict=True):
        assert abs(found.mean() - right.mean()) < Z * np.hypot(stats.sem(found), stats.sem(right))


@pytest.mark.parametrize(("allocation", "block"), [(1, None), (3, 4)])
def test_all_comers_has_the_textbook_power(allocation, block):
    run = cell("all", "flat", 4000, allocation=allocation, block_size=block, predictive_scale=100)
    share, row = allocation / (1 + allocation), run.summary.iloc[0]
    error = 1 / np.sqrt(300 * share * (1 - share))
    power = stats.nct.sf(stats.t.ppf(0.975, 298), 298, 0.3 / error)
    assert abs(row["power"] - power) < Z * binomial_error(power, 4000)
    assert abs(row["coverage"] - 0.95) < Z * binomial_error(0.95, 4000)
    assert abs(row["bias"]) < Z * row["bias_se"]
    assert abs(row["rmse"] - error) < Z * row["rmse_se"]
    assert row["bias_if_efficacy"] > Z * row["bias_if_efficacy_se"]


def test_population_weights_recover_the_prevalence_after_two_enrichments():
    weighted = cell("cutoff", "sharp", 256, efficacy=1).trials
    assert (weighted["enriched"] == 1).all()
    assert (weighted["looks"] == 3).all()
    assert_mean(weighted["prevalence"], 0.3)
    assert_mean(weighted["screened"], 100 + 200 / 0.3)
    assert (weighted["accuracy"] == 1).all()
    assert_mean(
        cell("cutoff", "sharp", 256, efficacy=1, weights="sample").trials["prevalence"], 230 / 300
    )


def test_enrichment_can_be_turned_off():
    trials = cell("cutoff", "sharp", 128, efficacy=1, enrichment=False).trials
    assert (trials["screened"] == 300).all()
    assert not trials["enriched"].any()


def test_accrual_delay_and_dropout():
    trials = cell("cutoff", "sharp", 512, accrual_rate=10, outcome_delay=4, dropout=0.2).trials
    assert (trials["looks"] == 1).all()
    assert_mean(trials["duration"], 100 / 10 + 4)
    assert_mean(trials["n"], 100 + 10 * 4)
    assert_mean((trials["n"] - 140) ** 2, 40)  # those waiting are Poisson
    assert_mean(trials["observed"], 80)
    assert (trials["screened"] == trials["n"]).all()


def test_enrolment_never_passes_the_last_look():
    trials = cell("cutoff", "sharp", 128, accrual_rate=10, outcome_delay=100).trials
    assert (trials[["n", "screened", "observed"]] == [300, 300, 100]).all(axis=None)


def test_permuted_blocks():
    run = cell("all", "flat", 1, allocation=3, block_size=4)
    treated = fkjax.replay(run, scenario="flat", method="all", trial=0).data()["arm"] == "drug"
    blocks = treated.to_numpy().reshape(-1, 4)
    assert (blocks.sum(axis=1) == 3).all()
    assert len(np.unique(blocks, axis=0)) == 4


def test_a_trial_depends_on_seed_scenario_and_number_alone():
    run = simulate(scenarios="step", methods="cutoff", trials=1)

    def patients(run=run, **changes):
        which = {"scenario": "step", "method": "cutoff", "trial": 130} | changes
        return fkjax.replay(run, **which).data(1).iloc[:100]

    pd.testing.assert_frame_equal(patients(method="all"), patients())
    pd.testing.assert_frame_equal(patients(method="bma"), patients())
    reseeded = simulate(scenarios="step", methods="cutoff", trials=1, seed=1)
    for other in (patients(trial=2), patients(scenario="null"), patients(reseeded)):
        assert not np.isin(other["x"], patients()["x"]).any()


def test_lower_is_better_turns_the_benefit_but_not_the_effect():
    lower = STUDY.replace(outcome=STUDY.outcome.replace(lower_is_better=True))
    trials = cell("cutoff", "sharp", 128, lower).trials
    assert (trials["efficacy"] == 1).all()
    assert (trials["true_effect"] == -6).all()
    assert (trials["effect_lower"] < trials["effect"]).all()
    assert (trials["effect_upper"] < 0).all()
    assert_mean(trials["prevalence"], 0.7)


def test_recommendations_can_have_their_own_level():
    usual, generous = (cell("bma", "step", 128, recommendation_alpha=a).trials for a in (None, 0.4))
    claims = usual["efficacy"] == 1
    assert 0 < claims.sum() < 128
    assert generous["true_effect"].equals(usual["true_effect"])
    assert generous[~claims].equals(usual[~claims])
    assert (generous["sensitivity"] >= usual["sensitivity"]).all()
    assert generous["sensitivity"].mean() > usual["sensitivity"].mean()


def test_detection_and_false_claims():
    summary = simulate(methods="bma", scenarios=["null", "sharp"], trials=128)
    null, sharp = (row for _, row in summary.summary.iterrows())
    assert null["false_claims"] == null["power"]
    assert (sharp["false_claims"], sharp["inclusive_detection"]) == (0, 1)
    trials = summary.trials.query("scenario == 'sharp'")
    assert sharp["exact_detection"] == pytest.approx(np.mean(trials["detected"] == "x"))
    assert summary.stopping.groupby("scenario")["share"].sum().tolist() == pytest.approx([1, 1])


def test_failed_trials_are_counted_and_never_scored(monkeypatch):
    observe = timeline.observe
    monkeypatch.setattr(
        timeline, "observe", lambda *a: (observe(*a)[0].at[:5, 0].set(jnp.nan), None)
    )
    with pytest.warns(FkjaxWarning, match="5 of the 20 trials"):
        run = cell("cutoff", "sharp", 20)
    assert run.summary[["trials", "failed", "power"]].iloc[0].tolist() == [20, 5, 1]
    assert (run.trials["result"][:5] == "failed").all()
    assert run.trials[["efficacy", "accuracy", "n"]][:5].isna().all(axis=None)


@pytest.mark.slow  # as all that follow it must be traced again
def test_new_scenarios_thresholds_rates_sizes_and_seeds_compile_nothing(compilations):
    jax.clear_caches()
    cell("cutoff", "null", 8)
    assert any("sample" in name for name in compilations)
    compilations.clear()
    changed = STUDY.vary(
        "cutoff", efficacy=0.9, alpha=0.1, looks=[120, 350, 400], predictive_scale=3
    )
    simulate(changed, methods="cutoff", scenarios="step", seed=5, trials=9)
    assert compilations == []


def test_each_trial_of_a_batch_has_its_own_look_sizes(monkeypatch):
    sizes, opening = np.add.outer(np.arange(128), [60, 120, 200]), batch.opening
    monkeypatch.setattr(batch, "opening", lambda *given: opening(*given)._replace(sizes=sizes))
    world = World(STUDY.vary("cutoff", efficacy=1))
    found = batch.run_batch(world, batch.Cell("sharp", "cutoff", 0, None), 0, 128)
    np.testing.assert_array_equal(found["observed"], sizes)
    assert_mean(found["prevalence"][:, -1], 0.3)  # so each has its own weights too
