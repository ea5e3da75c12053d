"""A finished trial, held against the truth on patients who were not in it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from fkjax.compiler import hot_program
from fkjax.engine.lanes import Lanes
from fkjax.engine.row import Row
from fkjax.trial.decision import Action
from fkjax.trial.inputs import Rules
from fkjax.trial.subspace import Benefit, screened_members

SHOWN_PATIENTS = 512  # of the outside patients, whose recommendations are kept for pictures


class Accuracy(NamedTuple):
    accuracy: Array
    sensitivity: Array
    specificity: Array
    true_prevalence: Array  # of the subspace, before any widening
    true_benefit: Array  # in the subspace that was tested
    recommended: Array  # packed bits

    @classmethod
    def empty(cls, trials: int) -> "Accuracy":
        return cls(*np.zeros((5, trials)), np.zeros((trials, SHOWN_PATIENTS // 8), np.uint8))  # type: ignore[call-arg]


@hot_program
def measure(
    lanes: Lanes,
    rules: Rules,
    outside: Array,
    true_benefit: Array,
    benefits: Benefit,
    rows: Row,
    into: Accuracy,
) -> Accuracy:
    benefits_truly = true_benefit > rules.margin

    def share(event: Array, among: Array) -> Array:
        return jnp.sum(event & among, dtype=float) / jnp.sum(among, dtype=float)

    def one(benefit: Benefit, row: Row) -> Accuracy:
        theirs, succeeded = benefit.rows(outside), row["action"] == Action.EFFICACY
        alphas = jnp.array([rules.alpha, rules.recommendation_alpha])

        def level(i: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            new = screened_members(benefit.draws, theirs, rules.margin, alphas[i], benefit.distinct)
            return jnp.where(i == 0, new, found[0]), new

        levels = 1 + (succeeded & (alphas[0] != alphas[1]))
        members, recommended = lax.fori_loop(0, levels, level, (benefits_truly, benefits_truly))
        tested = members | row["widened"]
        return Accuracy(
            jnp.mean(recommended == benefits_truly, dtype=float),
            share(recommended, benefits_truly),
            share(~recommended, ~benefits_truly),
            jnp.mean(members, dtype=float),
            jnp.where(jnp.isnan(row["estimate"]), jnp.nan, jnp.mean(true_benefit, where=tested)),
            jnp.packbits(recommended[:SHOWN_PATIENTS]),
        )

    return lanes.map(one, benefits, rows, into=into)
