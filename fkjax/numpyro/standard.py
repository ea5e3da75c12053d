"""The model of `fkjax.fit` as a numpyro model, and its step, which draws the noise too."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from jaxtyping import Array
from numpyro import distributions

from fkjax.kernels.sampler import Schedule, initial_state, thorough_jumps
from fkjax.kernels.state import MoveCounts, State
from fkjax.numpyro.sites import to_coef, to_values
from fkjax.numpyro.terms import Terms


def standard_model(terms: Terms, at: Any = None) -> None:
    """Gaussian outcomes: the trial's, which are observed, or new ones for the patients `at`."""
    mean, target = terms.sample(at), terms._arrays.sampler.target
    variance = distributions.InverseGamma(target.noise_shape, target.noise_rate)
    root = distributions.transforms.PowerTransform(0.5)
    sigma = numpyro.sample(noise_site(terms), distributions.TransformedDistribution(variance, root))
    observed = terms._arrays.patients.outcome if at is None else None
    with numpyro.plate("patient", len(mean)):
        numpyro.sample("outcome", distributions.Normal(mean, sigma), obs=observed)


def noise_site(terms: Terms) -> str:
    return f"{terms.name}_sigma"


@jax.jit
def start(key: Array, terms: Terms) -> dict[str, Array]:
    sampler, keys = terms._arrays.sampler, jax.random.split(key)
    return _sites(keys[0], terms, initial_state(keys[1], sampler.layout, sampler.target))


@jax.jit
def step(key: Array, terms: Terms, sites: dict[str, Array]) -> tuple[dict[str, Array], MoveCounts]:
    sampler, values, keys = terms._arrays.sampler, terms._values(sites), jax.random.split(key)
    coef = to_coef(sampler.layout, sampler.target, values)
    state = State(values.structure, coef, sites[noise_site(terms)] ** 2)
    state, trace = sampler.run(keys[0], state, Schedule(1, thorough_jumps(sampler.layout)))[:2]
    return _sites(keys[1], terms, state), jax.tree.map(lambda counts: counts[0], trace.moves)


def _sites(key: Array, terms: Terms, state: State) -> dict[str, Array]:
    sampler = terms._arrays.sampler
    values = to_values(key, sampler.layout, sampler.target, state.structure, state.coef)
    return terms._sites(values) | {noise_site(terms): jnp.sqrt(state.variance)}
