"""The oracle and the sampler against the three published exact posteriors."""

import numpy as np
import pytest
from scipy import stats

from fkjax.model.spec import Model, layout_of
from tests import oracle
from tests.kernels import chains, checks

ROUNDING = 1e-5  # the answers have five decimals
CHAINS, WARMUP, SWEEPS = 50, 100, 500


@pytest.mark.parametrize("case", oracle.EXACT_CASES)
def test_oracle_reproduces_the_answers(case):
    settings, trial, at, answers = oracle.exact_case(case)
    truth = oracle.Oracle(settings, trial)
    found = truth.summary(at)
    assert len(truth.log_prior) == answers["models_enumerated"]
    for key in ("inclusion", "mean_knots", "sigma"):
        assert found[key] == pytest.approx(answers[key], abs=ROUNDING)
    for key, values in answers["effect"].items():
        assert found["effect"][key] == pytest.approx(values, abs=ROUNDING)


@pytest.mark.parametrize("tabulate", [True, False], ids=["tabulated", "walk"])
@pytest.mark.parametrize("case", oracle.EXACT_CASES)
def test_sampler_reproduces_the_answers(case, tabulate):
    """Without jumps, which could make up for a fault in the update of the terms."""
    settings, trial, at, answers = oracle.exact_case(case)
    model, truth = Model(**settings), oracle.Oracle(settings, trial)
    draws = chains.sample(model, trial, CHAINS, WARMUP + SWEEPS, tabulate=tabulate, jumps=0)
    draws = chains.as_draws(draws, layout_of(model), truth)
    effect, exact = draws.coef @ truth.effect_design(at).T, answers["effect"]
    names = layout_of(model).term_names("trt")
    comparisons = {
        "inclusion": (draws.included, [answers["inclusion"][name] for name in names]),
        "knots": (draws.knots.sum(axis=-1), [answers["mean_knots"][name] for name in names]),
        "sigma": (np.sqrt(draws.variance) / answers["sigma"], 1),
        "mean": ((effect - exact["mean"]) / exact["sd"], 0),
        "sd": (((effect - exact["mean"]) / exact["sd"]) ** 2, 1),
        "prob_benefit": (effect > 0, exact["prob_benefit"]),
    }
    limit = stats.t.isf(checks.FALSE_ALARM / 2, CHAINS - 1)
    for name, (values, right) in comparisons.items():
        means, right = values[:, WARMUP:].mean(axis=1), np.array(right)
        error = stats.sem(means)
        if values.dtype == bool:  # chains that all miss a rare event agree, but are not exact
            error = np.maximum(error, np.sqrt(right * (1 - right) / (CHAINS * SWEEPS)))
        assert np.all(error < 0.03), f"{name} mixes too slowly to be judged"
        assert np.all(np.abs(means.mean(axis=0) - right) <= limit * error + ROUNDING), name
