"""Weights that make an enriched sample stand for the population again."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float


class Cohort(NamedTuple):
    """Patients who were enrolled under one criterion."""

    size: ArrayLike
    eligible: Bool[Array, " n"]  # who, of all the trial's patients, meets the criterion
    prevalence: ArrayLike  # of the criterion, as estimated before the cohort was enrolled


def population_weights(cohorts: Sequence[Cohort]) -> Float[Array, " n"]:
    """The inverse of each patient's chance of being enrolled. The first cohort takes everyone."""
    chances = [jnp.where(c.eligible, jnp.divide(c.size, c.prevalence), 0) for c in cohorts]
    return 1 / sum(chances[1:], chances[0])
