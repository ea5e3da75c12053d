"""From the previous look and today's data to all that this one needs, however the trial has gone.

`docs/conduct.md` has the rules, and why each keeps the level.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fkjax.data.flow import NOT_DUE, by_arm
from fkjax.data.record import Data
from fkjax.errors import InputError
from fkjax.model.spec import Model
from fkjax.monitoring import changes as changed
from fkjax.monitoring.decision import PendingLook
from fkjax.monitoring.enrichment import (
    as_enrolled,
    crowded_by,
    formula_text,
    is_as_advised,
    without_values_of,
)
from fkjax.monitoring.history import OVERRUN, PLANNED, Entry, held, underlying
from fkjax.monitoring.look import STOPS, Look, weights_after
from fkjax.monitoring.schedule import Declared, draft_entry, sizes_after
from fkjax.monitoring.stages import Carried, Stages, carried, retested
from fkjax.trial.efficacy.base import EfficacyTest, Tested
from fkjax.trial.efficacy.overlaps import observed_overlaps
from fkjax.trial.enrichment import Criterion
from fkjax.trial.look import TrialState

_RETESTED = (
    "The earlier looks had the subgroups test of fkjax 0.3, which could err too often. Their "
    "stages have been tested again, and the history has each as it was decided and as it is now."
)
_COMPLETERS = (
    "The earlier looks left out the patients who had no outcome. Those who are due join this "
    "stage. To put each in their own, run those looks again from their exports."
)


class Agenda(NamedTuple):
    """All that is settled before the posterior is sampled."""

    entry: Entry  # a draft, to which each check adds the changes and departures that it finds
    pending: PendingLook
    stages: Stages


def agenda_of(
    declared: Declared, test: EfficacyTest, model: Model, data: Data, previous: Look | None
) -> Agenda:
    entry = replace(draft_entry(declared, test, previous, data), reason=declared.reason)
    closed = [each.look for each in held(previous.history)] if previous else []
    skipped = tuple(k for k in range(entry.look - 1) if k + 1 not in closed)
    test = replace(test, skipped=skipped).coded(data.coding.settle(model), data.coding.written)
    state, stages = TrialState.opening(test, data.coding.family), Stages.none(data)
    if previous:
        moved = _follow(previous, data, test, entry)
        new = data.x[~moved.stages.seen(data)[-1].used]
        criterion = _in_force(declared.enrolled, entry, previous, test, model, data, new)
        criteria = [*previous.onward.criteria[:-1], criterion]
        if closed and not test.is_current(previous.entry.settings):
            moved = moved._replace(stale=np.ones_like(moved.stale))
            entry.departures["statistic"] = _RETESTED
        if data.seen is not None and _had_completers_alone(previous):
            entry.departures["completers"] = _COMPLETERS
        tested = _reworked(previous, data, moved, test, model)
        sizes: Any = np.array(sizes_after(previous, test))
        state = TrialState(sizes, _resized(criteria, moved), tested).under(test)
        stages = moved.stages
    elif declared.enrolled:
        raise InputError("enrolled= / --enrolled is about the time since a look. Give --previous.")

    pending = PendingLook(test, entry.look, state, stages.seen(data)[-1], elapsed=declared.elapsed)
    if entry.kind == PLANNED:
        pending = _planned(pending, entry, model, data)
        pending = pending._replace(closed=stages.completed(data, model, closed))
    elif previous and entry.kind == OVERRUN and underlying(previous.history).kind == PLANNED:
        pending = _overrun(pending, stages, model, data, previous)
    else:
        pending = pending._replace(number=entry.look + 1, tested=state.tested[-1], extra=True)
    if previous and (entry.kind == OVERRUN or previous.decision.action == "efficacy"):
        pending = pending._replace(stop=previous.decision)
    stages = stages.closing(data) if entry.kind == PLANNED else stages
    return Agenda(entry, pending, stages)


def _had_completers_alone(previous: Look) -> bool:
    """As fkjax 0.3 did, which had no count of those who are not yet due."""
    counts = previous.fit.flow.counts
    return bool(len(previous.fit.data.waiting)) and f"left out: {NOT_DUE}" not in counts


def _follow(previous: Look, data: Data, test: EfficacyTest, entry: Entry) -> Carried:
    """The stages with today's patients. The `entry` gets what has changed, in counts and words."""
    before = previous.fit.data
    changes = changed.changes_of(before, data)
    changed.require_same_trial(before, data, changes, test)
    moved = carried(previous.stages, before, changes, data)
    moved = moved._replace(stale=moved.stale & test.has_stages)
    if changed.untraceable(before, data, changes):  # so the cohorts are taken to be as they were
        moved = moved._replace(gained=0 * moved.gained)
    entry.changes.update(changes.counts)
    if moved.returned.any():
        entry.changes[changed.RETURNED] = by_arm(data.arm[moved.returned])[:2]
    if not entry.changes:
        return moved

    count = changes.changed + int(moved.returned.sum())
    text = (
        f"Of the {len(before.x):,} patients analysed at the previous look, the data of "
        f"{count:,} have changed ({changed.counts_text(entry.changes)})."
    )
    stuck = previous.stages.unknown > 0 and bool(moved.stale[0])
    if stuck:
        text += (
            f" An older fkjax kept too little of looks 1 to {previous.stages.unknown + 1} to test "
            "them again, so they count as they were decided. To mend that, run them again from "
            "their exports."
        )
    elif moved.stale.any():
        text += " The stages that they are in have been tested again."
    routine = max(changed.FEW, 0 if stuck else changed.ROUTINE * len(before.x))
    if count > routine and not entry.reason:
        ask = " If so many changes are right, say why (reason= / --reason)."
        test.refuse(text[0].lower() + text[1:].partition(" The stages")[0] + ask)
        text += ask
    entry.departures["changes"] = text
    return moved


