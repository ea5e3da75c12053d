"""Patients reduced to a weighted Gram matrix of the design and a working response."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from fkjax.model.basis import Basis, design_matrix
from fkjax.model.layout import Layout
from fkjax.model.target import Patients, Statistics

_BLOCK = 4096  # rows of the design matrix that are held at once


def sufficient_statistics(
    design: Float[Array, "columns n"], response: Float[Array, " n"], weight: Float[Array, " n"]
) -> Statistics:
    augmented = jnp.vstack([design, response])
    return Statistics((augmented * weight) @ augmented.T, jnp.sum(weight > 0, dtype=float))


def gram_of(layout: Layout, basis: Basis, coef_sd: Array, rows: Patients) -> Statistics:
    """The `rows` hold the working response as their outcome, and zeros where they are not used."""

    def add_block(total: Statistics, block: Patients) -> tuple[Statistics, None]:
        design = design_matrix(layout, basis, block.x, block.arm) * coef_sd[:, None]
        part = sufficient_statistics(design, block.outcome, block.used.astype(float))
        return jax.tree.map(jnp.add, total, part), None

    nothing = sufficient_statistics(jnp.zeros((layout.columns, 0)), jnp.zeros(0), jnp.zeros(0))
    return jax.lax.scan(add_block, nothing, jax.tree.map(_in_blocks, rows))[0]


def _in_blocks(rows: Array) -> Array:
    size = min(_BLOCK, len(rows))
    padded = jnp.pad(rows, [(0, -len(rows) % size)] + [(0, 0)] * (rows.ndim - 1))
    return padded.reshape(len(padded) // size, size, *rows.shape[1:])
