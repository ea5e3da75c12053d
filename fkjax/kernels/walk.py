"""Update each term given the others by reversible jumps, where there are too many knot sets to
score them all. The term's coefficients are integrated out of each move and drawn after the last.

A linear spline is so cheap to score that, with many candidates, it first chooses among fresh sets.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from fkjax.kernels import gaussian, piecewise, proposal
from fkjax.kernels.choice import metropolis, pick, select
from fkjax.kernels.gaussian import Factor
from fkjax.kernels.knot_moves import Knots
from fkjax.kernels.piecewise import Eliminated
from fkjax.kernels.state import MoveCounts, State, Updated, over_terms, put_block
from fkjax.model import spline
from fkjax.model.layout import Layout
from fkjax.model.prior import Structure, StructurePrior, inclusion_log_prior
from fkjax.model.target import Target

MOVES = 3  # for each term in each sweep
_TRIES = 7
_MANY = 8  # candidates
_ABSENT = 0.25  # the share of tries that leave a term out, when terms may be absent


class _Term(NamedTuple):
    included: Bool[Array, ""]
    knots: Knots
    factor: Factor | Eliminated
    log_weight: Float[Array, ""]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Walk:
    layout: Layout
    target: Target
    trying: bool = field(default=False, metadata={"static": True})  # for linear splines alone

    @property
    def uniform_shape(self) -> tuple[int, ...]:
        steps = _TRIES + 1 if self.trying else MOVES  # one move follows the tries
        return (self.layout.terms, steps, 1 + proposal.uniforms_needed(self.layout))

    def update(
        self, u: Array, z: Float[Array, "terms block"], state: State, counts: MoveCounts
    ) -> Updated:
        def update_term(term: Array, carry: tuple[State, MoveCounts]) -> tuple[State, MoveCounts]:
            return self._update_term(u[term], z[term], term, *carry)

        state, counts = over_terms(self.layout, update_term, (state, counts))
        return state, counts, state.structure.included.astype(float)

    def _update_term(
        self, u: Array, z: Array, term: Array, state: State, counts: MoveCounts
    ) -> tuple[State, MoveCounts]:
        layout, prior, (included, knots) = self.layout, self.target.structure_prior, state.structure
        gram = self._residual_gram(term, state.coef)
        candidates = self.target.basis.knots[jnp.asarray(layout.term_variable)[term]]
        log_absent, log_present = inclusion_log_prior(layout, prior, included, term)

        tries, scaled = _TRIES * self.trying, gram / state.variance
        nodes: Any = tries and piecewise.nodes_of(scaled, candidates, layout.pinned)

        def score(included: Array, knots: Array) -> _Term:
            factor: Factor | Eliminated
            if tries:
                anchor = scaled[0, np.array([0, -1])]
                factor = piecewise.eliminate(nodes, anchor, layout.pinned, included, knots)
            else:
                bands = gaussian.to_bands(
                    spline.embedding(layout, candidates, knots)[None] * included, 1
                )
                factor = gaussian.factorise(
                    gaussian.pad_gram(gram, layout.width), state.variance, bands
                )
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

        if tries:
            absent = jnp.where(prior.averaged & (log_absent > -jnp.inf), _ABSENT, 0.0)
            first = _try(u[:tries], score, (included[term], knots[term]), absent, prior, term)
        else:
            first = score(included[term], knots[term])
        last, counts = lax.fori_loop(tries, len(u), move, (first, counts))
        if isinstance(last.factor, Eliminated):
            block = piecewise.draw(nodes, last.factor, layout.pinned, z)
        else:
            block = gaussian.draw(last.factor, jnp.append(z, 0.0)[None])[0]
        structure = Structure(included.at[term].set(last.included), knots.at[term].set(last.knots))
        return State(structure, put_block(layout, state.coef, term, block), state.variance), counts

    def _residual_gram(self, term: Array, coef: Array) -> Float[Array, "augmented augmented"]:
        """The Gram matrix of the term's block and of what the other terms leave unexplained."""
        layout, gram = self.layout, self.target.statistics.gram
        block = jnp.asarray(layout.blocks)[term]
        residual = jnp.append(-put_block(layout, coef, term, jnp.zeros(len(block))), 1.0)
        products = residual @ gram  # the same as `gram @ residual`, which is far slower
        last = jnp.append(products[block], residual @ products)
        own = jnp.column_stack([gram[block[:, None], block], last[:-1]])
        return jnp.vstack([own, last])


def walk_for(layout: Layout, target: Target) -> Walk:
    return Walk(layout, target, trying=layout.degree == 1 and layout.candidates >= _MANY)


def _try(
    u: Float[Array, "tries uniforms"],
    score: Callable[[Array, Array], _Term],
    current: tuple[Array, Knots],
    absent: Array,
    prior: StructurePrior,
    term: Array,
) -> _Term:
    """Liu's multiple-try rule for independent proposals, in which a coin decides on each knot."""
    usable, sizes = prior.usable[term], np.arange(prior.knot_count.shape[1])
    count = jnp.sum(usable)
    chance = jnp.clip(jnp.exp(prior.knot_count[term]) @ sizes / jnp.maximum(count, 1), 0.01, 0.99)
    present = u[:, 0] >= absent
    fresh = usable & (u[:, 1 : len(usable) + 1] < chance) & present[:, None]
    sets = jax.vmap(score)(jnp.append(current[0], present), jnp.vstack([current[1], fresh]))

    size = jnp.sum(sets.knots, axis=1)
    tossed = jnp.log1p(-absent) + size * jnp.log(chance) + (count - size) * jnp.log1p(-chance)
    log_ratios = sets.log_weight - jnp.where(sets.included, tossed, jnp.log(absent))
    weights = jnp.exp(log_ratios - jnp.max(log_ratios))
    offered = jnp.minimum(1 + pick(u[0, -1], weights[1:]), len(u))
    rest = jnp.sum(jnp.where(np.arange(len(weights)) == offered, 0, weights))
    chosen = jnp.where(u[0, -2] * rest < jnp.sum(weights[1:]), offered, 0)
    return jax.tree.map(lambda each: each[chosen], sets)
