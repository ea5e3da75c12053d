"""The compiled stages of a batch of trials. Each skips the trials that are not active.

They compile apart, so that the sampler, by far the dearest, depends on the model's layout alone.
Thresholds, rates, seeds and the choice of scenario are all traced.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from fkjax.engine import chains, enrolment
from fkjax.engine.batching import Lanes
from fkjax.engine.chains import Effort, Sampled
from fkjax.engine.enrolment import Criterion, Intake, Lots, Roster
from fkjax.families.family import Family
from fkjax.model.basis import Basis, effect_matrix
from fkjax.model.layout import Layout
from fkjax.model.prior import Prior
from fkjax.model.target import Patients, Target
from fkjax.study.population import Source
from fkjax.study.world import Truth
from fkjax.trial.decision import Action, decide
from fkjax.trial.design import Rules
from fkjax.trial.subspace import Benefit, benefit_probability, screened_members
from fkjax.trial.weights import Cohort, population_weights

SHOWN_PATIENTS = 512  # of the outside patients, whose recommendations are kept for pictures
_LOTS, _CANDIDATES, _CHAINS = range(3)  # the streams of one trial


class Analyst(NamedTuple):
    """How every trial of a batch is analysed."""

    family: Family
    layout: Layout
    prior: Prior
    columns: Any  # of the model's biomarkers, among the population's
    sign: ArrayLike  # what turns an effect into a benefit


class Trials(NamedTuple):
    """The trials of a batch as they stand."""

    keys: Array
    lots: Lots
    roster: Roster
    outcomes: Float[Array, "*trials capacity"]


class Reduced(NamedTuple):
    target: Target
    probes: Array  # the effect rows of the first patients


class Look(NamedTuple):
    """What one analysis found. Effects are amounts of benefit."""

    action: Array
    enrolled: Array
    observed: Array
    screened: Array
    time: Array
    prevalence: Array
    widened: Array
    prob_efficacy: Array
    prob_futility: Array
    estimate: Array
    lower: Array
    upper: Array
    inclusion: Array
    ess: Array
    r_hat: Array
    sweeps: Array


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


@partial(jax.jit, static_argnames=("capacity", "block_size"))
def open_trials(
    stream: Int[Array, " words"],
    numbers: Int[Array, " trials"],
    treated_share: ArrayLike,
    dropout: ArrayLike,
    capacity: int,
    block_size: int | None,
) -> tuple[Array, Lots]:
    root = jax.random.wrap_key_data(stream, impl="threefry2x32")
    keys = jax.vmap(jax.random.fold_in, (None, 0))(root, numbers)

    def lots(key: Array) -> Lots:
        return enrolment.draw_lots(
            _key(key, _LOTS, 0), capacity, block_size, treated_share, dropout
        )

    return keys, jax.vmap(lots)(keys)


@jax.jit
def enrol(
    lanes: Lanes,
    analyst: Analyst,
    look: ArrayLike,
    trials: Trials,
    criteria: Criterion,
    intake: Intake,
    source: Source,
) -> Roster:
    def one(key: Array, roster: Roster, criterion: Criterion) -> Roster:
        key = _key(key, _CANDIDATES, look)
        return enrolment.enrol(key, roster, criterion, intake, source, analyst.columns)

    return lanes.map(one, trials.keys, trials.roster, criteria, into=trials.roster)


@jax.jit
def observe(
    family: Family,
    truth: Truth,
    scenario: ArrayLike,
    noise: ArrayLike,
    source: Source,
    trials: Trials,
) -> Float[Array, "trials capacity"]:
    x, lots = trials.roster.x, trials.lots
    values = truth(jnp.asarray(scenario), source, x.reshape(-1, x.shape[-1]))
    baseline, effect = values.reshape(2, *lots.arm.shape)
    return family.simulate(baseline + lots.arm * effect, noise, lots.noise)


@jax.jit
def reduce(lanes: Lanes, analyst: Analyst, due: Array, trials: Trials) -> Reduced:
    family, layout, prior, columns, _ = analyst

    def one(x: Array, lots: Lots, outcome: Array) -> Reduced:
        x, used = x[:, columns], lots.stays & (np.arange(len(x)) < due)
        target = family.target(layout, prior, Patients(x, lots.arm, outcome, used))
        probes = x[np.arange(chains.PROBES) % due]
        return Reduced(target, effect_matrix(layout, target.basis, probes))

    return lanes.map(one, trials.roster.x, trials.lots, trials.outcomes)


@jax.jit
def sample(
    lanes: Lanes, analyst: Analyst, effort: Effort, look: ArrayLike, keys: Array, reduced: Reduced
) -> Sampled:
    keys = jax.vmap(_key, (0, None, None))(keys, _CHAINS, look)
    sampled = chains.sample(analyst.layout, effort, lanes, keys, *reduced)
    return sampled._replace(draws=sampled.draws * jnp.asarray(analyst.sign, jnp.float32))


@jax.jit
def admitted(lanes: Lanes, analyst: Analyst, rules: Rules, criteria: Criterion, x: Array) -> Array:
    """Which of each trial's patients meet an earlier criterion."""

    def one(criterion: Criterion, x: Array) -> Array:
        return criterion.admits(x[:, analyst.columns], rules.margin, rules.alpha)

    return lanes.map(one, criteria, x)


@jax.jit
def weigh(cohorts: list[Cohort]) -> Array:
    return jax.vmap(population_weights)(cohorts)


@jax.jit
def judge(
    lanes: Lanes,
    analyst: Analyst,
    rules: Rules,
    due: ArrayLike,
    trials: Trials,
    weights: Array,
    posterior: tuple[Basis, Sampled],
) -> Look:
    def one(roster: Roster, lots: Lots, weights: Array, basis: Basis, sampled: Sampled) -> Look:
        place = np.arange(len(weights))
        inside = place < roster.enrolled
        x = jnp.where(inside[:, None], roster.x[:, analyst.columns], 0)
        rows = Benefit(analyst.layout, basis, sampled.draws).rows(x)
        probability = benefit_probability(sampled.draws, rows, rules.margin)
        verdict = decide(rules, sampled.draws, rows, probability, jnp.where(inside, weights, 0))
        lower, upper = _interval(verdict.delta)
        return Look(
            jnp.where(jnp.isfinite(roster.time), verdict.action, int(Action.FAILED)),
            roster.enrolled,
            jnp.sum(lots.stays & (place < due)),
            roster.screened,
            roster.time,
            verdict.prevalence,
            verdict.widened,
            verdict.prob_efficacy,
            verdict.prob_futility,
            jnp.mean(verdict.delta),
            lower,
            upper,
            *sampled[1:],
        )

    return lanes.map(one, trials.roster, trials.lots, weights, *posterior)


@jax.jit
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
            new = screened_members(benefit.draws, rows, rules.margin, alphas[i])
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


def _interval(draws: Array) -> Array:
    """The central 95%, by bisection: sorting would cost more than the decision."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        short = jnp.mean(draws <= middle[:, None], axis=1) < np.array([0.025, 0.975])
        return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

    return lax.fori_loop(0, 16, halve, (jnp.full(2, draws.min()), jnp.full(2, draws.max())))[1]


def _key(key: Array, stream: int, look: ArrayLike) -> Array:
    return jax.random.fold_in(key, 3 * jnp.asarray(look) + stream)
