"""Between the values at numpyro's sites and the sampler's state.

`raw` holds each term's coefficients on the basis of its own knots, in prior standard deviations.
Slots that are not in use, and the knots of absent terms, follow their priors and act on nothing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from fkjax.kernels.jump import embeddings_of
from fkjax.model.layout import ANCHORS, Layout
from fkjax.model.prior import Structure
from fkjax.model.target import Target
from fkjax.numpyro.priors import KnotSets


class Values(NamedTuple):
    """Indicators are integers, since numpyro cannot summarise booleans."""

    included: Int[Array, " terms"]
    knots: Int[Array, "terms candidates"]
    raw: Float[Array, " columns"]

    @property
    def structure(self) -> Structure:
        included = self.included == 1
        return Structure(included, (self.knots == 1) & included[..., None])


def to_coef(layout: Layout, target: Target, values: Values) -> Float[Array, " columns"]:
    """In the all-candidates basis, in prior standard deviations."""
    own = values.raw[ANCHORS:].reshape(-1, 1, layout.width)
    terms = jnp.sum(embeddings_of(layout, target, values.structure) * own, axis=-1)
    return jnp.concatenate([values.raw[:ANCHORS], terms.ravel()])


def to_values(
    key: Array, layout: Layout, target: Target, structure: Structure, coef: Array
) -> Values:
    """The inverse of `to_coef`, with fresh draws of all that the state leaves open."""
    knot_key, slot_key = jax.random.split(key)
    embeddings = embeddings_of(layout, target, structure)
    unused = jnp.all(embeddings == 0, axis=1)[..., None]
    terms = coef[ANCHORS:].reshape(unused.shape)
    right = embeddings.mT @ terms + unused * jax.random.normal(slot_key, unused.shape)
    root = jnp.linalg.cholesky(embeddings.mT @ embeddings + unused * np.eye(layout.width))
    raw = jax.scipy.linalg.cho_solve((root, True), right)
    spare = KnotSets(layout, target.structure_prior).sample(knot_key)
    return Values(
        structure.included.astype(int),
        jnp.where(structure.included[:, None], structure.knots, spare),
        jnp.concatenate([coef[:ANCHORS], raw.ravel()]),
    )
