"""The effective subspace: the patients whose benefit probably exceeds the margin.

Benefit is the treatment effect, with its sign turned if lower outcomes are better.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from fkjax.model.basis import Basis, effect_matrix
from fkjax.model.layout import Layout

Draws = Float[Array, "draws effect_columns"]  # of the coefficients of benefit
Rows = Float[Array, "effect_columns n"]  # from `effect_matrix`

_BLOCK = 256  # patients whose draws are held at once
_PILOTS = (12, 3)  # `screened_members` first looks at these fractions of the draws
_SURE = 3.5  # standard errors


class Benefit(NamedTuple):
    """The posterior of the benefit of any patient."""

    layout: Layout
    basis: Basis
    draws: Draws

    def rows(self, x: Float[Array, "n biomarkers"]) -> Rows:
        return effect_matrix(self.layout, self.basis, x).astype(self.draws.dtype)


def benefit_probability(draws: Draws, rows: Rows, margin: ArrayLike) -> Float[Array, " n"]:
    n = rows.shape[1]
    blocks = jnp.pad(rows.T, ((0, -n % _BLOCK), (0, 0))).reshape(-1, _BLOCK, len(rows))
    counts = lax.map(lambda block: _count_above(draws, block, margin), blocks)
    return counts.ravel()[:n].astype(float) / len(draws)


def exceeds(share: Any, level: Any) -> Array:
    """A share of the draws that equals the level must not be lifted over it by rounding."""
    return share > level + 1e-12


def is_member(probability: Any, alpha: Any) -> Bool[Array, " n"]:
    return exceeds(probability, 1 - alpha)


def screened_members(
    draws: Draws, rows: Rows, margin: ArrayLike, alpha: ArrayLike
) -> Bool[Array, " n"]:
    """Membership for many patients, at a fraction of the cost.

    A few evenly spread draws settle those who are far from the edge. Only the rest meet them all.
    """
    n, patients = rows.shape[1], rows.T
    counts, seen, unsure = jnp.zeros(n, jnp.int32), 0, jnp.ones(n, bool)
    probability = jnp.zeros(n)
    phase = np.arange(len(draws)) % _PILOTS[0]
    ordered = draws[np.argsort(phase % _PILOTS[1] * _PILOTS[0] + phase, stable=True)]
    for size in (*(len(draws) // fraction for fraction in _PILOTS), len(draws)):
        counts += _count_for(unsure, ordered[seen:size], patients, margin)
        seen, probability = size, jnp.where(unsure, counts.astype(float) / size, probability)
        # The square root gives a binomial share a standard error that is nearly constant.
        gap = jnp.sqrt(1 - probability) - jnp.sqrt(alpha)
        unsure &= 2 * jnp.abs(gap) < _SURE * jnp.sqrt(1 / size - 1 / len(draws))
    return is_member(probability, alpha)


def _count_for(
    chosen: Bool[Array, " n"], draws: Draws, patients: Array, margin: ArrayLike
) -> Int[Array, " n"]:
    n = len(chosen)
    (queue,) = jnp.nonzero(chosen, size=n + _BLOCK, fill_value=n)

    def count_block(block: Array, counts: Array) -> Array:
        index = lax.dynamic_slice(queue, (block * _BLOCK,), (_BLOCK,))
        found = _count_above(draws, patients.at[index].get(mode="clip"), margin)
        return counts.at[index].set(found, mode="drop")

    return lax.fori_loop(0, -(-jnp.sum(chosen) // _BLOCK), count_block, jnp.zeros(n, jnp.int32))


def _count_above(draws: Draws, patients: Array, margin: ArrayLike) -> Int[Array, " n"]:
    benefit = jnp.matmul(patients, draws.T, precision=lax.Precision.HIGHEST)
    above = (benefit > jnp.asarray(margin, benefit.dtype)).astype(benefit.dtype)
    return (above @ jnp.ones(len(draws), benefit.dtype)).astype(jnp.int32)
