"""A finished trial, held against the truth on patients who were not in it."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from fkjax.engine.lanes import Lanes, take
from fkjax.engine.outcomes import Conditions
from fkjax.engine.row import Row
from fkjax.engine.timeline import outcome_keys
from fkjax.families.family import Family
from fkjax.runtime.compiler import program
from fkjax.trial.decision import Action
from fkjax.trial.inputs import Rules
from fkjax.trial.subspace import Benefit, is_beyond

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


class Truths(NamedTuple):
    """What trials are held against: one row for them all, or else a row for each."""

    benefit: Any  # of the outside patients
    # With a menu, for each subgroup:
    claimed: Any = None  # their mean benefit, on the scale of a claim
    utility: Any = None  # the share of all the benefit to be had that treating them gives
    accuracy: Accuracy | None = None  # of claiming them and, in one more column, of claiming no one


class Standard(NamedTuple):
    """By which it is judged who benefits."""

    family: Family
    sign: Any
    margin: Any
    as_claimed: Any  # whether that margin is on the scale of a claim
    members: Any  # of each subgroup that can be claimed, among the outside patients


def truths_of(standard: Standard, baseline: Any, effect: Any) -> Truths:
    """In NumPy or in JAX. The last two have a row for each truth."""
    family, sign, margin, as_claimed, members = standard
    benefit, xp = sign * effect, effect.__array_namespace__()
    if members is None:
        return Truths(benefit)
    members = xp.vstack([members, xp.zeros_like(members[0])])
    shown, members = xp.packbits(members[:, :SHOWN_PATIENTS], axis=1), members.T.astype(float)
    contrast = sign * family.contrast.true_value(baseline, effect)
    truly = is_beyond(xp.where(as_claimed, contrast, benefit), margin)
    right, total, gained = xp.stack([truly, benefit, contrast]) @ members
    size, some, count = members.sum(axis=0), truly.sum(axis=1, keepdims=True), len(members)
    most, spared = xp.maximum(contrast, 0).sum(axis=1, keepdims=True), count - some - size + right
    with np.errstate(invalid="ignore"):
        shares = (right + spared) / count, right / some, spared / (count - some)
        table = Accuracy(*shares, size / count + 0 * right, total / size, shown[None])
        utility = gained / xp.where(most > 0, most, np.nan)
        claimed = sign * family.contrast.true_means(baseline, effect, members[:, :-1])
        return Truths(benefit, claimed, utility[:, :-1], table)


@program
def drawn_truths(conditions: Conditions, keys: Array, outside: Array, standard: Standard) -> Truths:
    """Where each trial has drawn parameters: a scenario's, or those of the user's function."""
    truth, disturbance, source = conditions.truth, conditions.disturbance, conditions.source

    def one(own: tuple[Any, Array]) -> Array:
        rows = jax.tree.map(lambda row: jnp.broadcast_to(row, (len(outside), len(row))), own[0])
        stated = truth(disturbance.scenario, source, outside, jnp.zeros(len(outside)), rows)
        return disturbance.assigned(standard.family, own[1], outside, stated)[:2]

    baseline, effect = jnp.moveaxis(lax.map(one, (conditions.drawn, outcome_keys(keys))), 1, 0)
    return truths_of(standard, baseline, effect)


@program
def of_claim(table: Accuracy, ended: Array, row: Row, into: Accuracy) -> Accuracy:
    """Only a claim recommends anyone. The truths are those of the subgroup that was chosen."""

    def at(subgroup: Array) -> Accuracy:
        return take(table, (np.arange(len(ended)), subgroup))

    chosen = at(row["subgroup"])
    found = at(jnp.where(row["action"] == Action.EFFICACY, row["subgroup"], table[0].shape[1]))
    found = found._replace(true_prevalence=chosen.true_prevalence, true_benefit=chosen.true_benefit)
    return Accuracy(
        *(jnp.where(ended, new.T, old.T).T for new, old in zip(found, into, strict=True))
    )


@partial(program, hot=True)
def measure(
    lanes: Lanes,
    rules: Rules,
    outside: Array,
    truths: Array,
    benefits: Benefit,
    rows: Row,
    into: Accuracy,
) -> Accuracy:
    def share(event: Array, among: Array) -> Array:
        return jnp.sum(event & among, dtype=float) / jnp.sum(among, dtype=float)

    def one(place: Array, benefit: Benefit, row: Row) -> Accuracy:
        benefits_truly = (true_benefit := take(truths, place)) > rules.margin
        theirs, succeeded = benefit.rows(outside), row["action"] == Action.EFFICACY
        alphas = jnp.array([rules.alpha, rules.recommendation_alpha])

        def level(i: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            new = benefit.members(theirs, rules.margin, alphas[i])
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

    return lanes.map(one, np.arange(len(lanes.active)), benefits, rows, into=into)
