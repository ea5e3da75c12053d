"""A data set and a prior, reduced to what the sampler needs. Nothing here grows with n.

A family builds it. Coefficients are in prior standard deviations, so their prior is N(0, I).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from fkjax.model.basis import Basis
from fkjax.model.prior import StructurePrior


class Patients(NamedTuple):
    x: Float[Array, "n biomarkers"]
    arm: Float[Array, " n"]
    outcome: Float[Array, " n"]
    used: Bool[Array, " n"]  # other rows are padding, or have no outcome


class Statistics(NamedTuple):
    """With Z = [X y], the Gram matrix Z'WZ. Its quadratic form at [b, -1] is the residual sum."""

    gram: Float[Array, "augmented augmented"]
    patients: Float[Array, ""]


class Target(NamedTuple):
    """The posterior to be sampled."""

    statistics: Statistics
    basis: Basis
    structure_prior: StructurePrior
    noise_shape: Float[Array, ""]
    noise_rate: Float[Array, ""]
    coef_sd: Float[Array, " columns"]
    centre: Float[Array, ""]

    def in_outcome_units(self, coef: Array) -> Array:
        return (coef * self.coef_sd).at[..., 0].add(self.centre)


def initial_variance(target: Target) -> Float[Array, ""]:
    """As if the outcome were all noise."""
    gram, count = target.statistics
    return (target.noise_rate + gram[-1, -1] / 2) / (target.noise_shape + count / 2)


def require_float64(array: Array) -> None:
    if not jax.config.jax_enable_x64 or array.dtype != jnp.float64:  # type: ignore[attr-defined]
        raise TypeError(
            "fkjax's kernels need float64. Call numpyro.enable_x64() first, or build the arrays "
            "and run inside `with jax.enable_x64(True):`, outside any jit."
        )
