"""A model with nothing to jump between needs no factorisation in its sweeps.

Along the Gram matrix's eigenvectors, the coefficients are independent whatever the noise. So only
the noise is a chain, and all the coefficients are drawn at once from its path.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from fkjax.kernels import noise
from fkjax.model.target import Target


class Spectrum(NamedTuple):
    values: Float[Array, " columns"]
    vectors: Float[Array, "columns columns"]
    shift: Float[Array, " columns"]  # X'y along each vector

    def variances(
        self,
        u: Array,
        z: Array,
        z_coef: Float[Array, "sweeps columns"],
        start: Float[Array, ""],
        target: Target,
    ) -> Float[Array, " sweeps"]:
        """The noise variance after each sweep."""

        def sweep(variance: Array, numbers: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            mean, sd = self._moments(variance)
            coef = mean + sd * numbers[2]
            explained = jnp.sum(coef * (2 * self.shift - self.values * coef))
            misfit = (target.statistics.gram[-1, -1] - explained) / variance
            variance = noise.draw_variance(*numbers[:2], variance, target, misfit)
            return variance, variance

        return lax.scan(sweep, start, (u, z, z_coef @ self.vectors))[1]

    def draw(
        self, z: Float[Array, "sweeps draws columns"], variances: Float[Array, " sweeps"]
    ) -> tuple[Float[Array, "sweeps draws columns"], Float[Array, "sweeps columns"]]:
        """With their means. `z` is turned too, so that no library's choice of vectors shows."""
        mean, sd = self._moments(variances[:, None])
        turned = mean[:, None] + sd[:, None] * (z @ self.vectors)
        return turned @ self.vectors.T, mean @ self.vectors.T

    def _moments(self, variance: Array) -> tuple[Array, Array]:
        total = self.values + variance
        return self.shift / total, jnp.sqrt(variance / total)


def spectrum_of(target: Target) -> Spectrum:
    gram = target.statistics.gram
    values, vectors = jnp.linalg.eigh(gram[:-1, :-1], symmetrize_input=False)
    return Spectrum(jnp.maximum(values, 0), vectors, gram[-1, :-1] @ vectors)
