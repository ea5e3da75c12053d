"""A quadratic stand-in for a log likelihood, on which the sampler runs, and the way back."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from fkjax.families.gram import ridge_inverse
from fkjax.model.layout import Layout
from fkjax.model.target import Statistics

_ITERATIONS = 8
_LONGEST_STEP, _WIDEST = 3.0, 9.0  # of any patient's predictor: its change, and its variance
_BLOCK = 128  # draws whose predictors are held at once


class Likelihood(Protocol):
    """One data set's. It may keep the patients in an order of its own."""

    def arrange(self, values: Float[Array, "n *more"]) -> Array:
        """From the patients' own order, into that which the other methods take."""

    def log_density(self, predictor: Float[Array, "n *draws"]) -> Float[Array, "*draws"]: ...

    def quadratic(self, design: Array, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The coefficients' information and slope, averaged over predictors with these moments."""


class Correction(NamedTuple):
    """The true likelihood of the coefficients, which are in prior standard deviations."""

    likelihood: Likelihood
    design: Float[Array, "columns n"]
    offset: Float[Array, ""]

    def log_density(self, coef: Float[Array, "*draws columns"]) -> Float[Array, "*draws"]:
        design, offset = self.design.T.astype(coef.dtype), self.offset.astype(coef.dtype)
        return self.likelihood.log_density(offset + jnp.matmul(design, coef.T, precision="highest"))

    def log_weights(self, surrogate: Statistics, coef: Float[Array, "draws columns"]) -> Array:
        blocks = jnp.pad(coef, ((0, -len(coef) % _BLOCK), (0, 0))).reshape(
            -1, _BLOCK, coef.shape[1]
        )
        true = lax.map(self.log_density, blocks).ravel()[: len(coef)]
        return true - surrogate.log_density(coef.astype(float))

    def settle(self, averaged: bool) -> tuple[Array, Array]:
        """By Newton's method, the mode; or the Gaussian that fits best on average, with each
        predictor's variance under it."""

        def improve(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            coef, variance = carry
            information, slope = self.quadratic(coef, variance)
            covariance = ridge_inverse(information)
            move = covariance @ (slope - coef)
            move *= jnp.minimum(1, _LONGEST_STEP / jnp.max(jnp.abs(move @ self.design)))
            if averaged:
                found = jnp.sum(self.design * (covariance @ self.design), axis=0)
                variance = (variance + jnp.clip(found, 1e-6, _WIDEST)) / 2
            return coef + move, variance

        start = jnp.zeros(len(self.design)), jnp.full(self.design.shape[1], 1e-6)
        return lax.fori_loop(0, _ITERATIONS, improve, start)

    def quadratic(self, coef: Array, variance: Array) -> tuple[Array, Array]:
        return self.likelihood.quadratic(self.design, self.offset + coef @ self.design, variance)


def secant(log_density: Callable[..., Array], mean: Array, variance: Array) -> tuple[Array, Array]:
    """Each patient's weight and slope, from the slopes one standard deviation to either side.

    A secant, unlike a second derivative, also finds the curvature of a density with kinks.
    """
    spread = jnp.sqrt(variance)
    below, above = jax.vmap(jax.grad(log_density))(jnp.stack([mean - spread, mean + spread]))
    weight, slope = jnp.maximum((below - above) / (2 * spread), 0), (below + above) / 2
    sound = jnp.isfinite(weight + slope)
    return jnp.where(sound, weight, 0), jnp.where(sound, slope, 0)


def surrogate_gram(layout: Layout, information: Array, shift: Array) -> Array:
    """The corner cancels in every ratio, but must keep each structure's matrix positive definite.

    Its bound holds as no embedding stretches a squared length more than `width` times.
    """
    root = jnp.linalg.cholesky(information + np.eye(layout.columns) / layout.width)
    corner = 2 * jnp.sum(jax.scipy.linalg.solve_triangular(root, shift, lower=True) ** 2)
    return jnp.vstack([jnp.column_stack([information, shift]), jnp.append(shift, corner)])
