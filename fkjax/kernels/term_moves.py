"""Proposals that add, remove or exchange terms. The prior enforces the hierarchy."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from fkjax.kernels.choice import pick
from fkjax.kernels.knot_moves import Knots, Uniforms, from_prior
from fkjax.model.layout import Layout
from fkjax.model.prior import Structure, StructurePrior


def birth_or_death(
    u: Uniforms,
    included: Bool[Array, ""],
    knots: Knots,
    prior: StructurePrior,
    term: Int[Array, ""],
) -> tuple[Knots, Float[Array, ""]]:
    """Flip one term; a newborn draws its knots from their prior. Returns them and the log ratio."""
    born = from_prior(u, prior, term) & ~included
    log_density = prior.knot_set[term, jnp.sum(born | knots)]
    return born, jnp.where(included, log_density, -log_density)


def swap(u: Uniforms, layout: Layout, structure: Structure, term: Int[Array, ""]) -> Structure:
    """Exchange a term's state with another of its kind, half of the time along with their partners.

    This is its own inverse. It carries a signal between collinear variables in one step.
    """
    index = np.arange(layout.terms)
    predictive, partner = jnp.asarray(layout.is_predictive), jnp.asarray(layout.partner)
    other = pick(u[0], (predictive == predictive[term]) & (index != term))
    other = jnp.where(other < layout.terms, other, term)  # if it is the only one of its kind

    def exchange(order: Array, a: Array, b: Array) -> Array:
        return jnp.where(index == a, b, jnp.where(index == b, a, order))

    alone = exchange(jnp.asarray(index), term, other)
    paired = (u[1] < 0.5) & (partner[term] != term) & (partner[other] != other)
    order = jnp.where(paired, exchange(alone, partner[term], partner[other]), alone)
    return Structure(structure.included[order], structure.knots[order])
