"""A new analysis is two functions: this one needs no change to the source.

It is least squares with every term, and has the same draws for a simulated trial and a real one.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm

import fkjax
from fkjax.engine import draws
from fkjax.engine.collection import Sampled
from fkjax.model.patients import padded
from fkjax.posterior import chains
from fkjax.posterior.draws import Curves, Draws
from fkjax.posterior.record import Fit
from fkjax.runtime.compiler import on_host, program
from fkjax.trial.subspace import Benefit
from tests.examples import STUDY, fit, simulate

pytestmark = pytest.mark.filterwarnings("ignore::fkjax.FkjaxWarning")

NOISE_SD, DRAWS = 2.0, 2048  # which the true SD of 1 is not, so that no sampler could pass for it


def least_squares(target):
    gram = target.statistics.gram
    covariance = jnp.linalg.pinv(gram[:-1, :-1], hermitian=True)
    mean, key = covariance @ gram[:-1, -1], jax.random.key(0)
    coef = jax.random.multivariate_normal(
        key, mean, NOISE_SD**2 * covariance, (DRAWS,), method="svd"
    )
    return target.in_outcome_units(coef)


@program
def sampled_by(lanes, analyst, effort, targets):
    def one(target):
        benefit = analyst.sign * analyst.layout.effect_part(least_squares(target))
        kept = jnp.resize(benefit, (effort.kept, benefit.shape[1])).astype(jnp.float32)
        return Sampled(kept, effort.kept, jnp.ones(analyst.layout.terms), 1.0, 0.0, 1.0, 0, 0)

    return lanes.map(one, targets)._replace(lane_sweeps=0)


def of_a_batch(sampling, target, stakes):
    sampled = sampled_by(sampling.lanes, sampling.analyst, sampling.effort, target)
    return Benefit(sampling.analyst.layout, target.basis, sampled.draws, sampled.distinct), sampled


def of_one_trial(model, data, chains, draws, seed):
    analyst = data.coding.analyst(model)
    layout, target = analyst.layout, on_host(type(analyst).target)(analyst, padded(data.patients))
    coef = on_host(least_squares)(target).reshape(2, DRAWS // 2, -1)
    terms = (*coef.shape[:2], layout.terms)
    found = Draws(coef, np.ones(terms, bool), np.ones((*terms, layout.candidates), bool))
    return Fit(model, data, Curves(layout, target.basis), found, seed)


@pytest.fixture(autouse=True)
def _registered(monkeypatch):
    monkeypatch.setitem(draws.ANALYSES, "toy", of_a_batch)
    monkeypatch.setitem(chains.ANALYSES, "toy", of_one_trial)


def test_it_is_fitted_saved_and_loaded(data, tmp_path):
    posterior = fit(data, method="all-comers", splines=[], binaries=[], analysis="toy")
    right = sm.OLS(data["y"], sm.add_constant(data["arm"])).fit()
    error, found = NOISE_SD * right.bse["arm"] / right.scale**0.5, posterior.average_effect()
    assert found["mean"] == pytest.approx(right.params["arm"], abs=0.1 * error)
    assert found["sd"] == pytest.approx(error, rel=0.08)
    posterior.save(tmp_path)
    assert fkjax.load(tmp_path).summary() == posterior.summary()
    assert fkjax.load(tmp_path).model.analysis == "toy"


def test_real_looks_repeat_the_simulated_ones(tmp_path):
    study = STUDY.vary("cutoff", analysis="toy", looks=[100, 200], enrichment=False)
    run = simulate(study, methods="cutoff", scenarios="flat", trials=16)
    number = run.trials.query("looks == 2")["trial"].iloc[0]
    trial, previous = fkjax.replay(run, scenario="flat", method="cutoff", trial=number), None
    for look in (1, 2):
        options = {"look": look, "previous": previous, "out": tmp_path / str(look)}
        decision = fkjax.interim(study, trial.data(look), method="cutoff", **options).decision
        previous = options["out"]
        assert decision.prob_efficacy == pytest.approx(trial.looks["prob_efficacy"][look], abs=0.02)
    assert fkjax.load(previous).decision == decision


def test_an_unknown_one_is_refused(data):
    with pytest.raises(fkjax.InputError, match="analysis 'tyo'"):
        fit(data, analysis="tyo")
