"""Binary and censored posteriors against exact answers, by each way into the sampler."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer import MCMC
from scipy import special, stats

import fkjax
from fkjax.engine import stages
from fkjax.engine.batching import Lanes
from fkjax.engine.effort import Effort
from fkjax.engine.mixing import PROBES
from fkjax.engine.timeline import Analyst
from fkjax.families.family import EventColumns
from fkjax.families.members import family_named
from fkjax.io.table import read_table
from fkjax.model.basis import effect_matrix
from fkjax.model.spec import layout_of
from fkjax.numpyro import FreeKnotKernel, Terms
from fkjax.posterior import sampling
from fkjax.posterior.data import Coding, Data, padded
from fkjax.posterior.posterior import fit_of
from fkjax.posterior.reading import Request, read_data
from fkjax.validation.exact import CASES
from tests import oracle
from tests.examples import Z, slow

pytestmark = pytest.mark.filterwarnings("ignore:The .* arm has")

BINARY, RARE, SURVIVAL = "binary-bma", "binary-rare-fk", "survival-ties-bma"
REPEAT_ERROR = 0.002  # of the answers, in standard deviations


def case(name):
    answers = json.loads((CASES / f"{name}.json").read_text())
    settings = dict(answers["settings"])
    roles = {
        key: settings.pop(key)
        for key in ("outcome", "treatment", "family", "event")
        if key in settings
    }
    data, at = (pd.read_csv(CASES / f"{name}{end}.csv") for end in ("", "-at"))
    return fkjax.Model(**settings), roles, data, at, answers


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
        slow(BINARY, False),
        slow(RARE, False),
        (SURVIVAL, False),
        slow(RARE, True),
        slow(SURVIVAL, True),
    ],
)
def test_the_simulator(x64, name, thorough):
    model, roles, data, at, answers = case(name)
    family, layout, copies = family_named(roles["family"]), layout_of(model), 32
    request = Request(roles["outcome"], "t", family=family, events=EventColumns(roles.get("event")))
    patients = padded(read_data(read_table(data), model, request)[0].patients)
    analyst = Analyst(family, layout, family.prior(model), np.arange(len(model.biomarkers)), 1.0)

    @jax.jit
    def reduce(patients):
        target = family.target(layout, analyst.prior, patients)
        x = np.vstack([patients_x, at[list(model.biomarkers)]])
        rows = effect_matrix(layout, target.basis, x)
        return stages.Reduced(
            target, rows[:, :PROBES], family.correction(layout, target, patients)
        ), rows[:, PROBES:]

    patients_x = patients.x[:PROBES]
    reduced, rows = reduce(patients)
    reduced = jax.tree.map(lambda a: np.repeat(np.array(a)[None], copies, 0), reduced)
    lanes, keys = (
        Lanes(np.ones(copies, bool), 1 if thorough else 8, 1),
        jax.random.split(jax.random.key(0), copies),
    )
    sampled = stages.sample(lanes, analyst, Effort(1000, thorough), 0, keys, reduced)
    assert np.median(sampled.ess) >= 1000
    assert_exact(
        np.asarray(sampled.draws) @ np.asarray(rows), np.asarray(sampled.inclusion), answers
    )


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
