"""Random choices made from uniforms."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

T = TypeVar("T")


def pick(u: Float[Array, ""], weights: Array) -> Int[Array, ""]:
    """An index with probability proportional to its weight.

    A mask gives a uniform choice; an empty mask gives `len(weights)`.
    """
    totals = running_totals(weights.astype(u.dtype))
    return jnp.sum(totals <= u * totals[-1])


def running_totals(weights: Float[Array, " n"]) -> Float[Array, " n"]:
    """Cumulative sums by a matrix product, which for a short axis is much faster than `cumsum`."""
    return weights @ np.triu(np.ones((len(weights), len(weights))))


def lowest(lots: Array, among: Any, count: Array) -> Bool[Array, "..."]:
    """A uniform choice of `count` places `among` some."""
    ranks = jnp.sum(among[..., None, :] & (lots[..., None, :] < lots[..., None]), axis=-1)
    return among & (ranks < count)


def metropolis(u: Float[Array, ""], log_ratio: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether to accept. NaN rejects."""
    return jnp.log(u) < log_ratio


def select(condition: Bool[Array, "..."], chosen: T, otherwise: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
