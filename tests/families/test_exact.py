"""Binary and censored posteriors against exact answers, by each way into the sampler."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer import MCMC
from scipy import special, stats

import fkjax
from fkjax.analyses.posterior import fit_of
from fkjax.data.record import Coding, Data
from fkjax.engine.effort import Effort
from fkjax.engine.lanes import Lanes
from fkjax.families.family import family_named
from fkjax.numpyro import FreeKnotKernel, Terms
from fkjax.posterior import chains
from fkjax.validation.exact import case
from fkjax.validation.samplers import repeated_analyses
from tests import oracle
from tests.examples import Z, slow

pytestmark = pytest.mark.filterwarnings("ignore:The .* arm has")

BINARY, RARE, SURVIVAL = "binary-bma", "binary-rare-fk", "survival-ties-bma"
REPEAT_ERROR = 0.002  # of the answers, in standard deviations


def assert_exact(effects, included, answers):
    """Each row is the mean over draws of one independent batch."""
    right = pd.DataFrame(answers["effect"])
    scores = (effects - right["mean"].to_numpy()) / right["sd"].to_numpy()
    pairs = [
        (scores.mean(axis=1), 0),
        ((scores**2).mean(axis=1), 1),
        ((effects > 0).mean(axis=1), right["prob_positive"].to_numpy()),
        (included, list(answers["inclusion"].values())),
    ]
    for found, expected in pairs:
        error = stats.sem(found)
        assert np.all(error < 0.03)
        assert np.all(abs(found.mean(axis=0) - expected) <= Z * error + 2 * REPEAT_ERROR)


def assert_posterior_exact(posterior, at, answers):
    included = fit_of(posterior).draws.included
    batches = included.reshape(40, -1, included.shape[-1]).mean(axis=1)
    assert_exact(posterior.draws(at=at).reshape(40, -1, len(at)), batches, answers)


@pytest.mark.parametrize(
    ("name", "way"), [(BINARY, "weights"), slow(RARE, "accept"), (SURVIVAL, "weights")]
)
def test_fit(name, way):
    model, roles, data, at, answers = case(name)
    posterior = fkjax.fit(data, model=model, draws=6000, **roles)
    assert way in fit_of(posterior).draws.correction
    assert_posterior_exact(posterior, at, answers)


@pytest.mark.slow
@pytest.mark.parametrize("name", [BINARY, SURVIVAL])
def test_so_is_a_fit_that_gathers_its_terms_and_tunes_its_surrogate(name, monkeypatch):
    monkeypatch.setattr("fkjax.posterior.cost.FIRST_ROOM", 1)
    test_fit(name, "weights")


@pytest.mark.slow
@pytest.mark.parametrize("name", [BINARY, RARE, SURVIVAL])
def test_numpyro(x64, name):
    model, roles, data, at, answers = case(name)
    terms = Terms(model, data, **roles)
    mcmc = MCMC(FreeKnotKernel(), num_warmup=200, num_samples=8000, progress_bar=False)
    mcmc.run(jax.random.key(0), terms)
    assert_posterior_exact(terms.posterior(mcmc), at, answers)


@pytest.mark.parametrize(
    ("name", "thorough"),
    [
        slow(RARE, False),
        slow(SURVIVAL, False),
        slow(RARE, True),
        slow(SURVIVAL, True),
    ],
)
def test_the_simulator(name, thorough):
    lanes = Lanes(np.ones(40, bool), 1 if thorough else 4, 1)
    effects, sampled = repeated_analyses(known := case(name), lanes, Effort(1000, thorough))
    assert np.median(sampled.ess) >= 1000
    assert_exact(effects, sampled.inclusion, known.answers)


def calibration_p_values(count):
    """Simulation-based calibration on small trials, which often have next to no events."""
    settings = {"method": "fk", "splines": ("x",), "candidate_knots": 3, "coef_variance": 25.0}
    rng, n = np.random.default_rng(0), 24
    trial = pd.DataFrame({"x": rng.random(n), "trt": np.arange(n) % 2, "y": rng.normal(size=n)})
    truth, ranks = oracle.Oracle(settings, trial), []
    design = truth.design(trial, trial["trt"].to_numpy())
    coding = Coding("y", "trt", family=family_named("binary"))
    for seed, coef in enumerate(truth.prior_draws(rng, count).coef):
        y = 1.0 * (rng.random(n) < special.expit(design @ coef))
        x = trial[["x"]].to_numpy()
        data = Data(coding, x, 1.0 * trial["trt"].to_numpy(), y, np.arange(n), x[:0])
        drawn = chains.fit_data(fkjax.Model(**settings), data, 1, 250, seed).draws.coef[:, ::10]
        both = np.vstack([coef, drawn.reshape(-1, len(coef))])
        watched = np.column_stack(
            [both, -np.logaddexp(0, (1 - 2 * y) * (both @ design.T)).sum(axis=1)]
        )
        ranks.append((np.sum(watched[1:] < watched[0], axis=0) + rng.random()) / len(both))
    return stats.kstest(ranks, "uniform").pvalue


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:divide by zero")  # in the prior's unused draws of noise
def test_calibration_holds_and_needs_the_correction(monkeypatch):
    monkeypatch.setattr(chains, "_MOST_THINNING", 1)  # the ranks need no long chains
    assert calibration_p_values(800).min() > 1e-5
    advance = chains._advance

    def uncorrected(*arguments):
        states, fields = advance(*arguments)
        return states, fields | {"log_weight": 0 * fields["log_weight"]}

    monkeypatch.setattr(chains, "_advance", uncorrected)
    assert calibration_p_values(800).min() < 1e-5
