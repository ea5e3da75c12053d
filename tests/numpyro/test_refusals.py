"""What the kernel refuses, and which step it gives the rest. Tracing shows both, so none is run."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import handlers
from numpyro.distributions import MultivariateNormal, Normal, StudentT, TruncatedNormal
from numpyro.infer import MCMC, NUTS, Gibbs

from fkjax import FkjaxWarning, InputError
from fkjax.numpyro import FreeKnotKernel
from fkjax.numpyro.conditional import Call, Conditional
from fkjax.numpyro.results import _field_prefix
from fkjax.numpyro.terms import block_of
from tests.numpyro import cases

KEY = jax.random.key(0)
TRIAL = cases.trial()
Y, ARM = TRIAL.y.to_numpy(), TRIAL.trt.to_numpy()


@pytest.fixture(scope="module")
def terms():
    return cases.terms_of(TRIAL)


def start(kernel, *arguments, given=None):
    return jax.eval_shape(lambda: kernel.init(KEY, 10, given, arguments, {}))


def observe(mean, sd=1.0, name="y"):
    numpyro.sample(name, Normal(mean, sd), obs=Y)


def plain(terms):
    observe(terms.sample())


LINEAR = {
    "offset and noise by row": lambda m: observe(2 * m + ARM, 1 + ARM),
    "two outcomes": lambda m: (observe(m), observe(m[::-1] - m.mean(), name="other")),
    "masked": handlers.mask(observe, ARM == 1),
    "weighted": handlers.scale(observe, 1.0 + ARM),
}
OTHER = {
    "curved mean": lambda m: observe(m * m),
    "rounded mean": lambda m: observe(m.astype(int)),
    "clipped mean": lambda m: observe(jnp.where(m > 0, m, 0)),
    "noise follows the mean": lambda m: observe(m, jnp.exp(m)),
    "only the noise": lambda m: observe(0.0, m),
    "heavy tails": lambda m: numpyro.sample("y", StudentT(4, m), obs=Y),
    "truncated": lambda m: numpyro.sample("y", TruncatedNormal(m, low=0), obs=Y),
    "correlated": lambda m: numpyro.sample("y", MultivariateNormal(m, np.eye(len(Y))), obs=Y),
    "further factor": lambda m: (observe(m), numpyro.factor("penalty", -jnp.abs(m).sum())),
}


@pytest.mark.parametrize("name", [*LINEAR, *OTHER])
def test_only_linear_gaussian_models_get_the_exact_step(terms, name, recwarn):
    kernel = FreeKnotKernel(lambda: (LINEAR | OTHER)[name](terms.sample()))
    assert start(kernel).exact == (name in LINEAR)
    warned = any("link function" in str(each.message) for each in recwarn)
    assert warned == (name not in (*LINEAR, "heavy tails", "correlated", "further factor"))


@pytest.mark.parametrize("name", LINEAR)
def test_the_exact_step_sees_the_model_s_own_density(terms, name):
    @jax.jit
    def gaps(predictors):
        model = Conditional(Call(lambda: LINEAR[name](terms.sample()), (), {}), sites, KEY)
        return jax.vmap(lambda p: model.log_density(p) + jnp.sum(model.residuals(p) ** 2) / 2)(
            predictors
        )

    sites = {"fk_included": np.ones(4, int), "fk_knots": np.zeros((4, 2), int)}
    sites["fk_raw"] = np.zeros(14)
    assert np.ptp(np.asarray(gaps(np.random.default_rng(0).normal(size=(3, len(Y)))))) < 1e-8


def with_latent_noise(terms):
    observe(terms.sample(), jnp.exp(numpyro.sample("log_sd", Normal())))


def with_two(terms):
    observe(terms.sample() + cases.terms_of(TRIAL, name="second").sample())


def subsampled(terms):
    mean = terms.sample()
    with numpyro.plate("patient", len(Y), subsample_size=10) as rows:
        numpyro.sample("y", Normal(mean[rows]), obs=jnp.asarray(Y)[rows])


def in_a_plate(terms):
    with numpyro.plate("patient", len(Y)):
        plain(terms)


def reading_a_site(terms):
    with handlers.trace() as sites:
        plain(terms)
    numpyro.factor("sparsity", -sites["fk_knots"]["value"].sum())


REFUSED = {
    "cannot sample the latent sites": with_latent_noise,
    "one kernel samples one Terms": with_two,
    "is subsampled": subsampled,
    "outside every plate": in_a_plate,
    "in no other way": reading_a_site,
    "found no terms": lambda terms: observe(0.0),
    "not renamed": handlers.scope(plain, "inner"),
    "must own all": handlers.condition(plain, {"fk_included": np.ones(4, int)}),
    "masked or scaled": handlers.scale(plain, 0.5),
    "is masked": handlers.mask(plain, False),
}


@pytest.mark.parametrize("reason", REFUSED)
def test_models_that_would_be_sampled_wrongly_are_refused(terms, reason):
    with pytest.raises(InputError, match=reason):
        start(FreeKnotKernel(REFUSED[reason]), terms)


def test_blocks_that_would_be_sampled_wrongly_are_refused(terms):
    def moving_knots():
        shift = numpyro.sample("shift", Normal())
        data = {name: TRIAL[name].to_numpy() for name in TRIAL}
        plain(cases.terms_of(data | {"x": data["x"] + shift * ARM}))

    with pytest.raises(InputError, match="depend on the latent site 'shift'"):
        start(Gibbs([(FreeKnotKernel(moving_knots), terms.sites), (NUTS(moving_knots), None)]))
    with pytest.raises(InputError, match="must own all"):
        start(Gibbs([(FreeKnotKernel(plain), terms.sites[:2]), (NUTS(plain), None)]), terms)


def test_each_terms_get_their_own_blocks_moves(terms):
    other = cases.terms_of(TRIAL, name="noise")
    kernel = Gibbs([(FreeKnotKernel(plain), other.sites), (FreeKnotKernel(plain), None)])
    assert _field_prefix(block_of(other), kernel) == "block_states.0."
    assert _field_prefix(block_of(terms), kernel) == "block_states.1."


def test_nuts_alone_names_the_remedy(terms):
    with pytest.raises(RuntimeError, match="FreeKnotKernel"):
        start(NUTS(plain), terms)


@pytest.mark.parametrize("family", ["BernoulliLogits", "LogNormal"])
def test_a_prior_scaled_to_the_outcome_is_warned_of_under_a_link(family):
    trial = cases.trial("logistic")
    terms, y = cases.terms_of(trial), trial.y.to_numpy() + (family == "LogNormal")

    def model():
        numpyro.sample("y", getattr(numpyro.distributions, family)(terms.sample()), obs=y)

    with pytest.warns(FkjaxWarning, match="coef_variance"):
        start(FreeKnotKernel(model))


def test_misuse_names_the_remedy(terms):
    with jax.enable_x64(False), pytest.raises(InputError, match="enable_x64"):
        cases.terms_of(TRIAL)
    with pytest.raises(InputError, match="1 of the 60 rows"):
        cases.terms_of(TRIAL.assign(x=TRIAL.x.where(TRIAL.index > 0)))
    with pytest.raises(InputError, match="should be a numpyro model"):
        FreeKnotKernel(terms)
    with pytest.raises(InputError, match="takes one argument"):
        start(FreeKnotKernel(), TRIAL)
    with pytest.raises(InputError, match="needs the shape"):
        start(FreeKnotKernel(), terms, given={"fk_raw": np.zeros(3)})
    with pytest.raises(InputError, match="declared twice"):
        start(FreeKnotKernel(lambda: (plain(terms), terms.sample(at=TRIAL))))
    with pytest.raises(InputError, match="has been run"):
        terms.posterior(MCMC(FreeKnotKernel(), num_warmup=1, num_samples=1))
