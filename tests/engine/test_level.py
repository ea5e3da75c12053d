"""The randomisation test and the adjusted estimate in simulated trials.

`benchmarks/level.py` has the long version, on real outcomes too.
"""

import numpy as np
import pytest
from scipy import stats

from fkjax.engine import timeline
from fkjax.trial.decision import Action
from tests.engine.quick_posterior import quick_trials
from tests.examples import BINARY, RANDOMISED, SURVIVAL, Z, binomial_error, simulate

pytestmark = pytest.mark.filterwarnings("ignore:The type I error")

LEVEL, TRIALS = 0.2, 2560
LIMIT = LEVEL + Z * binomial_error(LEVEL, TRIALS)
EAGER = {"type1": LEVEL, "futility": 1, "alpha": 0.4}
UNEVEN = {"allocation": 3, "block_size": 4, "accrual_rate": 10, "outcome_delay": 2, "dropout": 0.2}
HARD = {"sd": "0.2 + 3 * x^2", "noise": "lognormal", "drift": 2, "baseline": "3 * sin(9 * x)"}
FOUR = [40, 80, 120, 160]
NULLS = {
    "gaussian": (
        RANDOMISED.replace(scenarios={"null": {"effect": "0"} | HARD}),
        UNEVEN | {"looks": range(40, 241, 40)},
    ),
    "binary": (BINARY, {"looks": [100, 200, 300, 400]}),
    "survival": (SURVIVAL, {}),
}


def share(action, study, scenario="null", method="cutoff"):
    actions = quick_trials(study, scenario, method, TRIALS)["action"]
    return np.mean(np.any(actions == np.array(action)[..., None, None], axis=-1), axis=-1)


def null_study(family):
    study, design = NULLS[family]
    return study.vary("cutoff", **{"looks": FOUR} | EAGER | design)


def test_these_trials_would_show_an_error_a_third_too_high():
    assert 4 / 3 * LEVEL - 3 * binomial_error(4 / 3 * LEVEL, TRIALS) > LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("family", NULLS)
def test_the_level_holds_with_enrichment(family):
    error, enriched = share([Action.EFFICACY, Action.ENRICH], null_study(family))
    assert enriched > 0.3
    assert LEVEL / 2 < error < LIMIT


@pytest.mark.slow
@pytest.mark.parametrize("family", NULLS)
def test_permuting_the_earlier_cohorts_again_breaks_the_level(monkeypatch, family):
    reach = timeline.reach_look

    def forgetful(*arguments):
        trials = reach(*arguments)
        return trials._replace(before=trials.before._replace(due=0 * trials.before.due))

    monkeypatch.setattr(timeline, "reach_look", forgetful)
    assert share(Action.EFFICACY, null_study(family)) > LIMIT


@pytest.mark.slow
def test_a_margin_is_tested_as_a_shift():
    study = RANDOMISED.vary("all", looks=FOUR, efficacy_margin=0.3, **EAGER | UNEVEN)
    found = share(Action.EFFICACY, study, "flat", "all")
    assert abs(found - LEVEL) < LIMIT - LEVEL


def test_one_look_has_the_power_of_the_t_test():
    row = simulate(RANDOMISED, methods="all", scenarios="flat", trials=1024).summary.iloc[0]
    right = stats.nct.sf(stats.t.isf(0.05, 298), 298, 0.3 * np.sqrt(75))
    assert abs(row["power"] - right) < Z * row["power_se"]
    assert abs(row["adjusted_bias"]) < Z * row["adjusted_bias_se"]


@pytest.mark.slow
def test_the_adjustment_removes_most_of_the_bias_of_selection():
    study = RANDOMISED.vary("bma", method="fk", looks=[150], alpha=0.1)
    run = simulate(study, methods="bma", scenarios="flat", trials=256)
    row = run.summary.iloc[0]
    assert row["bias"] > Z * row["bias_se"]
    assert abs(row["adjusted_bias"]) < row["bias"] / 2
    assert row["adjusted_coverage"] > 0.95 - Z * binomial_error(0.95, 256)
    everyone = run.trials.query("widened == 1")
    np.testing.assert_allclose(everyone["effect_adjusted"], everyone["effect"], atol=1e-6)
