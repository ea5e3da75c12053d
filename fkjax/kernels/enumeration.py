"""Update each term given the others, by scoring every knot set and the term's absence.

The Gram matrix of each of these states is diagonalised once, so that a score is a few products
whatever the noise. The small axes are unrolled, and each operation runs across all the sets.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from fkjax.kernels import gaussian
from fkjax.kernels.choice import running_totals, select
from fkjax.kernels.gaussian import Bands
from fkjax.kernels.state import MoveCounts, State, Updated, over_terms, put_block
from fkjax.model import spline
from fkjax.model.layout import ANCHORS, Layout
from fkjax.model.prior import Structure, StructurePrior, inclusion_log_prior
from fkjax.model.target import Target
from fkjax.runtime.compiler import once

MAX_CANDIDATES = 5  # beyond this, proposing moves is cheaper than scoring all the sets


class Enumeration(NamedTuple):
    """A term's state is a number: the bits of its knot set, or `sets` if it is absent."""

    layout: Layout
    prior: StructurePrior
    set_prior: Float[Array, "terms sets"]
    band_table: Float[Array, "states width augmented"]
    values: Float[Array, "terms states block"]
    vectors: Float[Array, "terms states block block"]
    set_values: Float[Array, "terms block sets"]  # the same again, with the sets last
    set_vectors: Float[Array, "terms block block sets"]
    anchor_gram: Float[Array, " terms"]
    # These give a block's X'(y - other terms). The product is five times slower the other way up.
    residual_columns: Float[Array, "terms augmented block"]

    @property
    def sets(self) -> int:
        return 2**self.layout.candidates

    @property
    def uniform_shape(self) -> tuple[int, ...]:
        return (self.layout.terms, 2)

    def update(
        self, u: Array, z: Float[Array, "terms block"], state: State, counts: MoveCounts
    ) -> Updated:
        layout, precision = self.layout, 1 / state.variance

        def update_term(term: Array, carry: Any) -> tuple[Array, Array, Array]:
            (numbers, chances, augmented), own = carry, np.arange(layout.terms) == term
            shift = augmented @ self.residual_columns[term] * precision
            number, chance = self._draw_state(u[term], term, numbers < self.sets, shift, precision)
            block = self._draw_block(z[term], term, number, shift, precision)
            numbers, chances = select(own, (number, chance), (numbers, chances))
            return numbers, chances, put_block(layout, augmented, term, block)

        given = self._numbers(state.structure), state.structure.included.astype(float)
        start = *given, jnp.append(state.coef, -1.0)
        numbers, chances, augmented = over_terms(layout, update_term, start)
        structure = Structure(numbers < self.sets, _knots(layout, numbers))
        return State(structure, augmented[:-1], state.variance), counts, chances

    def bands(self, structure: Structure) -> Bands:
        layout = self.layout
        owner = np.pad(layout.piece_term.repeat(layout.width), (ANCHORS, 1), "edge")
        numbers = once(lambda: self._numbers(structure)[owner], owner.shape, int)[None, None]
        return jnp.take_along_axis(self.band_table, numbers, axis=0, mode="promise_in_bounds")[0]

    def _numbers(self, structure: Structure) -> Int[Array, " terms"]:
        numbers = jnp.sum(structure.knots << np.arange(self.layout.candidates), axis=1)
        return jnp.where(structure.included, numbers, self.sets)

    def _draw_state(
        self, u: Array, term: Array, included: Array, shift: Array, precision: Array
    ) -> tuple[Int[Array, ""], Float[Array, ""]]:
        """Also gives the probability that the term is present."""

        def across_sets(table: Array, *index: int) -> Array:
            sizes = (1,) * (table.ndim - 1) + (self.sets,)
            return lax.dynamic_slice(table, (term, *index, 0), sizes).ravel()

        # The fit is a sum of fractions. Over their common denominator it takes one division.
        axes, numerator, determinant = range(len(shift)), jnp.zeros(()), jnp.ones(())
        for i in axes:
            pivot = across_sets(self.set_values, i) * precision + 1
            rotated = sum(across_sets(self.set_vectors, k, i) * shift[k] for k in axes)
            numerator = numerator * pivot + rotated**2 * determinant
            determinant *= pivot
        prior = across_sets(self.set_prior)
        fit = jnp.where(prior > 0, numerator / determinant / 2, -jnp.inf)
        best = jnp.max(fit)
        # With `rsqrt`, XLA would not vectorise this on every processor.
        totals = running_totals(prior * jnp.exp(fit - best) * jnp.sqrt(1 / determinant))

        log_absent, log_present = inclusion_log_prior(self.layout, self.prior, included, term)
        pivot = self.anchor_gram[term] * precision + 1
        absent_fit = shift[0] ** 2 / pivot / 2 + log_absent - log_present
        absent, present = jnp.exp(absent_fit - best) * lax.rsqrt(pivot), totals[-1]
        # Always offering to flip the term, by Metropolis's rule, mixes a third faster than a draw.
        stays_out = jnp.where(included[term], u[1] * present < absent, u[1] * absent >= present)
        number = jnp.where(stays_out, self.sets, jnp.sum(totals <= u[0] * present))
        return number, present / (present + absent)

    def _draw_block(
        self, z: Array, term: Array, number: Array, shift: Array, precision: Array
    ) -> Float[Array, " block"]:
        vectors = self.vectors.at[term, number].get(mode="promise_in_bounds")
        variances = 1 / (self.values.at[term, number].get(mode="promise_in_bounds") * precision + 1)
        axes = range(len(shift))
        rotated = sum(vectors[k] * shift[k] for k in axes) * variances + z * jnp.sqrt(variances)
        return jnp.asarray(sum(vectors[:, i] * rotated[i] for i in axes))