def _in_force(
    enrolled: str | None,
    entry: Entry,
    previous: Look,
    test: EfficacyTest,
    model: Model,
    data: Data,
    new: np.ndarray,
) -> Criterion:
    """By which this stage's `new` patients entered. The `entry` gets any departure."""
    *earlier, advised = previous.onward.under(test).criteria
    if entry.kind == OVERRUN and previous.entry.kind == PLANNED:
        # These patients entered before the stop, so by the rule of the stage that stopped.
        advised = earlier[-1]._replace(enrolled=advised.enrolled)
    text, said = formula_text(advised, test), entry.departures
    if not enrolled or is_as_advised(enrolled, advised, test, model, data):
        overruled = previous.decision.action in STOPS and entry.kind != OVERRUN
        if overruled and not (enrolled or advised.everyone):
            who = data.coding.who(text) if text else "that look's effective subspace"
            said["assumed"] = f"Any enrolment since the stop is taken to be of {who} (--enrolled)."
        # A design that does not enrich advises everyone, but what was cut through stays out.
        if text and earlier and np.any(test.still_open(advised) > test.still_open(earlier[-1])):
            return as_enrolled(text, previous, test, model, data)
        return advised

    real = as_enrolled(enrolled, previous, test, model, data)
    who = data.coding.who(enrolled)
    said["enrolled"] = f"Against the last advice, enrolment was open to {who}."
    stay = test.still_open(real) & test.still_open(advised)
    narrows = np.any(stay != test.still_open(real))
    if narrows and (advised.stated or crowded_by(advised, real, previous, new)):
        said["mixed"] = (
            "Part of this stage seems to have been enrolled as was advised. So only the subgroups "
            "within both stay in the test."
        )
        real = test.narrowed(real, stay)
    return real


def _resized(criteria: list[Criterion], moved: Carried) -> tuple[Criterion, ...]:
    """With the cohorts' sizes as they are now, and nothing of those who have left."""
    for place, gained in zip(range(len(criteria) - 1, 0, -1), moved.gained[::-1], strict=False):
        criteria[place] = criteria[place]._replace(enrolled=criteria[place].enrolled + int(gained))
    return tuple(without_values_of(each, moved.gone) for each in criteria)


def _reworked(
    previous: Look, data: Data, moved: Carried, test: EfficacyTest, model: Model
) -> tuple[Tested, ...]:
    """The test after each closed stage, by today's data and that look's own seed."""
    tested = [test.opening(data.coding.family), *previous.onward.tested[1:]]
    unknown = moved.stages.unknown
    if not moved.stale.any():
        return tuple(tested)
    seen, closed = moved.stages.seen(data), held(previous.history)
    sizes, criteria, _ = previous.onward.under(test)
    for row in range(max(int(moved.stale.argmax()), bool(unknown)), len(moved.stale)):
        k = row + unknown
        state = TrialState(sizes, criteria[: k + 1], tuple(tested[: k + 1]))
        tested[k + 1] = retested(test, model, data, closed[k], state, seen[row : row + 2])
    return tuple(tested)


def _overrun(
    pending: PendingLook, stages: Stages, model: Model, data: Data, previous: Look
) -> PendingLook:
    """The stage that stopped, with all that has come since."""
    test, state = replace(pending.test, menu=previous.test.menu), pending.state
    if stages.unknown and len(stages.follow_up) == 1:
        test.refuse(
            f"an older fkjax kept too little of look {pending.number} to add to its stage. Run "
            "that look again from its export, and give the new folder as previous= / --previous."
        )
    stop, seen = held(previous.history)[-1], (stages.seen(data)[-2], data.patients)
    tested = retested(test, model, data, stop, state.previous, seen)
    return pending._replace(test=test, tested=tested)


def _planned(pending: PendingLook, entry: Entry, model: Model, data: Data) -> PendingLook:
    test, number, state, before, *_ = pending
    if not data.coding.family.clock.is_new(data.patients, before).any():  # type: ignore[arg-type]
        if "final" not in entry.departures:
            test.refuse(
                "no outcome is new since the previous look. Give the new export or, to see what "
                "corrections alone have changed, give extra=True / --extra."
            )
        elif test.needs_earlier(number - 1):
            entry.departures["empty"] = "No outcome is new, so the last stage cannot show efficacy."

    def overlaps(test: EfficacyTest) -> np.ndarray:
        weights = weights_after(state, data)[: len(data.x)]
        return observed_overlaps(data.coding.analyst(model), test.subgroups, data.patients, weights)

    if (raised := test.raised([number - 1], overlaps)) is not test:
        entry.departures["raised"] = (
            "The subgroups overlap less than the study assumed, so the planned boundaries would "
            "spend too much error. They have been raised."
        )
    return pending._replace(test=raised)
