"""Binary and censored posteriors against exact answers, by each way into the sampler."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer import MCMC
from scipy import special, stats

import fkjax
from fkjax.families.members import family_named
from fkjax.numpyro import FreeKnotKernel, Terms
from fkjax.posterior import sampling
from fkjax.posterior.data import Coding, Data
from fkjax.posterior.posterior import fit_of
from fkjax.validation.exact import case
from fkjax.validation.sampling import posterior_against, simulated
from tests import oracle
from tests.examples import slow

pytestmark = pytest.mark.filterwarnings("ignore:The .* arm has")

BINARY, RARE, SURVIVAL = "binary-bma", "binary-rare-fk", "survival-ties-bma"


def assert_exact(findings):
    assert [each for each in findings if not each.passed] == []


@pytest.mark.parametrize(
    ("name", "way"), [(BINARY, "weights"), slow(RARE, "accept"), (SURVIVAL, "weights")]
)
def test_fit(name, way):
    known = case(name)
    posterior = fkjax.fit(known.data, model=known.model, draws=6000, **known.roles)
    assert way in fit_of(posterior).draws.correction
    assert_exact(posterior_against(known, posterior))


@pytest.mark.slow
@pytest.mark.parametrize("name", [BINARY, RARE, SURVIVAL])
def test_numpyro(x64, name):
    known = case(name)
    terms = Terms(known.model, known.data, **known.roles)
    mcmc = MCMC(FreeKnotKernel(), num_warmup=200, num_samples=8000, progress_bar=False)
    mcmc.run(jax.random.key(0), terms)
    assert_exact(posterior_against(known, terms.posterior(mcmc)))


@pytest.mark.parametrize(
    ("name", "thorough"),
    [
        slow(BINARY, False),
        slow(RARE, False),
        (SURVIVAL, False),
        slow(RARE, True),
        slow(SURVIVAL, True),
    ],
)
def test_the_simulator(name, thorough):
    assert_exact(simulated(name, thorough=thorough))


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
        drawn = sampling.fit_data(fkjax.Model(**settings), data, 1, 250, seed).draws.coef[:, ::10]
        both = np.vstack([coef, drawn.reshape(-1, len(coef))])
        watched = np.column_stack(
            [both, -np.logaddexp(0, (1 - 2 * y) * (both @ design.T)).sum(axis=1)]
        )
        ranks.append((np.sum(watched[1:] < watched[0], axis=0) + rng.random()) / len(both))
    return stats.kstest(ranks, "uniform").pvalue


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:divide by zero")  # in the prior's unused draws of noise
def test_calibration_holds_and_needs_the_correction(monkeypatch):
    monkeypatch.setattr(sampling, "_MOST_THINNING", 1)  # the ranks need no long chains
    assert calibration_p_values(800).min() > 1e-5
    advance = sampling._advance

    def uncorrected(*arguments):
        states, fields = advance(*arguments)
        return states, fields | {"log_weight": 0 * fields["log_weight"]}

    monkeypatch.setattr(sampling, "_advance", uncorrected)
    assert calibration_p_values(800).min() < 1e-5
