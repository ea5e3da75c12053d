"""A user's numpyro function, as the likelihood and as the maker of outcomes."""

import pickle
from functools import partial

import arviz as az
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import distributions as dist, handlers
from scipy import special, stats

import fkjax
from fkjax.analyses.posterior import fit_of
from fkjax.engine.effort import Effort
from fkjax.engine.lanes import Lanes
from fkjax.model.target import Own
from fkjax.study.world import World
from fkjax.validation.exact import case
from fkjax.validation.samplers import of_posterior, repeated_analyses
from tests.examples import OWN, STUDY, Z, simulate, slow
from tests.families import functions, references

pytestmark = pytest.mark.filterwarnings("ignore::fkjax.FkjaxWarning")


def known_with(name, likelihood):
    known = case(name) if name == "binary-bma" else case(name, references.OWN)
    return known._replace(model=known.model.replace(likelihood=likelihood))


def fitted(known, **options):
    return fkjax.fit(known.data, model=known.model, **known.roles | options)


def failures(comparisons):
    return [each for each in comparisons if not each.passed]


@pytest.fixture(scope="module")
def student():
    return known_with("student-bma", functions.robust)


@pytest.mark.parametrize(
    ("name", "likelihood", "way"),
    [
        ("student-bma", functions.robust, "importance"),
        slow("centres-bma", functions.by_centre, "accept"),
        slow("binary-bma", functions.logistic, "importance"),
    ],
)
def test_the_posterior_is_exact(name, likelihood, way):
    posterior = fitted(known := known_with(name, likelihood), draws=6000)
    assert fit_of(posterior).draws.correction.startswith(way)
    assert failures(of_posterior(known, posterior)) == []


@pytest.mark.slow
def test_without_the_density_of_the_parameters_proposal_it_is_not(monkeypatch):
    monkeypatch.setattr(Own, "log_density", lambda own, scores: 0 * scores.sum(axis=-1))
    known = known_with("student-bma", partial(functions.robust))  # which compiles afresh
    assert failures(of_posterior(known, fitted(known, draws=6000)))


@pytest.mark.slow
def test_the_simulators_fallback_is_exact_for_random_effects():
    known = known_with("centres-bma", functions.by_centre)
    known = known._replace(at=known.at.assign(centre=0))
    effects, sampled = repeated_analyses(known, Lanes(np.ones(40, bool), 1, 1), Effort(400, True))
    assert failures(known.compare(effects, sampled.inclusion)) == []


def test_its_sites_come_back_by_name_and_outlive_it(student, tmp_path):
    posterior = fitted(student)
    tree, y = posterior.to_arviz(), student.data["y"].to_numpy()
    scale, mean = tree["posterior"]["scale"].to_numpy()[..., None], posterior.draws("fitted")
    right = stats.t.logpdf(y, 4, mean, scale)
    np.testing.assert_allclose(tree["log_likelihood"]["outcome"], right, rtol=1e-9)
    noise = (tree["posterior_predictive"]["outcome"].to_numpy() - mean) / scale
    assert stats.kstest(noise.ravel()[::20], "t", [4]).pvalue > 1e-4
    assert az.loo(tree) is not None
    assert not tree["sample_stats"]["diverging"].any()
    assert posterior.parameters().loc["scale", "mean"] == pytest.approx(scale.mean())
    assert "scale" in posterior.summary()
    assert pickle.loads(pickle.dumps(posterior)).summary() == posterior.summary()

    posterior.save(tmp_path)
    loaded = fkjax.load(tmp_path)
    assert loaded.to_dict() == posterior.to_dict()
    assert loaded.summary() == posterior.summary()
    with pytest.raises(fkjax.InputError, match="robust is not kept"):
        loaded.draws("predictive")


@pytest.mark.slow
def test_the_test_does_not_rest_on_it_and_a_claim_keeps_its_scale(student):
    def hundredfold(predictor, patients, y=None):
        functions.robust(predictor / 100, patients, y)

    data = student.data.assign(y=student.data["y"] + 2 * student.data["t"])
    options = student.roles | {"splines": ["x"], "candidate_knots": 2, "subgroups": ["x > 0.5"]}
    plain = fkjax.fit(data, **options)
    own = fkjax.fit(data, **options, likelihood=hundredfold, coef_variance=1e5)
    assert (own.mean_p_value, own.p_value) == (plain.mean_p_value, plain.p_value)
    assert own.to_dict()["certified"] == plain.to_dict()["certified"] != []
    assert own.average_effect()["mean"] > 100
    assert own.to_dict()["claim_bound"] < own.to_dict()["claim_estimate"] < 2.5


