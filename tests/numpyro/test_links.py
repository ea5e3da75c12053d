"""Terms under a link, with and without their intercept."""

import jax
import numpy as np
import numpyro
import pytest
from numpyro import distributions as dist
from numpyro.distributions.transforms import SimplexToOrderedTransform
from numpyro.infer import MCMC, NUTS, Gibbs

import fkjax
from fkjax.analyses.posterior import fit_of
from fkjax.numpyro import FreeKnotKernel, Terms
from fkjax.validation.exact import case
from fkjax.validation.samplers import of_posterior

LEVELS = case("ordinal-bma")


def ordered(terms, y):
    shares = numpyro.sample("shares", dist.Dirichlet(np.ones(5)))
    cutpoints = numpyro.deterministic("cutpoints", SimplexToOrderedTransform()(shares))
    numpyro.sample("y", dist.OrderedLogistic(terms.sample(), cutpoints), obs=y)


def run(model, terms, y, draws):
    kernel = Gibbs([(FreeKnotKernel(model), terms.sites), (NUTS(model), None)])
    mcmc = MCMC(kernel, num_warmup=300, num_samples=draws, progress_bar=False)
    mcmc.run(jax.random.key(0), terms, y)
    return mcmc


@pytest.mark.slow
def test_an_ordered_logit_converges_to_the_exact_posterior(x64):
    terms = Terms(LEVELS.model, LEVELS.data, **LEVELS.roles)
    mcmc = run(ordered, terms, LEVELS.data["y"].to_numpy(), 8000)
    posterior, right = terms.posterior(mcmc), LEVELS.answers["parameter"]
    known = LEVELS._replace(answers=LEVELS.answers | {"parameter": None})
    assert [each for each in of_posterior(known, posterior) if not each.passed] == []
    assert fit_of(posterior).convergence.ess > 0.3 * 8000
    last = mcmc.get_samples()["cutpoints"][:, -1]
    assert last.mean() == pytest.approx(right["mean"], abs=0.1 * right["sd"])
    with pytest.raises(fkjax.InputError, match=r"Model\(likelihood=f\)"):
        posterior.decide(fkjax.Design(looks=[180]))


@pytest.mark.slow
def test_a_site_that_trades_off_with_the_intercept_is_named_and_freed(x64):
    def levelled(terms, y):
        level = numpyro.sample("level", dist.Normal(0, 10))
        numpyro.sample("y", dist.Normal(level + terms.sample(), 1), obs=y)

    y, roles = LEVELS.data["y"].to_numpy(), {"outcome": "y", "treatment": "t"}
    terms = Terms(LEVELS.model, LEVELS.data, **roles)
    with pytest.warns(fkjax.FkjaxWarning, match="your sites level .*intercept=False"):
        terms.posterior(run(levelled, terms, y, 2000))
    terms = Terms(LEVELS.model, LEVELS.data, **roles, intercept=False)
    level = (mcmc := run(levelled, terms, y, 2000)).get_samples()["level"]
    assert terms.posterior(mcmc).notes == ()
    assert (level.mean(), level.std()) == pytest.approx((y.mean(), len(y) ** -0.5), abs=0.008)