def tabulate(layout: Layout, target: Target) -> Enumeration:
    prior, blocks, gram = target.structure_prior, layout.blocks, target.statistics.gram
    sets = 2**layout.candidates
    states = np.arange(sets + 1)
    knots = _knots(layout, states)
    embed = jax.vmap(jax.vmap(partial(spline.embedding, layout), (None, 0)), (0, None))
    embeddings = embed(target.basis.knots, jnp.asarray(knots))[layout.term_variable]
    present = jnp.asarray(np.tile(states < sets, (layout.terms, 1)))
    pieces = jax.vmap(partial(spline.by_piece, layout), 1)(embeddings, present)
    embeddings *= present[..., None, None]

    anchor = np.diag(np.arange(layout.width + 1) == 0)
    anchored = jnp.pad(embeddings, ((0, 0), (0, 0), (1, 0), (1, 0))) + anchor
    own_gram = gram[blocks[:, :, None], blocks[:, None]]
    values, vectors = jnp.linalg.eigh(anchored.mT @ own_gram[:, None] @ anchored)
    # Rounding and the library choose each vector's sign, which would steer the draws.
    signs = jnp.where(np.sqrt(np.arange(layout.width + 1) + np.pi) @ vectors < 0, -1, 1)
    values, vectors = jnp.maximum(values, 0), anchored @ (vectors * signs[..., None, :])

    others = np.all(blocks[:, :, None] != np.arange(len(gram)), axis=1)
    fits = jnp.all(prior.usable[:, None] | ~knots[:-1], axis=2)
    return Enumeration(
        layout,
        prior,
        set_prior=fits * jnp.exp(prior.knot_set[:, knots[:-1].sum(axis=1)]),
        band_table=jax.vmap(gaussian.to_bands, (0, None))(pieces, ANCHORS),
        values=values,
        vectors=vectors,
        set_values=jnp.moveaxis(values[:, :-1], 1, -1),
        set_vectors=jnp.moveaxis(vectors[:, :-1], 1, -1),
        anchor_gram=own_gram[:, 0, 0],
        residual_columns=-gram[blocks].mT * others[..., None],
    )


def _knots(layout: Layout, numbers: Any) -> Any:
    return (numbers[:, None] >> np.arange(layout.candidates)) & 1 == 1
