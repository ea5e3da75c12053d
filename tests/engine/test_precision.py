"""What a batched analysis promises: the right posterior, as precise as the draws asked for."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fkjax
from fkjax.engine.effort import Effort
from fkjax.engine.lanes import Lanes
from fkjax.validation.exact import Case
from fkjax.validation.samplers import repeated_analyses
from tests.examples import MODEL, ROLES, Z, fit, trial

COPIES = 128


@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e-9, 1e-2), (1e12, 0)])
@pytest.mark.slow
def test_probabilities_are_right_and_as_precise_as_1000_draws(x64, unit, origin):
    data, places = trial(lambda x, z: 0.8 * (x > 0.5), n=200), np.linspace(0.2, 0.8, 7)
    long = fit(data, draws=20_000)
    at = {"x": places, "z": ["F"] * 7}
    right, ess = long.effect(at)["prob_benefit"], long.diagnostics(at)["ess"]

    scaled = data.assign(y=origin + unit * data["y"])
    lanes, model = Lanes(np.ones(COPIES, bool), 8, 1), fkjax.Model(**MODEL)
    points = pd.DataFrame({"x": places, "z": 0})
    effects, sampled = repeated_analyses(
        Case(model, ROLES, scaled, points, {}), lanes, Effort.of(1000, averaged=True)
    )
    found, spread = np.mean(effects > 0, axis=1), right * (1 - right)
    assert np.all(sampled.ess >= 1000)
    assert np.all(abs(found.mean(axis=0) - right) < Z * np.sqrt(spread * (1 / ess + 1e-3 / COPIES)))
    ratios = found.var(axis=0) / (spread / 1000)
    assert np.all(ratios * COPIES < stats.chi2.isf(1e-6, COPIES - 1))
    assert ratios.mean() * COPIES < stats.chi2.isf(1e-3, COPIES - 1)  # which is what is promised
