"""Proposals that add, remove or move one knot of one term, or redraw all its knots.

Each returns the new knots and the log Hastings ratio, which is -inf if the move is impossible.
Birth and death must be tried equally often.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from fkjax.kernels.choice import lowest, pick
from fkjax.model.prior import StructurePrior

Knots = Bool[Array, " candidates"]
Uniforms = Float[Array, " uniforms"]
KnotProposal = tuple[Knots, Float[Array, ""]]


def birth(u: Uniforms, knots: Knots, usable: Knots) -> KnotProposal:
    free = usable & ~knots
    return knots | _one_of(u[0], free), jnp.log(jnp.sum(free) / (jnp.sum(knots) + 1))


def death(u: Uniforms, knots: Knots, usable: Knots) -> KnotProposal:
    free = usable & ~knots
    return knots & ~_one_of(u[1], knots), jnp.log(jnp.sum(knots) / (jnp.sum(free) + 1))


def relocation(u: Uniforms, knots: Knots, usable: Knots) -> KnotProposal:
    """Move a knot to any free candidate or, as a sharp posterior prefers, to a neighbour."""
    free, leaving = usable & ~knots, _one_of(u[1], knots)
    right, left = jnp.pad(leaving, (1, 0))[:-1], jnp.pad(leaving, (0, 1))[1:]
    neighbour = jnp.where(u[2] < 0.25, left, right)
    arriving = free & jnp.where(u[2] < 0.5, neighbour, _one_of(u[0], free))
    possible = jnp.any(leaving) & jnp.any(arriving)
    return (knots & ~leaving) | arriving, jnp.where(possible, 0.0, -jnp.inf)


def redraw(u: Uniforms, knots: Knots, prior: StructurePrior, term: Int[Array, ""]) -> KnotProposal:
    """A whole new set. Where the data say little about knots, this outruns any single change."""
    fresh = from_prior(u, prior, term)
    return fresh, prior.knot_set[term, jnp.sum(knots)] - prior.knot_set[term, jnp.sum(fresh)]


def from_prior(u: Uniforms, prior: StructurePrior, term: Int[Array, ""]) -> Knots:
    """Uses one uniform for the count and one for each candidate."""
    usable = prior.usable[term]
    count = pick(u[0], jnp.exp(prior.knot_count[term]))
    return lowest(u[1 : len(usable) + 1], usable, count)


def _one_of(u: Array, mask: Knots) -> Knots:
    return mask & (np.arange(len(mask)) == pick(u, mask)) if len(mask) else mask
