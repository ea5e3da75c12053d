"""The effective subspace: the patients whose benefit probably exceeds the margin.

Benefit is the treatment effect, with its sign turned if lower outcomes are better.
"""

import math
from itertools import product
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

CHUNK = 64  # draws that are counted at once. The simulator spreads each chunk over its chains.
_BLOCK = 256  # patients whose draws are held at once
_PILOTS = (1, 2, 4, 8, 24)  # the chunks after which `screened_members` lets patients go
_SURE = 3.5  # standard errors
_FEW_COLUMNS = 7  # of a stepped effect, up to which its cells are counted and not its patients


class Benefit(NamedTuple):
    """The posterior of the benefit of any patient."""

    layout: Layout
    basis: Basis
    draws: Draws
    distinct: Any = None  # if given, the draws after which they repeat

    def probability(self, rows: Rows, margin: ArrayLike) -> Float[Array, " n"]:
        count = _probability_by_cells if self.has_cells else benefit_probability
        return count(self.draws, rows, margin, self.distinct)

    def members(self, rows: Rows, margin: ArrayLike, alpha: ArrayLike) -> Bool[Array, " n"]:
        """Of the subspace, among many patients."""
        if self.has_cells:
            return is_member(self.probability(rows, margin), alpha)
        return screened_members(self.draws, rows, margin, alpha, self.distinct)

    @property
    def has_cells(self) -> bool:
        return self.layout.stepped and self.draws.shape[-1] <= _FEW_COLUMNS

    def rows(self, x: Float[Array, "n biomarkers"]) -> Rows:
        return effect_matrix(self.layout, self.basis, x).astype(self.draws.dtype)


def benefit_probability(
    draws: Draws, rows: Rows, margin: ArrayLike, distinct: Any = None
) -> Float[Array, " n"]:
    n = rows.shape[1]
    if distinct is not None:
        return _count_chunks(draws, 0, distinct // CHUNK, rows, margin).astype(float) / distinct
    if n * len(draws) <= 4 * _BLOCK**2:
        return _count_above(draws, rows, margin).astype(float) / len(draws)
    blocks = jnp.pad(rows, ((0, 0), (0, -n % _BLOCK))).reshape(len(rows), -1, _BLOCK)
    counts = lax.map(lambda block: _count_above(draws, block, margin), blocks.swapaxes(0, 1))
    return counts.ravel()[:n].astype(float) / len(draws)


def _probability_by_cells(
    draws: Draws, rows: Rows, margin: ArrayLike, distinct: Any
) -> Float[Array, " n"]:
    """The first row is 1, or -1 if the rows hold the sign. The others are that or 0, and a
    patient's are the bits of their cell's number."""
    cells = np.array([(1, *bits[::-1]) for bits in product((0, 1), repeat=len(rows) - 1)])
    benefit = jnp.matmul(cells.astype(rows.dtype) * rows[0, 0], draws.T, precision="highest")
    total = len(draws) if distinct is None else distinct
    above = (benefit > jnp.asarray(margin, benefit.dtype)) & (np.arange(len(draws)) < total)
    found = jnp.sum(above.astype(rows.dtype), axis=1).astype(float) / total
    numbers = sum((2**k * jnp.abs(row) for k, row in enumerate(rows[1:])), jnp.zeros_like(rows[0]))
    return jnp.where(jnp.isnan(numbers), 0, found[jnp.round(numbers).astype(int)])


def exceeds(share: Any, level: Any) -> Array:
    """A share of the draws that equals the level must not be lifted over it by rounding."""
    return share > level + 1e-12


def is_beyond(benefit: Any, margin: Any) -> Any:
    """Whether a true benefit passes a margin, by more than rounding."""
    return benefit > margin + 1e-9 * abs(margin)


def is_member(probability: Any, alpha: Any) -> Bool[Array, " n"]:
    return exceeds(probability, 1 - alpha)


def screened_members(
    draws: Draws, rows: Rows, margin: ArrayLike, alpha: ArrayLike, distinct: Any = None
) -> Bool[Array, " n"]:
    """Membership for many patients, at a fraction of the cost.

    A few chunks of draws settle those who are far from the edge. Only the rest meet them all.
    """
    n, patients, total = rows.shape[1], rows.T, len(draws) if distinct is None else distinct
    ends = jnp.minimum(np.array([0, *_PILOTS, len(draws)]), total // CHUNK)

    def look(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        stage, unsure, counts, probability = carry
        places = jnp.where(unsure, jnp.cumsum(unsure, dtype=jnp.int32) - 1, n + _BLOCK)
        queue = jnp.full(n + _BLOCK, n).at[places].set(np.arange(n), mode="drop")  # as `nonzero`

        def count_block(block: Array, counts: Array) -> Array:
            index = lax.dynamic_slice(queue, (block * _BLOCK,), (_BLOCK,))
            own = patients.at[index].get(mode="clip").T
            found = _count_chunks(draws, ends[stage], ends[stage + 1], own, margin)
            return counts.at[index].add(found, mode="drop")

        counts = lax.fori_loop(0, -(-jnp.sum(unsure) // _BLOCK), count_block, counts)
        seen = ends[stage + 1] * CHUNK
        # This square root gives a binomial share a standard error that is nearly constant.
        gap = jnp.sqrt((seen - counts + 0.375) / (seen + 0.75)) - jnp.sqrt(alpha)
        near = 2 * jnp.abs(gap) < _SURE * jnp.sqrt(1 / seen - 1 / total)
        return (
            stage + 1,
            unsure & near,
            counts,
            jnp.where(unsure, counts.astype(float) / seen, probability),
        )

    def goes_on(carry: tuple[Array, ...]) -> Array:
        return jnp.any(carry[1]) & (carry[0] <= len(_PILOTS))

    start: Any = jnp.zeros((), int), jnp.ones(n, bool), jnp.zeros(n, jnp.int32), jnp.zeros(n)
    return is_member(lax.while_loop(goes_on, look, start)[3], alpha)


def _count_chunks(
    draws: Draws, first: Any, last: Any, rows: Rows, margin: ArrayLike
) -> Int[Array, " n"]:
    def add(chunk: Array, counts: Array) -> Array:
        own = lax.dynamic_slice_in_dim(draws, chunk * CHUNK, CHUNK)
        return counts + _count_above(own, rows, margin)

    return lax.fori_loop(first, last, add, jnp.zeros(rows.shape[1], jnp.int32))


def _count_above(draws: Draws, rows: Rows, margin: ArrayLike) -> Int[Array, " n"]:
    """A few slabs are added as they are compared, which is four times faster than one sum."""
    benefit, slabs = jnp.matmul(draws, rows, precision="highest"), math.gcd(len(draws), 8)
    kind, depth = benefit.dtype, len(draws) // slabs
    margin = jnp.asarray(margin, kind)
    above = sum((slab > margin).astype(kind) for slab in benefit.reshape(slabs, depth, -1))
    return (jnp.ones(depth, kind) @ above).astype(jnp.int32)
