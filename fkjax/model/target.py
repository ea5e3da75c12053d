"""A data set and a prior, reduced to what the sampler needs. Nothing here grows with n.

The likelihood enters through `sufficient_statistics` alone, as a weighted Gram matrix and a
working response. Coefficients are measured in prior standard deviations, so their prior is N(0, I).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from fkjax.model.basis import Basis, design_matrix, place_knots
from fkjax.model.layout import Layout
from fkjax.model.prior import Prior, StructurePrior, coefficient_sd, structure_prior

_BLOCK = 4096  # rows of the design matrix that are held at once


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


def sufficient_statistics(
    design: Float[Array, "columns n"], response: Float[Array, " n"], weight: Float[Array, " n"]
) -> Statistics:
    augmented = jnp.vstack([design, response])
    return Statistics((augmented * weight) @ augmented.T, jnp.sum(weight > 0, dtype=float))


def build_target(layout: Layout, prior: Prior, patients: Patients) -> Target:
    require_float64(patients.x)
    used = patients.used
    x, arm = jnp.where(used[:, None], patients.x, 0), jnp.where(used, patients.arm, 0)
    centre = jnp.where(prior.adaptive, jnp.mean(patients.outcome, where=used), 0)
    unit = jnp.where(prior.adaptive, jnp.std(patients.outcome, where=used, ddof=1), 1)
    basis = place_knots(layout, x, used)
    coef_sd = coefficient_sd(layout, prior) * unit

    def add_block(total: Statistics, block: Patients) -> tuple[Statistics, None]:
        design = design_matrix(layout, basis, block.x, block.arm) * coef_sd[:, None]
        part = sufficient_statistics(design, block.outcome, block.used.astype(float))
        return jax.tree.map(jnp.add, total, part), None

    rows = Patients(x, arm, jnp.where(used, patients.outcome - centre, 0), used)
    nothing = sufficient_statistics(jnp.zeros((layout.columns, 0)), jnp.zeros(0), jnp.zeros(0))
    statistics, _ = jax.lax.scan(add_block, nothing, jax.tree.map(_in_blocks, rows))
    return Target(
        statistics,
        basis,
        structure_prior(layout, prior, basis.knots),
        jnp.asarray(prior.noise_shape, float),
        unit**2 * prior.noise_rate,
        coef_sd,
        centre,
    )


def require_float64(array: Array) -> None:
    if not jax.config.jax_enable_x64 or array.dtype != jnp.float64:  # type: ignore[attr-defined]
        raise TypeError(
            "fkjax's kernels need float64. Call numpyro.enable_x64() first, or build the arrays "
            "and run inside `with jax.enable_x64(True):`, outside any jit."
        )


def _in_blocks(rows: Array) -> Array:
    size = min(_BLOCK, len(rows))
    padded = jnp.pad(rows, [(0, -len(rows) % size)] + [(0, 0)] * (rows.ndim - 1))
    return padded.reshape(len(padded) // size, size, *rows.shape[1:])
