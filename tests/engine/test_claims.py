"""The subgroups test in simulated trials. `benchmarks/certification.py` has the long version."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import fkjax
from fkjax.study.world import World
from fkjax.trial.efficacy.boundaries import spending_boundaries
from tests.engine import menus
from tests.engine.quick_posterior import quick_trials
from tests.examples import BINARY, CERTIFIED, SURVIVAL, Z, binomial_error, simulate

pytestmark = pytest.mark.filterwarnings("ignore::fkjax.FkjaxWarning")

LEVEL, TRIALS = 0.2, 2560
LIMIT = LEVEL + Z * binomial_error(LEVEL, TRIALS)
MENU = ["x > 0.2", "x > 0.4", "x > 0.7", "x < 0.7", "x < 0.4", "0.2 < x < 0.7"]
DESIGN = {"test": "subgroups", "subgroups": MENU, "type1": LEVEL, "futility": 1, "alpha": 0.4}
SKEWED = {"effect": "0", "noise": "gamma", "sd": "1.5 - 0.5 * treated"}
UNEVEN = {"allocation": 2, "block_size": 6, "accrual_rate": 10, "outcome_delay": 2, "dropout": 0.1}
NULLS = {
    "gaussian": CERTIFIED.replace(scenarios={"null": SKEWED}).vary("cutoff", **DESIGN | UNEVEN),
    "binary": BINARY.vary("cutoff", **DESIGN),
    "survival": SURVIVAL.vary("cutoff", **DESIGN),
}


@pytest.mark.slow
@pytest.mark.parametrize("rule", [menus.plain, menus.greedy], ids=["posterior", "greedy"])
@pytest.mark.parametrize("family", NULLS)
def test_the_level_holds_whatever_the_enrichment(family, rule):
    found = rule(NULLS[family], "null", "cutoff", TRIALS)
    assert found["enriched"].mean() > 0.2
    assert LEVEL / 3 < found["familywise_error"].mean() < LIMIT
    assert np.array_equal(found["bounds_hold"], 1 - found["familywise_error"])


@pytest.mark.slow
@pytest.mark.parametrize("family", NULLS)
def test_the_chosen_subgroups_own_boundaries_break_it(family):
    test = World(NULLS[family]).test("cutoff")
    alone = np.array(spending_boundaries(test.information, test.errors_spent))[:, None]
    menu = test.menu._replace(boundaries=alone + 0 * test.menu.shares)
    with menus.under(replace(test, menu=menu)):
        assert (
            menus.plain(NULLS[family], "null", "cutoff", TRIALS)["familywise_error"].mean() > LIMIT
        )


@pytest.mark.slow
@pytest.mark.parametrize("family", NULLS)
def test_bounds_hold_beside_benefit_and_harm(family):
    study = NULLS[family].replace(
        scenarios={"step": {"effect": "0.4 * (x > 0.7) - 0.4 * (x < 0.2)"}}
    )
    assert 1 - LIMIT < menus.plain(study, "step", "cutoff", TRIALS)["bounds_hold"].mean() < 0.98


@pytest.mark.slow
@pytest.mark.parametrize("family", NULLS)
def test_the_level_holds_at_a_margin(family):
    study = menus.at_the_margin(family, LEVEL)
    assert [World(study).is_null(name, "cutoff") for name in study.scenarios] == [True, False]
    found = menus.plain(study, "null", "cutoff", TRIALS)
    assert LEVEL / 2 < found["familywise_error"].mean() == found["certifies"].mean() < LIMIT
    assert menus.plain(study, "same", "cutoff", 128)["certifies"].mean() > 0.8


@pytest.mark.slow
def test_a_large_trial_of_two_subgroups_has_its_power_by_normal_theory():
    """With 400 patients, the allowance for small samples costs up to 0.03."""
    study = menus.two_subgroups(enrichment=False, sd=2)
    for scenario, right in zip(study.scenarios, (0.025, 0.657, 0.810, 0.806), strict=True):
        power = np.mean(quick_trials(study, scenario, "cutoff", 4096)["action"] == 2) * 2
        assert abs(power - right) < Z * binomial_error(right, 4096)


@pytest.mark.slow
def test_a_clear_benefit_is_claimed_and_measured_for_its_report(tmp_path):
    study = CERTIFIED.replace(scenarios={"step": {"effect": "2 * (x > 0.7) - 0.5"}})
    study = study.vary("cutoff", spending=[0, 0, 0.05], futility=1)
    run = simulate(study, methods="cutoff", trials=128, out=tmp_path)
    row, trials = run.summary.iloc[0], run.trials
    right = trials.query("claim == 'x > 0.7' and eligibility == 'x > 0.7'")
    assert len(right) > 120
    assert (right[["accuracy", "utility", "claim_truth"]].round(6) == [1, 1, 1.5]).all(axis=None)
    assert abs(right["screened"].mean() - (100 + 200 / 0.3)) < Z * right["screened"].sem()
    assert (right["claim_bound"] < right["claim_estimate"]).all()
    assert abs(row["claim_bias"]) < 0.05 + Z * row["claim_bias_se"]  # the prior shrinks a little
    assert (row["power"], row["familywise_error"]) == (1, 0)
    top = pd.read_csv(tmp_path / "claims.csv").iloc[0]
    assert (top["subgroup"], top["true_benefit"]) == ("x > 0.7", 1.5)
    assert top["claimed"] == pytest.approx(np.mean(trials["claim"] == "x > 0.7"), abs=1e-5)
    assert "Who is certified" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("family", NULLS)
def test_replayed_trials_get_the_simulators_claims(family, tmp_path):
    base = {"gaussian": CERTIFIED, "binary": BINARY, "survival": SURVIVAL}[family]
    study, seen = base.vary("cutoff", test="subgroups", subgroups=["x > 0.7", "x < 0.7"]), set()
    run = simulate(study, methods="cutoff", scenarios="step", trials=1)
    for number in range(4):
        trial, real = fkjax.replay(run, scenario="step", method="cutoff", trial=number), None
        for look, simulated in trial.looks.iterrows():
            data = trial.data(look).sample(frac=1, random_state=0)
            real = fkjax.interim(study, data, method="cutoff", look=look, previous=real)
            real.save(tmp_path, overwrite=True)
            real, decision = fkjax.load(tmp_path), real.decision
            assert real.decide(real.design, look) == decision == real.decision
            assert (simulated["action"] == "efficacy") == bool(decision.certified)
            if [decision.claim or "", decision.eligibility or ""] != list(
                simulated[["claim", "eligibility"]]
            ):
                break  # a near tie, which the posterior's Monte Carlo error decides
            assert decision.z == pytest.approx(simulated["z"])
            assert (decision.claim_bound or np.nan) == pytest.approx(
                simulated["claim_bound"], nan_ok=True
            )
            seen.add((number, look > 1, decision.action))
    assert sum(action in ("efficacy", "no-efficacy", "futility") for *_, action in seen) >= 3
    assert {(False, "enrich"), (True, "efficacy")} <= {each[1:] for each in seen}
