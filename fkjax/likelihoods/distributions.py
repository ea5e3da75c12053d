"""Two distributions, written for the many draws that are weighed. numpyro's own are far slower."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import digamma, gammaln
from jaxtyping import Array, Float
from numpyro.distributions import Distribution, GammaPoisson, constraints

_TABULATED = 48  # counts


class NegativeBinomial(GammaPoisson):
    pytree_data_fields = ("log_rate",)

    def __init__(self, concentration: Any, rate: Any, log_rate: Any) -> None:
        super().__init__(concentration, rate, validate_args=False)
        self.log_rate = log_rate

    @classmethod
    def of(cls, log_mean: Array, dispersion: Array) -> "NegativeBinomial":
        log_rate = -jnp.log(dispersion) - log_mean
        return cls(1 / dispersion, jnp.exp(log_rate), log_rate)

    def log_prob(self, value: Any) -> Array:
        size, y = self.concentration * 1.0, value * 1.0
        rising = _log_rising(size.reshape(()), y) if size.size == 1 else _plain(gammaln, size, y)
        found = rising - gammaln(y + 1) + size * self.log_rate - (size + y) * jnp.log(1 + self.rate)
        return jnp.where(self.support(value), found, -jnp.inf)


class ProportionalOdds(Distribution):
    """The levels have their `shares` at a predictor of 0. That raises the odds of higher ones."""

    pytree_data_fields = ("predictor", "shares")
    support = constraints.nonnegative_integer

    def __init__(self, predictor: Float[Array, " n"], shares: Float[Array, " levels"]) -> None:
        self.predictor, self.shares = predictor, shares
        super().__init__(predictor.shape, validate_args=False)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        latent = self.predictor + jax.random.logistic(key, sample_shape + self.batch_shape)
        return jnp.sum(jax.nn.sigmoid(latent)[..., None] > jnp.cumsum(self.shares)[:-1], axis=-1)

    def log_prob(self, value: Any) -> Array:
        return self.predictor + jnp.log(self.shares[value] / self._divisor(value))

    def total(self, value: Array, used: Array) -> Array:
        """Of the log densities. Logs would be most of the cost, so eight patients share each."""
        counts = jnp.sum(value == np.c_[: len(self.shares)], axis=1, where=used)
        divisors = jnp.where(used, self._divisor(value), 1)
        products = math.prod(jnp.split(divisors, math.gcd(len(divisors), 8)))
        return self.predictor @ used + jnp.log(self.shares) @ counts - jnp.sum(jnp.log(products))

    def _divisor(self, value: Any) -> Array:
        """A level's chance is its share times the odds, over this."""
        own = jnp.moveaxis(value[..., None] == np.arange(len(self.shares)), -1, 0).astype(float)
        ends, odds = jnp.cumsum(self.shares), jnp.exp(self.predictor)
        below, up_to = jnp.tensordot(jnp.array([ends - self.shares, ends]), own, 1)
        return (below + (1 - below) * odds) * (up_to + (1 - up_to) * odds)


def quickened(distribution: Any) -> Any:
    """With any of numpyro's negative binomials replaced by ours, as within a mixture."""

    def is_slow(part: Any) -> bool:
        return isinstance(part, GammaPoisson) and type(part).log_prob is GammaPoisson.log_prob

    def quick(part: Any) -> Any:
        if not is_slow(part):
            return part
        return NegativeBinomial(part.concentration, part.rate, jnp.log(part.rate))

    if not any(map(is_slow, jax.tree.leaves(distribution, is_leaf=is_slow))):
        return distribution
    return jax.tree.map(quick, distribution, is_leaf=is_slow)


@jax.custom_jvp
def _log_rising(size: Array, counts: Array) -> Array:
    """log Γ(size + count) - log Γ(size)."""
    return _looked_up(jnp.log, gammaln, size, counts)


@_log_rising.defjvp
def _rising_slope(values: Any, tangents: Any) -> tuple[Array, Array]:
    return _log_rising(*values), _looked_up(jnp.reciprocal, digamma, *values) * tangents[0]


def _looked_up(step: Any, whole: Any, size: Array, counts: Array) -> Array:
    """Small counts are few, so they share a table of running totals."""

    def from_table() -> Array:
        table = np.tri(_TABULATED, k=-1) @ step(size + np.arange(_TABULATED))
        return table.at[counts.astype(int)].get(mode="clip")

    return lax.cond(jnp.max(counts) < _TABULATED, from_table, lambda: _plain(whole, size, counts))


def _plain(whole: Any, size: Array, counts: Array) -> Array:
    return whole(size + counts) - whole(size)
