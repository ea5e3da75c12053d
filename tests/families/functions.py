"""Likelihoods and generators, as a user would write them."""

import jax.numpy as jnp
import numpyro
from numpyro import distributions as dist

CENTRES = 12


def attacks(predictor, patients, y=None):
    shape = numpyro.sample("shape", dist.LogNormal(0, 1))
    mean = jnp.exp(predictor) * patients["exposure"]
    numpyro.sample("y", dist.NegativeBinomial2(mean, shape), obs=y)


def inflated(predictor, patients, y=None):
    never = numpyro.sample("never", dist.Beta(2, 4))
    shape = numpyro.sample("shape", dist.LogNormal(0, 1))
    counts = dist.NegativeBinomial2(jnp.exp(predictor) * patients["exposure"], shape)
    numpyro.sample("y", dist.ZeroInflatedDistribution(counts, gate=never), obs=y)


def robust(predictor, patients, y=None):
    scale = numpyro.sample("scale", dist.LogNormal(0, 2))
    numpyro.sample("y", dist.StudentT(4, predictor, scale), obs=y)


def logistic(predictor, patients, y=None):
    numpyro.sample("y", dist.Bernoulli(logits=predictor), obs=y)


def by_centre(predictor, patients, y=None):
    spread = numpyro.sample("spread", dist.HalfNormal(1))
    with numpyro.plate("centres", CENTRES):
        level = numpyro.sample("level", dist.Normal(0, spread))
    numpyro.sample("y", dist.Bernoulli(logits=predictor + level[patients["centre"]]), obs=y)
