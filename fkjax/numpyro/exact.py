"""Steps for a model that is linear and Gaussian in the predictor: one sweep of the sampler."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from fkjax.kernels.enumeration import Enumeration
from fkjax.kernels.sampler import Sampler, Schedule, build_sampler, thorough_jumps
from fkjax.kernels.state import MoveCounts, State
from fkjax.likelihoods.gram import sufficient_statistics
from fkjax.numpyro.conditional import Conditional
from fkjax.numpyro.sites import Values, to_coef, to_values

_FLAT = 1e-100


def step(key: Array, model: Conditional, values: Values) -> tuple[Values, MoveCounts]:
    """Offsets, weights and noise are all in the standardised residuals, so the variance is one."""
    layout, target = model.block.sampler.layout, model.block.sampler.target
    response, slope = jax.linearize(model.residuals, model.offset)
    whitened = -jax.vmap(slope)(target.scaled(model.design))
    statistics = sufficient_statistics(whitened, response, jnp.ones(len(response)))
    target = target._replace(statistics=statistics, noise_shape=None)
    return sweep(key, build_sampler(layout, target, tabulate=False), jnp.ones(()), values)[:2]


def uniform_step(key: Array, model: Conditional, values: Values) -> tuple[Values, MoveCounts]:
    """Where all rows have the same noise, the trial's own Gram matrix and tables still serve."""
    sampler, design = model.block.sampler, model.design
    layout, target = sampler.layout, sampler.target
    response, slopes = jax.jvp(model.residuals, (model.offset,), (design[0],))
    # A slope of zero hides the data. The floor does so too, without dividing by zero.
    slope = jnp.where(jnp.abs(slopes[0]) < _FLAT, _FLAT, slopes[0])
    response *= jnp.where(slope == _FLAT, 0, -1 / slope)
    last = jnp.append(target.coef_sd * (design @ response), response @ response)
    gram = target.statistics.gram.at[-1].set(last).at[:, -1].set(last)
    target = target._replace(statistics=target.statistics._replace(gram=gram), noise_shape=None)
    fresh = build_sampler(layout, target, tabulate=not layout.fixed)
    if isinstance(fresh.terms, Enumeration) and isinstance(sampler.terms, Enumeration):
        # Only this table holds the response. The compiler drops the rest of the fresh ones.
        terms = sampler.terms._replace(residual_columns=fresh.terms.residual_columns)
        fresh = fresh._replace(terms=terms)
    return sweep(key, fresh, slope**-2, values)[:2]


@jax.jit  # so that models share its trace
def sweep(
    key: Array, sampler: Sampler, variance: Array, values: Values
) -> tuple[Values, MoveCounts, Array]:
    """Also gives the variance, which is drawn anew if the target has a prior for it."""
    layout, target, keys = sampler.layout, sampler.target, jax.random.split(key)
    state = State(values.structure, to_coef(layout, target, values), variance)
    state, trace = sampler.run(keys[0], state, Schedule(1, thorough_jumps(layout)))
    values = to_values(keys[1], layout, target, state.structure, state.coef)
    return values, jax.tree.map(lambda counts: counts[0], trace.moves), state.variance
