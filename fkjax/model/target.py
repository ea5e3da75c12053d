"""A data set and a prior, reduced to what the sampler needs. Nothing here grows with n.

A family builds it. Coefficients are in prior standard deviations, so their prior is N(0, I).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from fkjax.errors import InputError
from fkjax.model.basis import Basis
from fkjax.model.prior import StructurePrior


class Statistics(NamedTuple):
    """With Z = [X y], the Gram matrix Z'WZ. Its quadratic form at [b, -1] is the residual sum."""

    gram: Float[Array, "augmented augmented"]
    patients: Float[Array, ""]

    def log_density(self, coef: Float[Array, "*draws columns"]) -> Float[Array, "*draws"]:
        """At unit variance, up to a constant."""
        return coef @ self.gram[-1, :-1] - jnp.sum(coef @ self.gram[:-1, :-1] * coef, axis=-1) / 2


class Own(NamedTuple):
    """A likelihood's own parameters, freed of limits, as the surrogate has them.

    They are linear in the coefficients, and in standard normal scores that are first skewed.
    """

    mean: Float[Array, " size"]
    slopes: Float[Array, "size columns"]
    root: Float[Array, "size size"]
    skew: Float[Array, " size"]  # the rate at which one tail grows; never just 0

    def given(self, coef: Array, scores: Float[Array, "*draws size"]) -> Array:
        grown = jnp.expm1(self.skew * scores) - jnp.expm1(self.skew**2 / 2)  # whose mean is 0
        skewed = (scores + grown / self.skew) / 2
        return self.mean + coef @ self.slopes.T + skewed @ self.root.T

    def log_density(self, scores: Float[Array, "*draws size"]) -> Float[Array, "*draws"]:
        """Of the parameters that these give, up to a constant."""
        return -jnp.sum(scores**2 / 2 + jax.nn.softplus(self.skew * scores), axis=-1)


class Target(NamedTuple):
    """The posterior to be sampled."""

    statistics: Statistics
    basis: Basis
    structure_prior: StructurePrior
    noise_shape: Any  # None if there is no noise to draw: the variance then stays as it starts
    noise_rate: Any
    coef_sd: Float[Array, " columns"]
    centre: Float[Array, ""]
    own: Own | None = None
    means: Any = None  # of the scaled columns, if no intercept is wanted: predictors then average 0

    def without_intercept(self, design: Array, used: Array) -> "Target":
        means = self.coef_sd * jnp.mean(design, axis=1, where=used)
        return self._replace(centre=jnp.zeros(()), means=means)

    def scaled(self, design: Float[Array, "columns n"]) -> Array:
        """What multiplies the coefficients, for a predictor less the `centre`."""
        scaled = design * self.coef_sd[:, None]
        return scaled if self.means is None else scaled - self.means[:, None]

    def in_outcome_units(self, coef: Array) -> Array:
        level = self.centre if self.means is None else -coef @ self.means
        return (coef * self.coef_sd).at[..., 0].add(level)


def initial_variance(target: Target) -> Float[Array, ""]:
    """The noise variance to start from, as if the outcome were all noise."""
    if target.noise_shape is None:
        return jnp.ones(())
    gram, count = target.statistics
    return (target.noise_rate + gram[-1, -1] / 2) / (target.noise_shape + count / 2)


def require_float64(*arrays: Array) -> None:
    if not jax.config.jax_enable_x64 or any(x.dtype != jnp.float64 for x in arrays):  # type: ignore[attr-defined]
        raise InputError(
            "fkjax's kernels need float64. Call numpyro.enable_x64() at the start of the program, "
            "or build the arrays and run inside `with jax.enable_x64(True):`, outside any jit."
        )
