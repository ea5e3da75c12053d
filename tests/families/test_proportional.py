"""The warning on hazards that are not proportional."""

import numpy as np
import pytest

import fkjax
from fkjax.data.outcomes.proportional import trend
from fkjax.model.patients import Patients, Times

SETS = 200
FULL, BARE = fkjax.Model(splines=["x"]), fkjax.Model()


def timed(seed, n, predictor, crossing=False, strata=1):
    rng = np.random.default_rng(seed)
    x, arm, stratum = rng.normal(size=n), rng.integers(2, size=n), rng.integers(strata, size=n)
    time = (rng.exponential(size=n) * np.exp(stratum - predictor(x, arm))) ** (
        1 - 0.5 * crossing * arm
    )
    end = rng.exponential(20 * np.median(time), n)
    seen = Times(np.minimum(time, end), time <= end)
    return Patients(x[:, None], arm, seen, np.ones(n, bool), stratum)


def alarms(model, sets=SETS, **truth):
    found = (timed(seed, **truth) for seed in range(sets))
    return np.mean(
        [abs(trend(p._replace(x=p.x[:, : len(model.biomarkers)]), model)) > 3 for p in found]
    )


@pytest.mark.parametrize(
    "truth",
    [
        {"n": 2000, "predictor": lambda x, arm: 2 * x - 1.2 * arm},
        {"n": 2000, "predictor": lambda x, arm: 3 * (x > 0) - 2 * arm * (x > 0.5), "strata": 3},
        {"n": 80, "predictor": lambda x, arm: x**2 - arm},
    ],
    ids=["prognostic", "predictive", "small"],
)
def test_true_cox_models_seldom_get_it(truth):
    assert alarms(FULL, **truth) < 0.02


def test_without_the_marker_they_would():
    assert (
        alarms(BARE, 30, n=2000, predictor=lambda x, arm: 3 * (x > 0) - 2 * arm * (x > 0.5)) > 0.5
    )


def test_crossing_hazards_get_it():
    assert alarms(FULL, 30, n=400, predictor=lambda x, arm: x, crossing=True) > 0.9
