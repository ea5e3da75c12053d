"""Reversible jumps with the coefficients of all terms integrated out.

Each costs a full factorisation, but no other term's coefficients stand in its way, as they do
in a term-by-term update when variables are collinear or the signal is strong.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fkjax.kernels import gaussian, proposal, term_moves
from fkjax.kernels.choice import metropolis, select
from fkjax.kernels.gaussian import Bands, Factor
from fkjax.kernels.state import Move, MoveCounts
from fkjax.model import spline
from fkjax.model.layout import ANCHORS, Layout
from fkjax.model.prior import Structure, StructurePrior, log_prior
from fkjax.model.target import Target

SWAP_SHARE = 0.2
_OWN_UNIFORMS = 3


class Collapsed(NamedTuple):
    """A structure, with the posterior of its coefficients."""

    structure: Structure
    factor: Factor


def uniforms_needed(layout: Layout) -> int:
    return _OWN_UNIFORMS + proposal.uniforms_needed(layout)


def aimed(u: Float[Array, "jumps uniforms"], layout: Layout) -> Array:
    """Uniforms with which each factor's term gets one of the first jumps."""
    if len(u) and len(terms := np.flatnonzero(layout.is_factor)):
        choices = np.column_stack([(terms + 0.5) / layout.terms, np.ones(len(terms))])
        u = u.at[: len(terms), 1:_OWN_UNIFORMS].set(choices)
    return u


def embeddings_of(layout: Layout, target: Target, structure: Structure) -> Array:
    candidates = target.basis.knots[layout.term_variable]
    embeddings = jax.vmap(partial(spline.embedding, layout))(candidates, structure.knots)
    return spline.by_piece(layout, embeddings, structure.included)


def bands_of(layout: Layout, target: Target, structure: Structure) -> Bands:
    return gaussian.to_bands(embeddings_of(layout, target, structure), ANCHORS)


def jump(
    u: Float[Array, " uniforms"],
    current: Collapsed,
    counts: MoveCounts,
    layout: Layout,
    prior: StructurePrior,
    factorise: Callable[[Structure], Factor],
) -> tuple[Collapsed, MoveCounts]:
    structure, move, log_hastings = propose_structure(u[1:], layout, prior, current.structure)
    proposed = Collapsed(structure, factorise(structure))
    log_ratio = (
        (proposed.factor.log_evidence + log_prior(layout, prior, proposed.structure))
        - (current.factor.log_evidence + log_prior(layout, prior, current.structure))
        + log_hastings
    )
    accepted = metropolis(u[0], log_ratio)
    return select(accepted, proposed, current), counts.record(move, log_ratio > -jnp.inf, accepted)


def propose_structure(
    u: Array, layout: Layout, prior: StructurePrior, structure: Structure
) -> tuple[Structure, Array, Array]:
    """A change to one random term, or a swap of two; with the move and its log Hastings ratio."""
    (included, knots), rest = structure, u[_OWN_UNIFORMS - 1 :]
    term = jnp.floor(u[0] * layout.terms).astype(int)
    offer = proposal.propose(rest, included[term], knots[term], prior, term)
    changed = Structure(included.at[term].set(offer.included), knots.at[term].set(offer.knots))
    if len(layout.variables) == 1:
        return changed, offer.move, offer.log_hastings
    swapped = term_moves.swap(rest, layout, structure, term)
    differs = jnp.any(swapped.included != included) | jnp.any(swapped.knots != knots)
    return select(
        u[1] < SWAP_SHARE,
        (swapped, jnp.asarray(int(Move.TERM_SWAP)), jnp.where(differs, 0.0, -jnp.inf)),
        (changed, offer.move, offer.log_hastings),
    )
