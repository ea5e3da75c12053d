"""A batch's patients and outcomes, from its opening to each look."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from fkjax.compiling import stage
from fkjax.engine import enrolment
from fkjax.engine.batching import Lanes
from fkjax.engine.enrolment import Criterion, Intake, Lots, Roster
from fkjax.families.family import Family, Fate
from fkjax.model.layout import Layout
from fkjax.model.prior import Prior
from fkjax.model.target import Patients
from fkjax.study.population import Source
from fkjax.study.truth import Disturbance, Truth
from fkjax.trial.design import Design, most_patients, treated_share

LOTS, CANDIDATES, CHAINS = range(3)  # the streams of one trial


class Analyst(NamedTuple):
    """How every trial of a batch is analysed."""

    family: Family
    layout: Layout
    prior: Prior
    columns: Any  # of the model's biomarkers, among the population's
    sign: ArrayLike  # what turns an effect into a benefit


class Moment(NamedTuple):
    """When a look falls."""

    due: Int[Array, "*trials"]  # the places whose outcomes count
    time: Float[Array, "*trials"]
    short: Bool[Array, "*trials"]  # whether its events could never come, so that it is the last


class Trials(NamedTuple):
    """The trials of a batch as they stand."""

    keys: Any
    lots: Lots
    roster: Roster
    outcomes: Float[Array, "*trials capacity"]  # as they would be seen in the end
    events: Any  # if those are times, whether each ends in the event
    now: Moment
    before: Moment
    strata: Any = None  # if randomisation has any, the place of the first patient in each one's

    def patients(self, columns: Any, moment: Moment) -> Patients:
        """Of one trial, as they are seen at a look."""
        used = self.lots.stays & (np.arange(len(self.outcomes)) < moment.due)
        patients = Patients(
            self.roster.x[:, columns], self.lots.arm, self.outcomes, used, None, self.strata
        )
        if self.events is None:
            return patients
        ended = self.roster.entry + self.outcomes <= moment.time
        times = jnp.where(ended, self.outcomes, moment.time - self.roster.entry)
        return patients._replace(outcome=times, event=self.events & ended)


class Setting(NamedTuple):
    """What the trials of a batch take place in."""

    truth: Truth
    disturbance: Disturbance
    source: Source


def reach_look(
    lanes: Lanes,
    analyst: Analyst,
    setting: Setting,
    design: Design,
    look: int,
    trials: Trials,
    criteria: Criterion,
) -> Trials:
    """Enrol and follow patients until a look, counted from 0, falls."""
    due, most, count = design.looks[look], most_patients(design), len(lanes.active)
    pace = design.accrual_rate or 1.0, design.outcome_delay
    intake, start = Intake(due, most, *pace, design.margin, design.alpha), trials

    def enrolled(intake: Intake, until: Any) -> Roster:
        return enrol(
            lanes, analyst, look, start, criteria, intake._replace(until=until), setting.source
        )

    if analyst.family.follows_up:  # first see when the events would come if enrolment ran on
        intake = intake._replace(observed=most + 1)
    trials = trials._replace(roster=enrolled(intake, np.full(count, np.inf)))
    if design.strata:
        columns = np.array([setting.truth.biomarkers.index(name) for name in design.strata])
        trials = _stratify(trials, columns, treated_share(design), design.block_size)
    outcomes, events = observe(analyst.family, setting, most, trials.roster.x, trials.lots)
    trials = trials._replace(outcomes=outcomes, events=events, before=trials.now)
    if not analyst.family.follows_up:
        planned: Any = np.full(count, due), trials.roster.time, np.zeros(count, bool)
        return trials._replace(now=Moment(*planned))
    closing, now = _when_events_come(due, design.min_follow_up, trials)
    return trials._replace(roster=enrolled(intake, closing)._replace(time=now.time), now=now)


@partial(stage, static_argnames=("capacity", "block_size"))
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
            stream_key(key, LOTS, 0), capacity, block_size, treated_share, dropout
        )

    return keys, jax.vmap(lots)(keys)


@partial(stage, static_argnames="block_size")
def _stratify(trials: Trials, columns: Array, treated_share: ArrayLike, block_size: int) -> Trials:
    def one(key: Array, x: Array) -> tuple[Array, Array]:
        key = stream_key(key, LOTS, 2)
        return enrolment.stratified_arms(key, x[:, columns], block_size, treated_share)

    arms, strata = jax.vmap(one)(trials.keys, trials.roster.x)
    return trials._replace(lots=trials.lots._replace(arm=arms), strata=strata)


@stage
def enrol(
    lanes: Lanes,
    analyst: Analyst,
    look: ArrayLike,
    trials: Trials,
    criteria: Criterion,
    intake: Intake,
    source: Source,
) -> Roster:
    def one(key: Array, roster: Roster, criterion: Criterion, until: Array) -> Roster:
        key = stream_key(key, CANDIDATES, look)
        return enrolment.enrol(
            key, roster, criterion, intake._replace(until=until), source, analyst.columns
        )

    return lanes.map(one, trials.keys, trials.roster, criteria, intake.until, into=trials.roster)


def stream_key(key: Array, stream: int, look: ArrayLike) -> Array:
    return jax.random.fold_in(key, 3 * jnp.asarray(look) + stream)


@stage
def observe(
    family: Family, setting: Setting, most: ArrayLike, x: Array, lots: Lots
) -> tuple[Array, Any]:
    truth, disturbance, source = setting
    values = truth(disturbance.scenario, source, x.reshape(-1, x.shape[-1]), lots.arm.ravel())
    baseline, effect, sd = values.reshape(3, *lots.arm.shape)
    baseline += disturbance.drift * jnp.arange(x.shape[1]) / (jnp.asarray(most) - 1)
    noise = disturbance.sd * sd, disturbance.noise(lots.noise)
    own = [x[..., column] for column in range(len(truth.biomarkers), x.shape[-1])]
    return family.simulate(
        Fate(baseline, lots.arm * effect, *noise, lots.luck, own), disturbance.timing
    )


@stage
def _when_events_come(due: ArrayLike, follow_up: ArrayLike, trials: Trials) -> tuple[Array, Moment]:
    """Enrolment pauses at the event that is due, and the look waits for the newest patient."""

    def one(trial: Trials) -> tuple[Array, Moment]:
        entry, before = trial.roster.entry, trial.before.time
        inside = np.arange(len(entry)) < trial.roster.enrolled
        exits = entry + trial.outcomes
        calendar = jnp.append(jnp.sort(jnp.where(inside & trial.events, exits, jnp.inf)), jnp.inf)
        closing = calendar[jnp.maximum(due, jnp.sum(calendar <= before) + 1) - 1]
        short = jnp.isinf(closing)
        closing = jnp.where(short, jnp.max(jnp.where(inside, exits, before)), closing)
        inside &= entry <= closing
        time = jnp.maximum(closing, jnp.max(jnp.where(inside, entry, 0)) + follow_up)
        return closing, Moment(jnp.sum(inside), jnp.maximum(time, before), short)

    return jax.vmap(one)(trials)
