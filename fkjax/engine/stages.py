"""The compiled stages of a batch of trials. Each skips the trials that are not active.

They compile apart, so that the sampler, by far the dearest, depends on the model's layout alone.
Thresholds, rates, seeds and the choice of scenario are all traced.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array

from fkjax.compiling import hot_stage, stage
from fkjax.engine import chains, timeline
from fkjax.engine.batching import Lanes
from fkjax.engine.chains import Analysis, Sampled
from fkjax.engine.effort import Effort
from fkjax.engine.enrolment import Criterion
from fkjax.engine.mixing import PROBES
from fkjax.engine.precision import Stakes
from fkjax.engine.timeline import Analyst, Trials, stream_key
from fkjax.families.surrogate import Correction
from fkjax.kernels.sampler import Sampler
from fkjax.kernels.state import State
from fkjax.model.basis import Basis, effect_matrix
from fkjax.model.target import Target
from fkjax.trial.decision import Action, decide
from fkjax.trial.design import Rules
from fkjax.trial.randomisation import blocks_for, combine, evidence_of, needed_p, p_value, stage_of
from fkjax.trial.subspace import benefit_probability


class Tested(NamedTuple):
    """By the randomisation test. NaN under a design that has none."""

    p_value: Array  # of this stage
    z: Array  # of all the stages so far


class Reduced(NamedTuple):
    target: Target
    probes: Array  # the effect rows of the first patients
    correction: Correction | None = None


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
    events: Array
    short: Array
    needed: Array


@stage
def reduce(lanes: Lanes, analyst: Analyst, trials: Trials) -> Reduced:
    family, layout, prior, columns, _ = analyst

    def one(trial: Trials) -> Reduced:
        patients = trial.patients(columns, trial.now)
        target = family.target(layout, prior, patients)
        probes = patients.x[np.arange(PROBES) % trial.now.due]
        rows = effect_matrix(layout, target.basis, probes)
        return Reduced(target, rows, family.correction(layout, target, patients))

    return lanes.map(one, trials)


@stage
def stakes(
    lanes: Lanes, analyst: Analyst, rules: Rules, trials: Trials, known: tuple[Basis, Array, Array]
) -> Stakes:
    """`known` has each trial's basis, its patients' weights and its test's z."""

    def one(trial: Trials, basis: Basis, weights: Array, z: Array) -> Stakes:
        inside = np.arange(len(weights)) < trial.roster.enrolled
        x = jnp.where(inside[:, None], trial.roster.x[:, analyst.columns], 0)
        rows = effect_matrix(analyst.layout, basis, x).astype(jnp.float32)
        own = jax.tree.map(jnp.asarray, rules._replace(last=rules.last | trial.now.short))
        return Stakes(own, rows, jnp.where(inside, weights, 0), z)

    return lanes.map(one, trials, *known)


def sample(
    lanes: Lanes,
    analyst: Analyst,
    effort: Effort,
    look: ArrayLike,
    keys: Array,
    reduced: Reduced,
    stakes: Stakes | None = None,
) -> Sampled:
    """Draws of benefit. It is three stages, so that workers can share out their compiling."""
    keys, samplers, states = _start(lanes, analyst, look, keys, reduced.target)
    analyses = Analysis(keys, samplers, *reduced[1:], stakes if effort.adaptive else None)
    runs = _sample(effort, lanes, analyses, states, analyst.sign)
    collect = _collect_and_weigh if reduced.correction else _collect
    return collect(effort, lanes, analyses._replace(stakes=None), runs, analyst.sign)


@stage
def _start(
    lanes: Lanes, analyst: Analyst, look: ArrayLike, keys: Array, targets: Target
) -> tuple[Array, Sampler, State]:
    keys = jax.vmap(stream_key, (0, None, None))(keys, timeline.CHAINS, look)
    return keys, *chains.start(analyst.layout, lanes, keys, targets)


@hot_stage
def _sample(effort: Effort, lanes: Lanes, analyses: Analysis, states: State, sign: Any) -> Any:
    if stakes := analyses.stakes:
        rows = stakes.rows * jnp.asarray(sign, jnp.float32)
        analyses = analyses._replace(stakes=stakes._replace(rows=rows))
    return chains.sample(effort, lanes, analyses, states)


def _collected(effort: Effort, lanes: Lanes, analyses: Analysis, runs: Any, sign: Any) -> Sampled:
    sampled = chains.collect(effort, lanes, analyses, *runs)
    return sampled._replace(draws=sampled.draws * jnp.asarray(sign, jnp.float32))


_collect, _collect_and_weigh = stage(_collected), hot_stage(_collected)


@stage
def randomise(
    lanes: Lanes,
    analyst: Analyst,
    rules: Rules,
    look: ArrayLike,
    trials: Trials,
    bases: Basis,
    before: Array,
) -> Tested:
    """`before` has each trial's z at the previous look."""
    family, layout, _, columns, sign = analyst

    def one(trial: Trials, basis: Basis, before: Array) -> Tested:
        seen = trial.patients(columns, trial.now), trial.patients(columns, trial.before)
        evidence = evidence_of(family, layout, basis, *seen, sign, rules.efficacy_margin)
        key = jax.random.fold_in(stream_key(trial.keys, timeline.LOTS, 1), look)
        needed = needed_p(rules, before)
        p, _ = p_value(key, stage_of(layout, evidence), 1, blocks_for(needed), jnp.float32, needed)
        return Tested(p, combine(rules, before, p))

    return lanes.map(one, trials, bases, before)


@stage
def admitted(lanes: Lanes, analyst: Analyst, rules: Rules, criteria: Criterion, x: Array) -> Array:
    """Which of each trial's patients meet an earlier criterion."""

    def one(criterion: Criterion, x: Array) -> Array:
        return criterion.admits(x[:, analyst.columns], rules.margin, rules.alpha)

    return lanes.map(one, criteria, x)


@stage
def judge(
    lanes: Lanes, analyst: Analyst, trials: Trials, stakes: Stakes, found: tuple[Sampled, Tested]
) -> tuple[Look, Array]:
    """With each patient's share in the subspace that was tested."""

    def one(trial: Trials, stakes: Stakes, sampled: Sampled, tested: Tested) -> tuple[Look, Array]:
        roster, patients = trial.roster, trial.patients(analyst.columns, trial.now)
        rules, rows, weights, z = stakes
        probability = benefit_probability(sampled.draws, rows, rules.margin, sampled.distinct)
        verdict = decide(rules, sampled.draws, rows, probability, weights, z)
        lower, upper = _interval(verdict.delta)
        return Look(
            jnp.where(jnp.isfinite(roster.time), verdict.action, int(Action.FAILED)),
            roster.enrolled,
            jnp.sum(patients.used),
            roster.screened,
            roster.time,
            verdict.prevalence,
            verdict.widened,
            verdict.prob_efficacy,
            verdict.prob_futility,
            jnp.mean(verdict.delta),
            lower,
            upper,
            sampled.inclusion,
            sampled.ess,
            sampled.r_hat,
            sampled.sweeps,
            *tested,
            analyst.family.events(patients),
            trial.now.short,
            sampled.needed,
        ), verdict.tested

    return lanes.map(one, trials, stakes, found[0]._replace(lane_sweeps=None), found[1])  # type: ignore[arg-type]


def _interval(draws: Array) -> Array:
    """The central 95%, by bisection: sorting would cost more than the decision."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        short = jnp.mean(draws <= middle[:, None], axis=1) < np.array([0.025, 0.975])
        return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

    return lax.fori_loop(0, 16, halve, (jnp.full(2, draws.min()), jnp.full(2, draws.max())))[1]
