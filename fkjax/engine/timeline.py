"""A batch's patients and outcomes, from its opening to each look."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from fkjax.clocks.calendar import Calendar, Standing
from fkjax.clocks.outcomes import Course, Moment
from fkjax.engine import enrolment
from fkjax.engine.enrolment import Intake, Lots, Roster
from fkjax.engine.lanes import Lanes
from fkjax.engine.outcomes import Conditions, outcomes_of
from fkjax.families.family import Family
from fkjax.model.patients import Patients, Visits, with_main
from fkjax.runtime.compiler import program
from fkjax.study.population import Copula, Source
from fkjax.trial.design import Design, calendar_of, most_patients, treated_share
from fkjax.trial.enrichment import Criterion, admits
from fkjax.trial.inputs import Snapshot
from fkjax.trial.look import TrialState

_LOTS, _CANDIDATES, _CHAINS = range(3)  # the random streams of one trial


class Trials(NamedTuple):
    """The trials of a batch as they stand."""

    keys: Any
    lots: Lots
    roster: Roster
    now: Moment  # of the latest look
    before: Any = None  # and of the one before it
    outcomes: Any = None  # as they would be seen in the end
    strata: Any = None  # if randomisation has any, each is known by its first patient's place
    visits: Visits | None = None

    def patients(self, family: Family, columns: Any, moment: Moment) -> Patients:
        """One trial's patients, as they are seen at a look."""
        outcome = family.clock.seen(self.outcomes, self.roster.entry, moment.time)
        due = jnp.arange(len(self.roster.x)) < moment.due
        patients = Patients(self.roster.x[:, columns], self.lots.arm, outcome, due, self.strata)
        if self.visits is None:
            return patients
        outcome = with_main(outcome, self.visits.values[:, -1])
        return patients._replace(outcome=outcome, visits=self.visits)


def reach_look(
    lanes: Lanes,
    conditions: Conditions,
    design: Design,
    look: int,
    trials: Trials,
    state: TrialState,
) -> Trials:
    """Enrol and follow patients until a look, counted from 0, falls at each trial's own size."""
    family, sizes = conditions.family, state.sizes[:, look]
    most = np.full(len(sizes), design.patients) if design.patients else state.sizes[:, -1]
    intake = Intake(family.clock.pauses_at(sizes, most), most, np.full(len(sizes), np.inf))
    calendar = calendar_of(design)
    enrol = partial(_enrol, lanes, calendar, conditions.source, conditions.columns, look)
    cohort = trials.keys, trials.roster, state.criteria[-1]
    trials = trials._replace(roster=enrol(cohort, intake))
    if design.strata:
        columns = np.array([conditions.truth.biomarkers.index(name) for name in design.strata])
        arms, strata = _stratify(
            trials.keys, trials.roster.x, columns, treated_share(design), design.block_size
        )
        trials = trials._replace(lots=trials.lots._replace(arm=arms), strata=strata)
    roster, before = trials.roster, trials.now
    outcomes, visits = observe(
        conditions, most_patients(design), trials.keys, roster.x, trials.lots
    )
    course = Course(
        roster.entry, roster.enrolled, roster.screened, roster.time, outcomes, before.time
    )
    if design.events_in_subgroup and look:
        counted = lanes.run(admits)(
            criterion=state.criteria[-1], x=roster.x[..., conditions.columns]
        )
        course, sizes = course._replace(counted=counted), sizes - state.sizes[:, look - 1]
    now, pause = _look_falls(family, calendar, sizes, course)
    if pause is not None:
        roster = enrol(cohort, intake._replace(until=pause))
    roster = roster._replace(time=now.time)
    return trials._replace(roster=roster, now=now, before=before, outcomes=outcomes, visits=visits)


@program
def at_look(family: Family, columns: Array, look: int, trials: Trials) -> tuple[Snapshot, Any, Any]:
    """What a look is given: the patients, and keys for its test and for its chains."""
    clock = family.clock

    def one(trial: Trials) -> tuple[Snapshot, Array, Array]:
        now, before = (trial.patients(family, columns, each) for each in (trial.now, trial.before))
        enrolled = np.arange(len(trial.roster.x)) < trial.roster.enrolled
        keys = _stream_key(trial.keys, _LOTS, 1), _stream_key(trial.keys, _CHAINS, look)
        standing = Standing(
            clock.size_of(now, trial.now.due), trial.roster.screened, trial.now.time
        )
        snapshot = Snapshot(now, before, enrolled.astype(float), trial.now.short, standing=standing)
        return snapshot, jax.random.fold_in(keys[0], look), keys[1]

    return jax.vmap(one)(trials)


@partial(program, static_argnames=("capacity", "block_size"))
def open_trials(
    stream: Int[Array, " words"],
    numbers: Int[Array, " trials"],
    treated_share: ArrayLike,
    capacity: int,
    block_size: int | None,
) -> tuple[Array, Lots]:
    root = jax.random.wrap_key_data(stream, impl="threefry2x32")
    keys = jax.vmap(jax.random.fold_in, (None, 0))(root, numbers)

    def lots(key: Array) -> Lots:
        return enrolment.draw_lots(_stream_key(key, _LOTS, 0), capacity, block_size, treated_share)

    return keys, jax.vmap(lots)(keys)


@partial(program, static_argnames="block_size")
def _stratify(
    keys: Array, x: Array, columns: Array, treated_share: ArrayLike, block_size: int
) -> tuple[Array, Array]:
    def one(key: Array, x: Array) -> tuple[Array, Array]:
        key = _stream_key(key, _LOTS, 2)
        return enrolment.stratified_arms(key, x[:, columns], block_size, treated_share)

    return jax.vmap(one)(keys, x)


@program
def _enrol(
    lanes: Lanes,
    calendar: Calendar,
    source: Source,
    columns: Array,
    look: int,
    cohorts: tuple[Array, Roster, Criterion],
    intakes: Intake,
) -> Roster:
    def one(key: Array, roster: Roster, criterion: Criterion, intake: Intake) -> Roster:
        key = _stream_key(key, _CANDIDATES, look)
        return enrolment.enrol(key, roster, criterion, intake, calendar, source, columns)

    keys, rosters, criteria = cohorts
    return lanes.map(one, keys, rosters, criteria, intakes, into=rosters)


@program
def draw_parameters(prior: Copula, keys: Array) -> Float[Array, "trials parameters"]:
    def scores(key: Array) -> Array:
        return jax.random.normal(_stream_key(key, _LOTS, 3), (len(prior.mixing),))

    return prior.draw(jax.vmap(scores)(keys))


def _stream_key(key: Array, stream: int, look: ArrayLike) -> Array:
    return jax.random.fold_in(key, 3 * jnp.asarray(look) + stream)


@program
def observe(conditions: Conditions, most: ArrayLike, keys: Array, x: Array, lots: Lots) -> Any:
    """Each trial's outcomes, as they would be seen in the end, and any visits."""
    return outcomes_of(conditions, most, outcome_keys(keys), x, lots)


def outcome_keys(keys: Array) -> Array:
    return jax.vmap(lambda key: _stream_key(key, _LOTS, 4))(keys)


@program
def _look_falls(family: Family, calendar: Calendar, sizes: Array, courses: Course) -> Any:
    return jax.vmap(family.clock.look_falls, (0, None, 0))(sizes, calendar, courses)
