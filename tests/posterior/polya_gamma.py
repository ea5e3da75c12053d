"""The logistic posterior with no surrogate and no weights, to hold the sampler's against.

Given Polson, Scott and Windle's Pólya-gamma variables, the likelihood is exactly Gaussian. They are
drawn in turn with a sweep that factorises every column.
"""

import jax
import jax.numpy as jnp
import numpy as np

from fkjax.kernels.sampler import Schedule, build_sampler, initial_state, thorough_jumps
from fkjax.likelihoods.gram import sufficient_statistics

_TERMS = 40  # of the series. The rest are replaced by their mean, and have 1e-6 of the variance.


def polya_gamma(key, tilt):
    tilt = jnp.maximum(jnp.abs(tilt), 1e-6)
    weights = 2 / ((2 * np.pi * (np.arange(_TERMS)[:, None] + 0.5)) ** 2 + tilt**2)
    departures = jax.random.exponential(key, weights.shape) - 1
    return jnp.tanh(tilt / 2) / (2 * tilt) + jnp.sum(weights * departures, axis=0)


def included(analyst, patients, seed, sweeps):
    """Which terms are present after each sweep of one chain."""
    layout = analyst.layout

    @jax.jit
    def chain(patients, keys):
        target = analyst.target(patients)
        true = analyst.correction(target, patients)

        def sweep(state, key):
            first, second = jax.random.split(key)
            weights = polya_gamma(first, true.offset + state.coef @ true.design)
            response = (patients.outcome - 0.5) / weights - true.offset
            given = sufficient_statistics(true.design, response, weights * patients.used)
            sampler = build_sampler(layout, target._replace(statistics=given), tabulate=False)
            state = sampler.run(second, state, Schedule(jumps=thorough_jumps(layout)))[0]
            return state, state.structure.included

        return jax.lax.scan(sweep, initial_state(keys[0], layout, target), keys[1:])[1]

    with jax.enable_x64(True):
        return np.asarray(chain(patients, jax.random.split(jax.random.key(seed), sweeps + 1)))
