"""The stages of a finished trial: its adjusted estimate, and its score against the truth."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from fkjax.compiling import hot_stage, stage
from fkjax.engine.batching import Lanes
from fkjax.engine.stages import Look
from fkjax.engine.timeline import Analyst, Trials
from fkjax.model.target import Target
from fkjax.trial.adjustment import Adjusted, adjust
from fkjax.trial.decision import Action
from fkjax.trial.design import Rules
from fkjax.trial.subspace import Benefit, screened_members

SHOWN_PATIENTS = 512  # of the outside patients, whose recommendations are kept for pictures


class Score(NamedTuple):
    """The last analysis, held against the truth on the outside patients."""

    accuracy: Array
    sensitivity: Array
    specificity: Array
    true_prevalence: Array  # of the subspace, before any widening
    true_benefit: Array  # in the subspace that was tested
    recommended: Array  # packed bits

    @classmethod
    def empty(cls, trials: int) -> "Score":
        return cls(*np.zeros((5, trials)), np.zeros((trials, SHOWN_PATIENTS // 8), np.uint8))  # type: ignore[call-arg]


@stage
def estimate(
    lanes: Lanes,
    analyst: Analyst,
    trials: Trials,
    fits: tuple[Target, Benefit],
    shares: tuple[Array, Array],
    into: Adjusted,
) -> Adjusted:
    """`shares` has the patients' weights in the population, and in the subspace that was tested."""
    family, layout, _, columns, sign = analyst

    def one(
        trial: Trials, target: Target, benefit: Benefit, weights: Array, tested: Array
    ) -> Adjusted:
        patients = trial.patients(columns, trial.now)
        inside = np.arange(len(weights)) < trial.roster.enrolled
        rows = benefit.rows(jnp.where(inside[:, None], patients.x, 0))
        smoothed = family.smooth(layout, target, patients).signed(sign)
        return adjust(smoothed, benefit.draws, rows, jnp.where(inside, weights, 0), tested)

    return lanes.map(one, trials, *fits, *shares, into=into)


@hot_stage
def score(
    lanes: Lanes,
    rules: Rules,
    outside: Array,
    true_benefit: Array,
    benefits: Benefit,
    looks: Look,
    scores: Score,
) -> Score:
    benefits_truly = true_benefit > rules.margin

    def share(event: Array, among: Array) -> Array:
        return jnp.sum(event & among, dtype=float) / jnp.sum(among, dtype=float)

    def one(benefit: Benefit, look: Look) -> Score:
        rows, succeeded = benefit.rows(outside), look.action == Action.EFFICACY
        alphas = jnp.array([rules.alpha, rules.recommendation_alpha])

        def level(i: Array, found: tuple[Array, Array]) -> tuple[Array, Array]:
            new = screened_members(benefit.draws, rows, rules.margin, alphas[i], benefit.distinct)
            return jnp.where(i == 0, new, found[0]), new

        levels = 1 + (succeeded & (alphas[0] != alphas[1]))
        members, recommended = lax.fori_loop(0, levels, level, (benefits_truly, benefits_truly))
        tested = members | look.widened
        return Score(
            jnp.mean(recommended == benefits_truly, dtype=float),
            share(recommended, benefits_truly),
            share(~recommended, ~benefits_truly),
            jnp.mean(members, dtype=float),
            jnp.where(jnp.isnan(look.estimate), jnp.nan, jnp.mean(true_benefit, where=tested)),
            jnp.packbits(recommended[:SHOWN_PATIENTS]),
        )

    return lanes.map(one, benefits, looks, into=scores)
