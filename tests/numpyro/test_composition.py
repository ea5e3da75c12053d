"""Terms within users' own models, against answers that owe nothing to fkjax or numpyro."""

import pickle

import arviz
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import distributions
from numpyro.infer import MCMC, NUTS, Gibbs, Predictive, log_likelihood
from scipy import special, stats

import fkjax
from fkjax import InputError, plots
from fkjax.analyses.posterior import fit_of
from fkjax.numpyro import FreeKnotKernel
from fkjax.runtime.compiler import on_host
from tests import oracle
from tests.kernels.checks import LIMIT
from tests.numpyro import answers, cases

KEY = jax.random.key(0)
DRAWS = 16000


def mixed(terms, loadings, group, y=None, at=None):
    """Centre effects and noise by group. Its data can switch either off, so it compiles once."""
    scales = numpyro.sample("scales", distributions.LogNormal(jnp.zeros(3), answers.LOG_SD))
    centre = numpyro.sample("centre", distributions.Normal(jnp.zeros(cases.CENTRES)))
    mean = terms.sample(at) + scales[0] * loadings @ centre
    with numpyro.plate("patient", len(mean)):
        numpyro.sample("y", distributions.Normal(mean, scales[1 + group]), obs=y)


def arguments(kind):
    trial = cases.trial(kind)
    loadings = np.eye(cases.CENTRES)[trial.centre] * (kind == "centres")
    group = trial.trt.to_numpy() * (kind == "arms")
    return cases.terms_of(trial), loadings, group, trial.y.to_numpy()


def gibbs(model, terms, **options):
    kernel = Gibbs([(FreeKnotKernel(model), terms.sites), (NUTS(model), None)])
    return MCMC(kernel, num_warmup=300, num_samples=DRAWS, progress_bar=False, **options)


@pytest.fixture(scope="module")
def fits():
    mcmc, found = gibbs(mixed, arguments("arms")[0], jit_model_args=True), {}
    fields = ["block_states.0.proposed", "block_states.0.accepted"]
    for kind in ("arms", "centres"):
        given = arguments(kind)
        mcmc.run(KEY, *given, extra_fields=fields)
        found[kind] = given[0].posterior(mcmc), jax.device_get(mcmc.get_samples())
    return found | {"mcmc": mcmc}


@pytest.mark.parametrize(("kind", "free"), [("centres", [0, 1]), ("arms", [1, 2])])
def test_gaussian_compositions_match_quadrature(fits, kind, free):
    (posterior, samples), (_, loadings, group, _) = fits[kind], arguments(kind)
    truth = oracle.Oracle(cases.SETTINGS, cases.trial(kind))
    right = answers.gaussian(truth, cases.AT, loadings, group, free)
    scales = {"scales": (np.log(samples["scales"])[None], right["log_scales"])}
    assert cases.disagreements(cases.comparisons(posterior, cases.AT, right) | scales) == []
    assert fits["mcmc"].last_state.block_states[0].exact
    plain = np.array(truth.summary(cases.AT)["effect"]["sd"])
    assert np.abs(plain / right["effect"]["sd"] - 1).max() > 0.1, "the composition changes nothing"


@pytest.mark.slow
def test_one_noise_level_reuses_the_trials_tables_and_matches_quadrature(monkeypatch):
    monkeypatch.delattr("fkjax.numpyro.exact.step")
    terms, loadings, group, y = arguments("centres")
    mcmc = gibbs(mixed, terms)
    mcmc.run(KEY, terms, loadings, 0, y)
    truth = oracle.Oracle(cases.SETTINGS, cases.trial("centres"))
    right = answers.gaussian(truth, cases.AT, loadings, group, [0, 1])
    assert cases.disagreements(cases.comparisons(terms.posterior(mcmc), cases.AT, right)) == []


def logistic(terms, y):
    numpyro.sample("y", distributions.BernoulliLogits(terms.sample()), obs=y)


@on_host
def fit_logistic(terms, y, warmup, thinning):
    """By the kernel's own methods, so that the warm-up and the thinning are traced."""
    kernel = FreeKnotKernel(logistic)

    def advance(state, _):
        state = jax.lax.fori_loop(0, thinning, lambda _, s: kernel.sample(s, (terms, y), {}), state)
        return state, kernel.postprocess_fn((terms, y), {})(state.z)

    start = kernel.init(KEY, warmup, None, (terms, y), {})
    samples = jax.lax.scan(advance, start, length=300 + DRAWS)[1]
    return {site: values[None, 300:] for site, values in samples.items()}


@pytest.fixture(scope="module")
def logistic_case():
    trial = cases.trial("logistic")
    truth = oracle.Oracle(cases.SETTINGS | {"coef_variance": 9}, trial)
    right = answers.logistic(truth, cases.AT, np.random.default_rng(0), size=20000)
    return cases.terms_of(trial, coef_variance=9), trial.y.to_numpy(), right


@pytest.mark.slow
@pytest.mark.parametrize("run", [(300, 1), (10, 2)], ids=["fitted", "poor"])
def test_logistic_matches_importance_sampling_whatever_the_approximation(logistic_case, run):
    """The answer rests on 80 times as many draws as the chain has, so it counts as exact."""
    terms, y, right = logistic_case
    posterior = terms.posterior(fit_logistic(terms, y, *run))
    assert cases.disagreements(cases.comparisons(posterior, cases.AT, right)) == []
    assert "Gaussian" not in posterior.summary()


