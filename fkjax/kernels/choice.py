"""Random choices made from uniforms."""

from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

T = TypeVar("T")


def pick(u: Float[Array, ""], weights: Array, beyond: Array | float = 0.0) -> Int[Array, ""]:
    """An index with probability proportional to its weight, or `len(weights)` with weight `beyond`.

    A mask gives a uniform choice; an empty mask gives `len(weights)`.
    """
    size = len(weights)
    cumulative = weights.astype(u.dtype) @ np.triu(np.ones((size, size)))
    return jnp.sum(cumulative <= u * (cumulative[-1] + beyond))


def metropolis(u: Float[Array, ""], log_ratio: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether to accept. NaN rejects."""
    return jnp.log(u) < log_ratio


def select(condition: Bool[Array, ""], chosen: T, otherwise: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