@pytest.mark.slow
def test_a_prior_on_the_controls_is_not_diluted_by_padding(student):
    def earlier_trials(predictor, patients, y=None):
        controls = jnp.mean(predictor, where=patients["treated"] == 0)
        numpyro.sample(
            "earlier", dist.Normal(numpyro.deterministic("controls", controls), 0.01), obs=1.0
        )
        functions.robust(predictor, patients, y)

    posterior = fitted(student._replace(model=student.model.replace(likelihood=earlier_trials)))
    controls = posterior.draws("fitted")[..., student.data["t"] == 0].mean(axis=-1)
    np.testing.assert_allclose(posterior.to_arviz()["posterior"]["controls"], controls)
    assert controls.mean() == pytest.approx(1, abs=0.01)
    assert controls.std() == pytest.approx(0.01, rel=0.1)


def observing(make, **options):
    return lambda eta, patients, y=None: numpyro.sample("y", make(eta, patients), obs=y, **options)


@pytest.mark.parametrize(
    ("function", "remedy"),
    [
        ("attacks", "a study file runs no code"),
        (lambda eta: None, r"f\(predictor, patients, y=None\)"),
        (lambda eta, _, y=None: numpyro.sample("obs", dist.Normal(eta), obs=y), "no site 'y'"),
        (lambda eta, _, y=None: numpyro.factor("y", -((y - eta) ** 2)), "no site 'y'"),
        (lambda eta, _, y=None: numpyro.sample("y", dist.Normal(eta)), "obs=y"),
        (observing(lambda eta, _: dist.Normal(eta[:, None])), "added axis"),
        (observing(lambda eta, _: dist.Normal(eta).to_event(1)), "to_event"),
        (observing(lambda eta, _: dist.Normal(eta + np.zeros(400))), "from `patients`"),
        (observing(lambda eta, _: dist.Normal(eta if eta[0] > 0 else 0)), "no `if`"),
        (observing(lambda eta, _: dist.Normal(eta, numpyro.param("s", 1.0))), "Give it a prior"),
        (observing(lambda eta, _: dist.Normal(numpyro.sample("u", dist.Normal(eta)))), "Terms"),
        (
            observing(lambda eta, _: dist.Normal(eta * numpyro.sample("k", dist.Poisson(1)))),
            "Sum it",
        ),
        (
            observing(lambda eta, _: dist.Normal(eta + numpyro.sample("coef", dist.Normal()))),
            "Rename",
        ),
    ],
)
def test_a_function_is_refused_as_it_is_given(function, remedy):
    with pytest.raises(fkjax.InputError, match=remedy):
        fkjax.Model(likelihood=function)


@pytest.mark.parametrize(
    ("function", "remedy"),
    [
        (observing(lambda eta, _: dist.LogNormal(eta)), "no finite density"),
        (observing(lambda eta, _: dist.Normal(eta - eta.mean())), "rows of padding"),
        (observing(lambda eta, x: dist.Normal(eta + jnp.ones(1)[x["site"]])), "numbered from 0"),
        (observing(lambda eta, x: dist.Normal(eta * x["exposure"])), "this family lacks"),
        (observing(lambda eta, x: dist.Normal(eta * x["weight"])), "unknown column 'weight'"),
        (lambda eta, _, y=None: numpyro.sample("y", dist.Normal(eta), obs=y / 2), "as it is given"),
    ],
)
def test_or_once_it_meets_the_patients(student, function, remedy):
    with pytest.raises(fkjax.InputError, match=remedy):
        fitted(
            student._replace(data=student.data.assign(site=["a", "b"] * 90)), likelihood=function
        )


def made_by(model, **outcome):
    return STUDY.replace(
        outcome={"model": model, "baseline": "x - 0.5"} | outcome,
        design=STUDY.design.replace(test="subgroups", subgroups=["x > 0.5"])
        if outcome.get("family") != "survival"
        else {"looks": [100], "patients": 200, "accrual_rate": 10, "subgroups": ["x > 0.5"]},
        scenarios={"works": {"effect": "0.8 * x"}, "null": {"effect": "0"}},
        methods={"cutoff": STUDY.methods["cutoff"]},
    )


def frail(predictor, patients, y=None):
    frailty = numpyro.sample("frailty", dist.Normal(jnp.zeros_like(predictor), 0.5))
    numpyro.sample("y", dist.Poisson(jnp.exp(predictor + frailty)), obs=y)


CUTS = np.array([-1.0, 0.5])


def mean_level(predictor):
    return special.expit(predictor[:, None] - CUTS).sum(axis=1)


