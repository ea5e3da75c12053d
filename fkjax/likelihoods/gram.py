"""Patients reduced to a weighted Gram matrix of the design and a working response."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from fkjax.model.basis import Basis, design_matrix
from fkjax.model.layout import Layout
from fkjax.model.patients import Patients
from fkjax.model.target import Statistics, Target

_BLOCK = 4096  # rows of the design matrix that are held at once

Working = Callable[[Patients, Array], tuple[Array, ArrayLike]]


class Smoothed(NamedTuple):
    """The effect's coefficients by a fit with every term and knot, in their own units."""

    coef: Float[Array, " effect_columns"]
    covariance: Float[Array, "effect_columns effect_columns"]  # of that estimate


def sufficient_statistics(
    design: Float[Array, "columns n"], response: Float[Array, " n"], weight: Float[Array, " n"]
) -> Statistics:
    augmented = jnp.vstack([design, response])
    return Statistics((augmented * weight) @ augmented.T, jnp.sum(weight > 0, dtype=float))


def gram_of(
    layout: Layout, basis: Basis, coef_sd: Array, rows: Patients, working: Working
) -> Statistics:
    """`working` gives the response and the weight of some rows, from them and their design."""

    def add_block(total: Statistics, block: Patients) -> tuple[Statistics, None]:
        design = masked_design(layout, basis, block) * coef_sd[:, None]
        response, weight = (jnp.where(block.used, each, 0.0) for each in working(block, design))
        return jax.tree.map(jnp.add, total, sufficient_statistics(design, response, weight)), None

    nothing = sufficient_statistics(jnp.zeros((layout.columns, 0)), jnp.zeros(0), jnp.zeros(0))
    return jax.lax.scan(add_block, nothing, jax.tree.map(_in_blocks, rows))[0]


def ridge_inverse(information: Array) -> Float[Array, "columns columns"]:
    """The posterior covariance with every term and knot present."""
    identity = np.eye(len(information))
    root = jax.scipy.linalg.cho_factor(information + identity, lower=True)
    return jax.scipy.linalg.cho_solve(root, identity)


def sandwich(layout: Layout, target: Target, coef: Array, bread: Array, meat: Array) -> Smoothed:
    bread = (target.coef_sd[:, None] * bread)[layout.effect_columns]
    return Smoothed(layout.effect_part(coef * target.coef_sd), bread @ meat @ bread.T)


def masked_design(layout: Layout, basis: Basis, patients: Patients) -> Float[Array, "columns n"]:
    used = patients.used
    x, arm = jnp.where(used[:, None], patients.x, 0), jnp.where(used, patients.arm, 0)
    return design_matrix(layout, basis, x, arm)


def baseline_design(layout: Layout, basis: Basis, patients: Patients) -> Float[Array, "columns n"]:
    """The columns that need no arm. The first is the intercept."""
    design = masked_design(layout, basis, patients)
    return design[np.setdiff1d(np.arange(layout.columns), layout.effect_columns)]


def _in_blocks(rows: Array) -> Array:
    size = min(_BLOCK, len(rows))
    padded = jnp.pad(rows, [(0, -len(rows) % size)] + [(0, 0)] * (rows.ndim - 1))
    return padded.reshape(len(padded) // size, size, *rows.shape[1:])
