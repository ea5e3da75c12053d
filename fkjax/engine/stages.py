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
from fkjax.study.truth import Disturbance, Truth
from fkjax.trial.decision import Action, decide
from fkjax.trial.design import Rules
from fkjax.trial.randomisation import blocks_for, combine, evidence_of, needed_p, p_value, stage_of
from fkjax.trial.subspace import Benefit, benefit_probability
from fkjax.trial.weights import Cohort, population_weights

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

    def patients(self, columns: Array, due: ArrayLike) -> Patients:
        """Of one trial, when so many outcomes are due."""
        used = self.lots.stays & (np.arange(len(self.outcomes)) < due)
        return Patients(self.roster.x[:, columns], self.lots.arm, self.outcomes, used)


class Step(NamedTuple):
    """Where a look stands in the plan."""

    look: ArrayLike  # from 0
    due: ArrayLike  # outcomes
    due_before: ArrayLike


class Tested(NamedTuple):
    """By the randomisation test. NaN under a design that has none."""

    p_value: Array  # of this stage
    z: Array  # of all the stages so far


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
    p_value: Array
    z: Array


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
    disturbance: Disturbance,
    source: Source,
    most: ArrayLike,
    trials: Trials,
) -> Float[Array, "trials capacity"]:
    x, lots = trials.roster.x, trials.lots
    values = truth(disturbance.scenario, source, x.reshape(-1, x.shape[-1]), lots.arm.ravel())
    baseline, effect, sd = values.reshape(3, *lots.arm.shape)
    baseline += disturbance.drift * jnp.arange(x.shape[1]) / (jnp.asarray(most) - 1)
    noise = disturbance.sd * sd, disturbance.noise(lots.noise)
    return family.simulate(baseline + lots.arm * effect, *noise)


@jax.jit
def reduce(lanes: Lanes, analyst: Analyst, due: Array, trials: Trials) -> Reduced:
    family, layout, prior, columns, _ = analyst

    def one(trial: Trials) -> Reduced:
        patients = trial.patients(columns, due)
        target = family.target(layout, prior, patients)
        probes = patients.x[np.arange(chains.PROBES) % due]
        return Reduced(target, effect_matrix(layout, target.basis, probes))

    return lanes.map(one, trials)


@jax.jit
def sample(
    lanes: Lanes, analyst: Analyst, effort: Effort, look: ArrayLike, keys: Array, reduced: Reduced
) -> Sampled:
    keys = jax.vmap(_key, (0, None, None))(keys, _CHAINS, look)
    sampled = chains.sample(analyst.layout, effort, lanes, keys, *reduced)
    return sampled._replace(draws=sampled.draws * jnp.asarray(analyst.sign, jnp.float32))


@jax.jit
def randomise(
    lanes: Lanes,
    analyst: Analyst,
    rules: Rules,
    step: Step,
    trials: Trials,
    bases: Basis,
    before: Array,
) -> Tested:
    """`before` has each trial's z at the previous look."""
    family, layout, _, columns, sign = analyst

    def one(trial: Trials, basis: Basis, before: Array) -> Tested:
        patients = trial.patients(columns, step.due)
        new = patients.used & ~trial.patients(columns, step.due_before).used
        evidence = evidence_of(family, layout, basis, patients, new, sign, rules.efficacy_margin)
        key = jax.random.fold_in(_key(trial.keys, _LOTS, 1), step.look)
        most = blocks_for(needed_p(rules, before))
        p, _ = p_value(key, stage_of(layout, evidence), 1, most, jnp.float32)
        return Tested(p, combine(rules, before, p))

    return lanes.map(one, trials, bases, before)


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
    posterior: tuple[Basis, Sampled, Tested],
) -> tuple[Look, Array]:
    """With each patient's share in the subspace that was tested."""

    def one(
        roster: Roster, lots: Lots, weights: Array, basis: Basis, sampled: Sampled, tested: Tested
    ) -> tuple[Look, Array]:
        place = np.arange(len(weights))
        inside = place < roster.enrolled
        x = jnp.where(inside[:, None], roster.x[:, analyst.columns], 0)
        rows = Benefit(analyst.layout, basis, sampled.draws).rows(x)
        probability = benefit_probability(sampled.draws, rows, rules.margin)
        verdict = decide(
            rules, sampled.draws, rows, probability, jnp.where(inside, weights, 0), tested.z
        )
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
            *tested,
        ), verdict.tested

    return lanes.map(one, trials.roster, trials.lots, weights, *posterior)


def _interval(draws: Array) -> Array:
    """The central 95%, by bisection: sorting would cost more than the decision."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        short = jnp.mean(draws <= middle[:, None], axis=1) < np.array([0.025, 0.975])
        return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

    return lax.fori_loop(0, 16, halve, (jnp.full(2, draws.min()), jnp.full(2, draws.max())))[1]


def _key(key: Array, stream: int, look: ArrayLike) -> Array:
    return jax.random.fold_in(key, 3 * jnp.asarray(look) + stream)