# A generator with its family, and the claim's truth from the predictors in the two arms.
@pytest.mark.parametrize(
    ("model", "family", "truth"),
    [
        (
            observing(lambda eta, x: dist.LogNormal(eta, 1 - x["treated"] / 2)),
            "gaussian",
            lambda a, b: np.mean(np.exp(b + 1 / 8) - np.exp(a + 1 / 2)),
        ),
        slow(
            observing(lambda eta, _: dist.Bernoulli(dist.Normal().cdf(eta))),
            "binary",
            lambda a, b: np.mean(special.ndtr(b) - special.ndtr(a)),
        ),
        slow(frail, "count", lambda a, b: np.log(np.exp(b).sum() / np.exp(a).sum())),
        slow(
            observing(lambda eta, _: dist.OrderedLogistic(eta, CUTS)),
            "ordinal",
            lambda a, b: np.mean(mean_level(b) - mean_level(a)),
        ),
        slow(
            observing(lambda eta, _: dist.Weibull(jnp.exp(-eta), 2.0)),
            "survival",
            lambda a, b: np.mean(2 * (b - a)),
        ),
    ],
)
def test_the_truth_is_the_generators_own(model, family, truth):
    world = World(made_by(model, family=family, lower_is_better=False))
    world.check()
    x = world.outside[:, 0]
    right = [truth(own - 0.5, 1.8 * own - 0.5) for own in (x, x[x > 0.5])]
    np.testing.assert_allclose(world.mean_benefits("works", "cutoff"), right, rtol=2e-3)
    assert family == "gaussian" or world.is_null("null", "cutoff")


@pytest.mark.parametrize(
    ("model", "outcome", "remedy"),
    [
        (functions.robust, {"sd": 1}, "sd does not apply where a model"),
        (functions.robust, {"family": "binary"}, "whole numbers from 0 to 1"),
        (functions.robust, {"family": "ordinal"}, "a few levels"),
        (functions.by_centre, {"family": "binary"}, "unknown biomarker 'centre'"),
        (observing(lambda eta, _: dist.Normal(eta - eta.mean())), {}, "drawn alone"),
        (observing(lambda eta, _: dist.Cauchy(eta)), {}, "no mean"),
    ],
)
def test_a_generator_is_refused(model, outcome, remedy):
    with pytest.raises(fkjax.InputError, match=remedy):
        World(made_by(model, **outcome)).check()


@pytest.mark.slow
def test_a_site_that_each_trial_draws_gives_each_its_truth():
    def scaled(predictor, patients, y=None):
        unit = numpyro.sample("unit", dist.LogNormal(0, 1))
        numpyro.sample("y", dist.Normal(unit * predictor, unit / 10), obs=y)

    study = made_by(scaled, lower_is_better=False).vary("cutoff", looks=[300])
    trials = simulate(study, scenarios=["works"], trials=256).trials.query("claim == 'everyone'")
    assert np.log(trials["claim_truth"] / 0.4).std() == pytest.approx(1, abs=Z / np.sqrt(2 * 200))
    assert np.log(trials["claim_estimate"] / trials["claim_truth"]).abs().max() < 0.3


def changed(predictor, patients, y=None):
    return functions.attacks(predictor + 0.01 * (patients["x"] > 0.9), patients, y)


@pytest.mark.slow
def test_it_runs_through_a_whole_trial_and_may_not_change(tmp_path):
    run = simulate(OWN, trials=128, out=tmp_path / "run")
    trials = run.trials.query("scenario == 'step' and looks == 2 and enriched == 1")
    trial = fkjax.replay(run, scenario="step", method="cutoff", trial=trials["trial"].iloc[0])
    previous = None
    for look in (1, 2):
        options = {"look": look, "previous": previous, "out": tmp_path / str(look)}
        decision = fkjax.interim(OWN, trial.data(look), method="cutoff", **options).decision
        previous = options["out"]
        assert decision.action == trial.looks["action"][look]
        assert decision.z == pytest.approx(trial.looks["z"][look], abs=0.01)
    fkjax.protocol(OWN, method="cutoff", run=run, out=tmp_path / "protocol.html")
    assert "numpyro function attacks" in (tmp_path / "protocol.html").read_text("utf-8")

    other = OWN.vary("cutoff", likelihood=changed)
    with pytest.raises(fkjax.InputError, match="has changed since the previous look"):
        fkjax.interim(other, trial.data(2), method="cutoff", look=2, previous=tmp_path / "1")
    for study in (other, OWN.replace(outcome=OWN.outcome.replace(model=changed))):
        with pytest.raises(fkjax.InputError, match="restore that function"):
            simulate(study, trials=128, out=tmp_path / "run")
    same = OWN.vary("cutoff", likelihood=handlers.condition(functions.attacks, {}))
    assert simulate(same, trials=128, out=tmp_path / "run").trials.equals(run.trials)
