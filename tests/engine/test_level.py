"""The randomisation test and the adjusted estimate in simulated trials.

`benchmarks/level.py` has the long version, on real outcomes too.
"""

import numpy as np
import pytest
from scipy import stats

from fkjax.engine import timeline
from tests.examples import RANDOMISED, Z, binomial_error, simulate

pytestmark = pytest.mark.filterwarnings("ignore:The type I error")

HARD = {"sd": "0.2 + 3 * x^2", "noise": "lognormal", "drift": 2, "baseline": "3 * sin(9 * x)"}
FOUR = {"looks": [40, 80, 120, 160], "spending": "pocock", "type1": 0.2, "futility": 1}
FOUR |= {"allocation": 3, "block_size": 4, "accrual_rate": 10, "outcome_delay": 2, "dropout": 0.2}


def error(method, scenario, trials, **design):
    study = RANDOMISED.replace(scenarios={"null": scenario}).vary(method, **FOUR | design)
    return simulate(study, methods=method, trials=trials).summary["power"].item()


@pytest.mark.slow
def test_the_level_holds_with_enrichment_on_hard_outcomes():
    found = error("cutoff", {"effect": "0"} | HARD, 768, alpha=0.4)
    assert 0.1 < found < 0.2 + Z * binomial_error(0.2, 768)


@pytest.mark.slow
def test_a_margin_is_tested_as_a_shift():
    found = error("all", {"effect": "0.7"}, 1536, efficacy_margin=0.7)
    assert abs(found - 0.2) < Z * binomial_error(0.2, 1536)


@pytest.mark.slow
def test_permuting_the_earlier_cohorts_again_breaks_the_level(monkeypatch):
    reach = timeline.reach_look

    def forgetful(*arguments):
        trials = reach(*arguments)
        return trials._replace(before=trials.before._replace(due=0 * trials.before.due))

    monkeypatch.setattr(timeline, "reach_look", forgetful)
    found = error("all", {"effect": "0.7"}, 1536, efficacy_margin=0.7)
    assert found > 0.2 + Z * binomial_error(0.2, 1536)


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
