"""Draw the noise variance given the coefficients."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from fkjax.kernels.choice import metropolis
from fkjax.model.target import Target


def draw_variance(
    u: Float[Array, ""],
    z: Float[Array, ""],
    variance: Float[Array, ""],
    target: Target,
    misfit: Array,
) -> Float[Array, ""]:
    """One round of Marsaglia and Tsang's gamma sampler, which needs two patients or more.

    Its rare rejection keeps the old variance instead of looping. Rejection does not depend on the
    state, so the step mixes an exact draw with staying put, and a batch never waits. `misfit` is
    the residual sum of squares over the old variance.
    """
    residual = jnp.maximum(misfit * variance, 0)
    d = target.noise_shape + target.statistics.patients / 2 - 1 / 3
    cube = (1 + z / jnp.sqrt(9 * d)) ** 3
    accepted = metropolis(u, z**2 / 2 + d * (1 - cube + jnp.log(cube)))
    return jnp.where(accepted, (target.noise_rate + residual / 2) / (d * cube), variance)
