"""A finished trial, held against the truth on patients who were not in it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from fkjax.compiler import hot_program, program
from fkjax.engine.lanes import Lanes, take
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


def by_subgroup(members: np.ndarray, benefit: np.ndarray, margin: float) -> Accuracy:
    """That of claiming each subgroup of a menu and, in one more row, of claiming no one."""
    truly, members = benefit > margin, np.vstack([members, np.zeros_like(members[0])])
    size, right = np.count_nonzero(members, axis=1), np.count_nonzero(members[:, truly], axis=1)
    spared = np.sum(~truly) - (size - right)
    with np.errstate(invalid="ignore"):
        shares = (right + spared) / len(truly), right / truly.sum(), spared / np.sum(~truly)
        shown: Any = np.packbits(members[:, :SHOWN_PATIENTS], axis=1)
        return Accuracy(*shares, size / len(truly), members @ benefit / size, shown)


@program
def of_claim(table: Accuracy, ended: Array, row: Row, into: Accuracy) -> Accuracy:
    """Only a claim recommends anyone. The truths are those of the subgroup that was chosen."""
    chosen = take(table, row["subgroup"])
    found = take(table, jnp.where(row["action"] == Action.EFFICACY, row["subgroup"], len(table[0])))
    found = found._replace(true_prevalence=chosen.true_prevalence, true_benefit=chosen.true_benefit)
    return Accuracy(
        *(jnp.where(ended, new.T, old.T).T for new, old in zip(found, into, strict=True))
    )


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
