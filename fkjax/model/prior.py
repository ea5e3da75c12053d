"""The prior: its traced settings, and the weights of term sets and knot sets."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from fkjax.model.layout import ANCHORS, Layout


class Prior(NamedTuple):
    knot_rate: ArrayLike
    term_rate: ArrayLike
    averaged: ArrayLike  # FK-BMA; otherwise every term is present
    adaptive: ArrayLike  # the outcome is centred, and the scales below count its SDs
    prognostic_sd: ArrayLike
    predictive_sd: ArrayLike
    noise_shape: ArrayLike
    noise_rate: ArrayLike


class Structure(NamedTuple):
    """Which terms and knots are present. An absent term has no knots."""

    included: Bool[Array, " terms"]
    knots: Bool[Array, "terms candidates"]


class StructurePrior(NamedTuple):
    """Log weights, -inf where impossible."""

    usable: Bool[Array, "terms candidates"]  # the candidates that survive ties; a leading run
    knot_count: Float[Array, "terms counts"]  # of having k knots
    knot_set: Float[Array, "terms counts"]  # of one set of k knots
    term_set: Float[Array, " sizes"]  # of one set of m terms
    averaged: Bool[Array, ""]


def structure_prior(
    layout: Layout, prior: Prior, knots: Float[Array, "variables candidates"]
) -> StructurePrior:
    usable = knots[layout.term_variable] < 1
    log_choose = jnp.asarray(_log_binomials(layout.candidates))[jnp.sum(usable, axis=1)]
    possible = jnp.isfinite(log_choose)
    poisson = _log_poisson(prior.knot_rate, layout.candidates)
    knot_count = jax.nn.log_softmax(jnp.where(possible, poisson, -jnp.inf), axis=1)
    knot_set = jnp.where(possible, knot_count - log_choose, -jnp.inf)

    averaged = _log_poisson(prior.term_rate, layout.terms) - _log_binomials(layout.terms)[-1]
    saturated = np.where(np.arange(layout.terms + 1) == layout.terms, 0.0, -np.inf)
    term_set = jnp.where(prior.averaged, averaged, saturated)
    return StructurePrior(usable, knot_count, knot_set, term_set, jnp.asarray(prior.averaged))


def log_prior(layout: Layout, prior: StructurePrior, structure: Structure) -> Float[Array, ""]:
    """The log prior weight of a structure, up to a constant."""
    included, knots = structure
    knot_sets = prior.knot_set[np.arange(layout.terms), jnp.sum(knots, axis=1)]
    orphans = included & layout.is_predictive & ~included[layout.partner]
    misplaced = knots & ~(prior.usable & included[:, None])
    weight = prior.term_set[jnp.sum(included)] + jnp.sum(jnp.where(included, knot_sets, 0))
    return jnp.where(jnp.any(orphans) | jnp.any(misplaced), -jnp.inf, weight)


def inclusion_log_prior(
    layout: Layout, prior: StructurePrior, included: Bool[Array, " terms"], term: Array
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The log weights of one term being absent and being present, given the other terms."""
    partner = jnp.asarray(layout.partner)[term]
    predictive = term >= len(layout.variables)
    needed = ~predictive & (partner != term) & included[partner]
    orphaned = predictive & ~included[partner]
    others = jnp.sum(included) - included[term]
    absent = jnp.where(needed, -jnp.inf, prior.term_set[others])
    return absent, jnp.where(orphaned, -jnp.inf, prior.term_set[others + 1])


def coefficient_sd(layout: Layout, prior: Prior) -> Float[Array, " columns"]:
    predictive = np.isin(np.arange(layout.columns), layout.effect_columns)
    # Two levels of a factor then differ by as much as those of a binary variable.
    scale = np.where(layout.is_factor, 0.5**0.5, 1)[layout.piece_term].repeat(layout.width)
    sd = jnp.where(predictive, prior.predictive_sd, prior.prognostic_sd).astype(float)
    return sd * np.append(np.ones(ANCHORS), scale)


def _log_poisson(rate: ArrayLike, most: int) -> Array:
    factorials = np.array([math.lgamma(k + 1) for k in range(most + 1)])
    return np.arange(most + 1) * jnp.log(rate) - factorials


def _log_binomials(most: int) -> np.ndarray:
    """log C(n, k) at [n, k]."""
    sizes = range(most + 1)
    return np.array(
        [[math.log(math.comb(n, k)) if k <= n else -np.inf for k in sizes] for n in sizes]
    )
