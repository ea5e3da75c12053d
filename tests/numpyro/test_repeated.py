"""Several rows for each patient, and a run's names in ArviZ."""

import re
import warnings

import jax
import numpy as np
import numpyro
import pytest
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS, DiscreteGibbs, Gibbs

import fkjax
from fkjax import FkjaxWarning, InputError
from fkjax.numpyro import FreeKnotKernel, Terms
from tests.examples import ROLES, Z, binomial_error
from tests.numpyro import repeated

MODEL, DESIGN = fkjax.Model(**repeated.MODEL), fkjax.Design(looks=[60], test="randomisation")
DATA = repeated.visits(np.random.default_rng(0), effect=1.5)
Y = DATA["y"].to_numpy()


def run(model, terms, *arguments, blocks=(), draws=3000):
    kernel = Gibbs([(FreeKnotKernel(model), terms.sites), *blocks, (NUTS(model), None)])
    mcmc = MCMC(kernel, num_warmup=draws // 10, num_samples=draws, progress_bar=False)
    diverging = f"block_states.{1 + len(blocks)}.diverging"
    mcmc.run(jax.random.key(0), terms, *arguments, extra_fields=[diverging])
    return mcmc


@pytest.fixture(scope="module")
def fitted():
    with jax.enable_x64(True):
        terms = Terms(MODEL, DATA, **ROLES, id="subject")
        return terms, run(repeated.centred, terms, Y)


def test_arviz_finds_the_divergences(fitted):
    terms, mcmc = fitted
    found = terms.to_arviz(mcmc).sample_stats["diverging"]
    np.testing.assert_array_equal(found[0], mcmc.get_extra_fields()["block_states.1.diverging"])


def test_knots_counts_and_tests_go_by_patients(fitted, tmp_path):
    terms, mcmc = fitted
    terms.posterior(mcmc).save(tmp_path)
    posterior, means = fkjax.load(tmp_path), DATA.groupby("subject", sort=False).mean()
    np.testing.assert_allclose(
        posterior.knots()["knot"][:3], means["x"].quantile([0.25, 0.5, 0.75])
    )
    assert f"has 60 patients ({means['arm'].sum():.0f} treated" in posterior.summary()
    assert f"in {len(DATA)} rows" in posterior.summary()
    assert posterior.effect().index.tolist() == means.index.tolist()
    assert posterior.subspace().prevalence == posterior.subspace().contains(means).mean()
    assert posterior.p_value == fkjax.fit(means, **ROLES, model=MODEL).p_value
    with pytest.raises(fkjax.InputError, match="would ignore your numpyro model"):
        posterior.decide(DESIGN)
    assert posterior.diagnostics()["ess"].min() > 400


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains have not converged")
def test_the_recipe_is_the_same_model_as_effects_added_to_the_rows(fitted):
    terms, mcmc = fitted
    patient = np.asarray(terms.patient)
    other = run(lambda terms, y: repeated.added(terms, patient, y), terms, Y, draws=20_000)
    at, found = {"x": [0.1, 0.5, 0.9]}, [terms.posterior(each) for each in (mcmc, other)]
    errors = [p.effect(at)["sd"] / p.diagnostics(at)["ess"] ** 0.5 for p in found]
    gaps = found[0].effect(at)["mean"] - found[1].effect(at)["mean"]
    assert (gaps.abs() < Z * np.hypot(*errors)).all()


@pytest.mark.slow
def test_the_level_holds_by_patients_and_not_by_rows():
    limit = 0.025 + Z * binomial_error(0.025, 500)
    assert repeated.level(500, by_patient=True) < limit < repeated.level(60, by_patient=False)


@pytest.mark.filterwarnings("ignore:The chains have not converged")
def test_visits_that_are_not_named_get_a_warning_and_no_p_value():
    arrays = {name: DATA[name].to_numpy() for name in ("x", "arm", "y")}
    coarse = DATA.assign(x=DATA["x"].round(1))
    for data, cause in [
        (coarse, "An identifier repeats"),
        ({name: coarse[name].to_numpy() for name in coarse}, "An identifier repeats"),
        (coarse.rename(columns={"subject": "child"}), "look alike have the same arm"),
        (arrays | {"x": arrays["x"].round(2)}, "look alike have the same arm"),
        (arrays, "look alike have the same arm"),
    ]:
        with pytest.warns(FkjaxWarning, match=f"{cause}.*as id="):
            terms = Terms(MODEL, data, **ROLES)
    mcmc = MCMC(FreeKnotKernel(), num_warmup=20, num_samples=100, progress_bar=False)
    mcmc.run(jax.random.key(0), terms)
    with pytest.warns(FkjaxWarning, match="as id="):  # which has lost its labels
        bare = jax.tree.map(lambda array: array, terms).posterior(mcmc)
    for posterior in (terms.posterior(mcmc), bare):
        assert (posterior.p_value, posterior.heterogeneity_p_value) == (None, None)
        assert not re.search("adjusted for selection|plain", posterior.summary())
        with pytest.raises(InputError, match="needs separate patients"):
            posterior.decide(DESIGN)
    with warnings.catch_warnings():
        warnings.simplefilter("error", FkjaxWarning)
        Terms(MODEL, coarse.drop_duplicates("subject"), **ROLES)
        Terms(MODEL, DATA, **ROLES, rows_are_patients=True)
        Terms(MODEL, DATA.assign(site="A"), **ROLES, id=["site", "subject"])


def test_what_is_refused_of_named_patients(fitted):
    for column in ("arm", "x"):
        with pytest.raises(InputError, match=f"{column} changes between the rows of patient 'P"):
            Terms(MODEL, DATA.assign(**{column: np.arange(len(DATA)) % 2}), **ROLES, id="subject")
    with pytest.raises(InputError, match="would take a patient's rows for independent"):
        MCMC(FreeKnotKernel(), num_warmup=1, num_samples=1).run(jax.random.key(0), fitted[0])


@pytest.mark.slow
@pytest.mark.parametrize("family", ["binary", "survival"])
@pytest.mark.filterwarnings("ignore::fkjax.FkjaxWarning")
def test_events_are_pooled_by_patient_and_keep_their_rows_in_the_likelihood(family):
    data = DATA.assign(y=np.exp(Y) if family == "survival" else Y > 1, event=Y < 1.5)
    roles = ROLES | {"family": family} | ({"event": "event"} if family == "survival" else {})
    named, rows = Terms(MODEL, data, **roles, id="subject"), Terms(MODEL, data, **roles)
    assert named.log_likelihood(Y) == pytest.approx(rows.log_likelihood(Y))
    first = data.sort_values("y").groupby("subject")["y"]
    right = (
        first.mean()
        if family == "binary"
        else first.min().where(first.min() < np.exp(1.5), first.max())
    )
    np.testing.assert_allclose(named._data.y, right[named._data.rows])


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_arviz_has_the_names_of_terms_knots_and_patients(fitted):
    import arviz as az

    terms, mcmc = fitted
    run, posterior = terms.to_arviz(mcmc), terms.posterior(mcmc)
    names = "fk_coef", "fk_included", "fk_knots", "level"
    means = {name: run.posterior[name].mean(("chain", "draw")).to_series() for name in names}
    for name, right in {
        "fk_coef": posterior.coefficients()["mean"],
        "fk_included": posterior.inclusion(),
    }.items():
        assert means[name].to_dict() == pytest.approx(right.to_dict())
    knot = posterior.knots().iloc[-1]
    assert means["fk_knots"][f"x:arm at {knot['knot']:.4g}"] == pytest.approx(knot["probability"])
    assert means["level"].corr(DATA.groupby("subject")["y"].mean()) > 0.99
    assert run.log_likelihood["y"].dims == ("chain", "draw", "row")
    assert {"fk_coef[arm]", "level[P7]"} <= set(az.summary(run, kind="stats").index)


@pytest.mark.slow
def test_the_advice_for_an_enumerated_site_leads_to_a_model_that_runs(fitted):
    def outliers(terms, y, **infer):
        mean, sigma = terms.sample(), numpyro.sample("sigma", dist.HalfNormal(2))
        with numpyro.plate("rows", len(y)):
            wild = numpyro.sample("wild", dist.Bernoulli(0.05), infer=infer)
            numpyro.sample("y", dist.Normal(mean, sigma * (1 + 9 * wild)), obs=y)

    terms, y = fitted[0], Y + 30 * (np.arange(len(Y)) == 5)
    with pytest.raises(InputError, match=r"Remove that mark.*DiscreteGibbs\(model\), \['wild'\]"):
        run(lambda terms, y: outliers(terms, y, enumerate="parallel"), terms, y)
    mcmc = run(outliers, terms, y, blocks=[(DiscreteGibbs(outliers), ["wild"])], draws=50)
    assert mcmc.get_samples()["wild"].mean(axis=0).argmax() == 5