def test_log_likelihood_and_predictive_follow_the_model(fits):
    samples = {site: values[:2000] for site, values in fits["centres"][1].items()}
    terms, loadings, group, y = arguments("centres")
    trial, sigma = cases.trial("centres"), samples["scales"][:, 1:2]
    truth = oracle.Oracle(cases.SETTINGS, trial)

    def mean(patients):
        design = truth.design(patients, patients.trt.to_numpy())
        coef = samples["fk_coef"][:, fit_of(fits["centres"][0]).curves.slots("trt")["column"]]
        return coef @ design.T + samples["scales"][:, :1] * samples["centre"] @ loadings.T

    found = log_likelihood(mixed, samples, terms, loadings, group, y)["y"]
    np.testing.assert_allclose(found, stats.norm.logpdf(y, mean(trial), sigma))
    others = cases.trial(seed=1)
    drawn = Predictive(mixed, samples)(KEY, terms, loadings, group, at=others)["y"]
    scores = (np.asarray(drawn) - mean(others)) / sigma
    assert np.abs(scores.mean(axis=0)).max() < LIMIT / np.sqrt(len(scores))
    assert abs(scores.var() - 1) < LIMIT * np.sqrt(2 / scores.size)


def test_the_sites_have_the_prior_of_the_model():
    terms, loadings, group, _ = arguments("arms")
    truth = oracle.Oracle(cases.SETTINGS, cases.trial("arms"))
    drawn = jax.device_get(Predictive(mixed, num_samples=20000)(KEY, terms, loadings, group))
    included, knots = drawn["fk_included"], drawn["fk_knots"] * drawn["fk_included"][..., None]
    same = np.all(included[:, None] == truth.included, axis=-1)
    same &= np.all(knots[:, None] == truth.knots, axis=(-1, -2))
    assert stats.chisquare(same.sum(axis=0), 20000 * np.exp(truth.log_prior)).pvalue > 1e-6

    # Knots of absent terms are summed out, which leaves them at none here times a constant each.
    model = numpyro.handlers.trace(numpyro.handlers.seed(terms.sample, KEY)).get_trace()
    found = model["fk_included"]["fn"].log_prob(truth.included.astype(int))
    found += model["fk_knots"]["fn"].log_prob(truth.knots.astype(int))
    absent_splines = np.sum(~truth.included[:, [0, 2]], axis=1)
    no_knots = special.log_softmax(stats.poisson.logpmf(range(3), 1.0))[0]
    np.testing.assert_allclose(found - absent_splines * no_knots, truth.log_prior)


def test_a_composed_run_pickles_and_converts(fits):
    mcmc = pickle.loads(pickle.dumps(fits["mcmc"]))
    converted = arviz.from_numpyro(mcmc, log_likelihood=False)
    np.testing.assert_array_equal(converted.posterior["scales"][0], fits["centres"][1]["scales"])


def test_a_composed_posterior_decides_saves_and_plots(fits, tmp_path):
    posterior = fits["centres"][0]
    benefit = posterior.effect()["prob_benefit"].to_numpy()
    inside = posterior.subspace().contains(cases.trial("centres"))
    np.testing.assert_array_equal(inside, benefit > 0.95)
    for test in ("subgroups", "randomisation"):
        with pytest.raises(fkjax.InputError, match="would ignore your numpyro model"):
            posterior.decide(fkjax.Design(looks=[60, 120], test=test))
    decision = posterior.decide(fkjax.Design(looks=[60, 120], test="posterior"))
    assert decision.action == "efficacy"
    assert decision.prevalence == pytest.approx(np.mean(inside))
    assert "Noise SD" not in posterior.summary()
    assert posterior.to_dict(cases.AT)["sigma"] is None
    assert posterior.acceptance()["rate"].between(0, 1, inclusive="neither").all()
    effect = posterior.to_arviz(cases.AT).posterior["effect"]
    np.testing.assert_array_equal(effect, posterior.draws(at=cases.AT))
    posterior.save(tmp_path / "fit.nc")
    assert fkjax.load(tmp_path / "fit.nc").summary() == posterior.summary()
    x, mean = plots.effect(posterior, "x", by="z").axes[0].lines[1].get_data()
    np.testing.assert_allclose(mean, posterior.effect({"x": x, "z": 0 * x})["mean"])
    assert all(plot(posterior).axes for plot in (plots.inclusion, plots.knots, plots.traces))


def test_a_composed_posterior_refuses_what_needs_the_likelihood(fits):
    posterior, samples = fits["centres"]
    lookalike = {site: values[None] for site, values in samples.items()}
    lookalike["fk_sigma"] = lookalike["scales"][..., 1]  # the name of the standard model's noise
    for each in (posterior, arguments("centres")[0].posterior(lookalike)):
        for ask in (each.refit_pruned, lambda each=each: each.draws("predictive")):
            with pytest.raises(InputError, match="your own numpyro model"):
                ask()
