"""Update each term given the others by reversible jumps, where there are too many knot sets to
score them all. The term's coefficients are integrated out of each move and drawn after the last."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from fkjax.kernels import gaussian, proposal
from fkjax.kernels.choice import metropolis, select
from fkjax.kernels.gaussian import Factor, PaddedGram
from fkjax.kernels.knot_moves import Knots
from fkjax.kernels.state import MoveCounts, State, over_terms, put_block
from fkjax.model import spline
from fkjax.model.layout import Layout
from fkjax.model.prior import Structure, inclusion_log_prior
from fkjax.model.target import Target

MOVES = 3  # for each term in each sweep


class _Term(NamedTuple):
    included: Bool[Array, ""]
    knots: Knots
    factor: Factor
    log_weight: Float[Array, ""]


class Walk(NamedTuple):
    layout: Layout
    target: Target

    @property
    def uniform_shape(self) -> tuple[int, ...]:
        return (self.layout.terms, MOVES, 1 + proposal.uniforms_needed(self.layout))

    def update(
        self, u: Array, z: Float[Array, "terms block"], state: State, counts: MoveCounts
    ) -> tuple[State, MoveCounts]:
        def update_term(term: Array, carry: tuple[State, MoveCounts]) -> tuple[State, MoveCounts]:
            return self._update_term(u[term], z[term], term, *carry)

        return over_terms(self.layout, update_term, (state, counts))

    def _update_term(
        self, u: Array, z: Array, term: Array, state: State, counts: MoveCounts
    ) -> tuple[State, MoveCounts]:
        layout, prior, (included, knots) = self.layout, self.target.structure_prior, state.structure
        gram = self._residual_gram(term, state.coef)
        candidates = self.target.basis.knots[jnp.asarray(layout.term_variable)[term]]
        log_absent, log_present = inclusion_log_prior(layout, prior, included, term)

        def score(included: Array, knots: Array) -> _Term:
            embedding = spline.embedding(layout, candidates, knots) * included
            factor = gaussian.factorise(gram, state.variance, gaussian.to_bands(embedding[None], 1))
            present = log_present + prior.knot_set[term, jnp.sum(knots)]
            log_weight = jnp.where(included, present, log_absent) + factor.log_evidence
            return _Term(included, knots, factor, log_weight)

        def move(index: Array, carry: tuple[_Term, MoveCounts]) -> tuple[_Term, MoveCounts]:
            current, counts = carry
            offer = proposal.propose(u[index, 1:], current.included, current.knots, prior, term)
            proposed = score(offer.included, offer.knots)
            log_ratio = proposed.log_weight - current.log_weight + offer.log_hastings
            accepted = metropolis(u[index, 0], log_ratio)
            counts = counts.record(offer.move, log_ratio > -jnp.inf, accepted)
            return select(accepted, proposed, current), counts

        last, counts = lax.fori_loop(0, MOVES, move, (score(included[term], knots[term]), counts))
        block = gaussian.draw(last.factor, jnp.append(z, 0.0)[None])[0]
        structure = Structure(included.at[term].set(last.included), knots.at[term].set(last.knots))
        return State(structure, put_block(layout, state.coef, term, block), state.variance), counts

    def _residual_gram(self, term: Array, coef: Array) -> PaddedGram:
        """The Gram matrix of the term's block and of what the other terms leave unexplained."""
        layout, gram = self.layout, self.target.statistics.gram
        block = jnp.asarray(layout.blocks)[term]
        residual = jnp.append(-put_block(layout, coef, term, jnp.zeros(len(block))), 1.0)
        products = gram @ residual
        last = jnp.append(products[block], residual @ products)
        own = jnp.column_stack([gram[block[:, None], block], last[:-1]])
        return gaussian.pad_gram(jnp.vstack([own, last]), layout.width)
