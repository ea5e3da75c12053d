"""Proposals that add, remove or move one knot of one term.

Each returns the new knots and the log Hastings ratio, which is -inf if the move is impossible.
Birth and death must be tried equally often.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from fkjax.kernels.choice import pick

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
    """To any free candidate or, since a sharp posterior accepts little else, to a neighbour."""
    free, leaving = usable & ~knots, _one_of(u[1], knots)
    right, left = jnp.pad(leaving, (1, 0))[:-1], jnp.pad(leaving, (0, 1))[1:]
    neighbour = jnp.where(u[2] < 0.25, left, right)
    arriving = free & jnp.where(u[2] < 0.5, neighbour, _one_of(u[0], free))
    possible = jnp.any(leaving) & jnp.any(arriving)
    return (knots & ~leaving) | arriving, jnp.where(possible, 0.0, -jnp.inf)


def _one_of(u: Array, mask: Knots) -> Knots:
    return mask & (np.arange(len(mask)) == pick(u, mask)) if len(mask) else mask
