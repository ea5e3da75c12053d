"""Effective sample size and R-hat from the means of blocks, kept up to date by running sums."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fkjax.engine.effort import CHAINS

PROBES = 12  # patients at whom precision is measured
_LAGS = 12


class Mixing(NamedTuple):
    """Sums over the blocks after warm-up, of each chain's mean effect at each probe."""

    within: Float[Array, " probes"]  # the variances within blocks
    total: Float[Array, "chains probes"]
    products: Float[Array, "lags probes"]
    first: Float[Array, "lags probes"]  # the totals of the first 0, 1, 2... blocks
    last: Float[Array, "lags chains probes"]  # the newest blocks

    @classmethod
    def empty(cls, *trials: int) -> "Mixing":
        shapes = (), (CHAINS,), (_LAGS,), (_LAGS,), (_LAGS, CHAINS)
        return cls(*(jnp.zeros((*trials, *shape, PROBES)) for shape in shapes))

    def add(self, effects: Float[Array, "chains draws probes"], block: Array) -> "Mixing":
        """`block` counts from 1."""
        means = jnp.mean(effects, axis=1)
        last = jnp.concatenate([means[None], self.last[:-1]])
        return Mixing(
            self.within + jnp.mean((effects - means[:, None]) ** 2, axis=(0, 1)),
            self.total + means,
            self.products + jnp.sum(last * means, axis=1),
            self.first + (np.arange(_LAGS) >= block)[:, None] * jnp.sum(means, axis=0),
            last,
        )

    def ess_and_r_hat(self, blocks: Array) -> tuple[Array, Array]:
        """The harmonic mean of the one over the probes, and the worst of the other."""
        count, lags, total = blocks * CHAINS, np.arange(_LAGS), jnp.sum(self.total, axis=0)
        mean, newest = total / count, np.tri(_LAGS, k=-1) @ jnp.sum(self.last, axis=1)
        pairs = (blocks - lags)[:, None] * CHAINS
        products = self.products - mean * (2 * total - self.first - newest) + pairs * mean**2
        variance = self.within / blocks + products[0] / count
        between = jnp.sum((self.total / blocks - mean) ** 2, axis=0) / (CHAINS - 1) / variance

        # Autocovariances count up to the first that is negative. If none is, chains may be stuck.
        lagged = jnp.where(lags < blocks, jnp.sum(products / variance, axis=1), 0)
        counted = np.tri(_LAGS) @ (lagged <= 0) == 0
        error = jnp.maximum(2 * lagged @ counted - lagged[0], 0) / (PROBES * count * (count - 1))
        error = jnp.maximum(error, counted[-1] * jnp.mean(between) / CHAINS)
        return 1 / error, jnp.sqrt(1 + jnp.max(between))
