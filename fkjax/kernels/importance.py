"""From draws of a surrogate posterior to draws of the true one, by their importance weights."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int


def resample(log_weights: Float[Array, " n"], shares: ArrayLike) -> Int[Array, " count"]:
    """The draws at these shares of the total weight. Even steps keep a chain's order."""
    totals = jnp.cumsum(jax.nn.softmax(log_weights))
    return jnp.minimum(jnp.searchsorted(totals, shares * totals[-1]), len(totals) - 1)


def effective_share(log_weights: Float[Array, " n"]) -> Float[Array, ""]:
    """The effective sample size over the number of draws. It is 0 if any weight is undefined."""
    return jnp.nan_to_num(1 / jnp.sum(jax.nn.softmax(log_weights) ** 2) / len(log_weights))


def tail_index(log_weights: Float[Array, " n"]) -> Float[Array, ""]:
    """Hill's estimate for the largest weights. From a half on, their variance is infinite."""
    top = jnp.sort(log_weights)[-int(3 * len(log_weights) ** 0.5) :]
    return jnp.mean(top - top[0])
