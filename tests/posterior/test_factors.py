"""Variables with three or more levels."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpyro.infer import MCMC

import fkjax
from fkjax import FkjaxWarning, InputError
from fkjax.analyses.posterior import fit_of
from fkjax.numpyro import FreeKnotKernel, Terms
from fkjax.posterior.diagnostics import ess_and_r_hat
from tests.examples import TRIALS, Z
from tests.oracle import Oracle

# Five levels take two pieces of three slots, with one to spare.
MODEL = {"splines": ["x"], "factors": ["site"], "candidate_knots": 2}
NAMES = np.array(list("ABCDE"))
AT = pd.DataFrame({"x": np.linspace(0.1, 0.9, 5), "site": np.arange(5)})


def trial(effects, n=150):
    rng = np.random.default_rng(1)
    x, site, trt = rng.random(n), rng.integers(5, size=n), rng.integers(2, size=n)
    y = x + 0.4 * (site == 1) + trt * np.array(effects)[site] + rng.normal(size=n)
    return pd.DataFrame({"x": x, "site": site, "trt": trt, "y": y})


WEAK = trial([0, 1.2, 0, 0.9, -0.2])


def fit(data, names=NAMES, **options):
    named = data.assign(site=names[data["site"]])
    return fkjax.fit(named, outcome="y", treatment="trt", **MODEL | options)


def assert_exact(posterior, names=NAMES, **settings):
    right = Oracle(MODEL | settings, WEAK).summary(AT)
    effects, (mean, sd, _) = posterior.draws(at=AT.assign(site=names)), right["effect"].values()
    inclusion = np.array(list(right["inclusion"].values()))
    assert 0.1 < right["inclusion"]["site:trt"] < 0.9
    for draws, value in [
        (effects, mean),
        (((effects - mean) / sd) ** 2, 1),
        (fit_of(posterior).draws.included * 1.0, inclusion),
    ]:
        error = draws.std(axis=(0, 1)) / np.sqrt(ess_and_r_hat(draws)[0])
        assert np.all(np.abs(draws.mean(axis=(0, 1)) - value) < Z * error)


@pytest.mark.parametrize("names", [NAMES, np.array(["West", "9", "East", "10", "north"])])
def test_a_predictive_factor_matches_enumeration_under_any_names(names):
    assert_exact(fit(WEAK, names, draws=4000), names)


@pytest.mark.slow
def test_so_it_does_beside_many_knots():
    assert_exact(fit(WEAK, draws=4000, candidate_knots=6), candidate_knots=6)


@pytest.mark.slow
def test_so_it_does_through_numpyro(x64):
    terms = Terms(
        fkjax.Model(**MODEL), WEAK.assign(site=NAMES[WEAK["site"]]), outcome="y", treatment="trt"
    )
    mcmc = MCMC(FreeKnotKernel(), num_warmup=300, num_samples=8000, progress_bar=False)
    mcmc.run(jax.random.key(0), terms)
    assert_exact(terms.posterior(mcmc))


def test_words_screening_and_files_know_the_levels(tmp_path):
    posterior = fit(trial([-3, 4, -3, 4, -3], n=400))
    assert str(posterior.subspace()) == "site in {B, D}"
    assert {"site[A]", "site:trt[E]"} <= set(posterior.coefficients().index)
    posterior.save(tmp_path)
    with pytest.warns(FkjaxWarning) as caught:
        found = fkjax.screen(tmp_path, {"x": [0.5] * 4, "site": ["b", "C", "Z", None]})
    assert "has not seen the level 'Z'" in str(caught[0].message)
    assert found["eligible"].tolist() == [True, False, pd.NA, pd.NA]
    assert found["outside_range"].tolist() == [False, False, True, False]
    assert fkjax.load(tmp_path).summary() == posterior.summary()
    ticks = fkjax.plots.effect(posterior, "site").axes[0].get_xticklabels()
    assert [tick.get_text() for tick in ticks] == list(NAMES)
    assert len(fkjax.plots.effect(posterior, "x", by="site").axes) == 5


@pytest.mark.slow
def test_fifty_sites_agree_with_least_squares():
    rng = np.random.default_rng(0)
    site = np.append(np.arange(50), rng.integers(40, size=450))
    data = pd.DataFrame({"site": site, "trt": rng.integers(2, size=500), "x": rng.random(500)})
    data["y"] = 3 * rng.normal(size=50)[site] + data["trt"] + rng.normal(size=500)
    right = smf.ols("y ~ trt + x + C(site)", data).fit()
    for settings in ({"prognostic_only": "site"}, {}):
        found = fit(data, np.arange(50), **settings).average_effect()
        assert abs(found["mean"] - right.params["trt"]) < right.bse["trt"] / 2
        assert found["sd"] == pytest.approx(right.bse["trt"], rel=0.2)


@pytest.mark.slow
@pytest.mark.skipif(not TRIALS.is_dir(), reason="the real trials are not here")
def test_adjusting_indo_for_site_agrees_with_a_logistic_fit():
    data = pd.read_csv(TRIALS / "indo.csv")
    right = smf.logit("pancreatitis ~ arm + C(site)", data).fit(method="bfgs", maxiter=500, disp=0)
    roles = {"outcome": "pancreatitis", "treatment": "arm", "family": "binary"}
    roles["lower_is_better"] = True
    found = fkjax.fit(data, factors="site", prognostic_only="site", **roles).average_effect()
    assert abs(found["mean"] - right.params["arm"]) < right.bse["arm"] / 2
    assert found["sd"] == pytest.approx(right.bse["arm"], rel=0.1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"splines": ["x*site"]}, "cannot also be in another variable"),
        ({"factors": ["site", "site"]}, "given twice"),
        ({"splines": [], "cutoffs": {"x": 0.5}}, "no term for 'site'"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(InputError, match=message):
        fkjax.Model(**MODEL | settings)
