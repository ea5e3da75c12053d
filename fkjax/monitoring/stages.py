"""The stages that a real trial has closed.

A look fixes who is in its stage, and for times how long it saw each of them. Their values always
come from the newest data, so a stage whose data have changed is tested again.
"""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from fkjax.data.record import Data
from fkjax.model.basis import place_knots
from fkjax.model.patients import Patients
from fkjax.model.spec import Model
from fkjax.monitoring.changes import Changes
from fkjax.monitoring.history import Entry
from fkjax.monitoring.match import identities
from fkjax.monitoring.tipping import Seen
from fkjax.posterior.record import key_of
from fkjax.runtime.compiler import on_host
from fkjax.trial.efficacy.base import EfficacyTest, StageData, Tested
from fkjax.trial.look import Plan, TrialState


class Stages(NamedTuple):
    """The first two have a row for each closed stage, and a column for each patient."""

    follow_up: np.ndarray  # as that look saw it, and NaN for those whom it did not see
    complete: np.ndarray
    withdrawn: np.ndarray  # the `identities` of those who have left, and may yet return
    unknown: int = 0  # the first stages, of which a look of an older format has no rows

    @classmethod
    def none(cls, data: Data) -> "Stages":
        shape = 0, len(data.x)
        return cls(np.zeros(shape), np.zeros(shape, bool), np.zeros(0, np.int64))

    def completed(self, data: Data, model: Model, looks: Sequence[int]) -> tuple[Seen, ...]:
        """Each known stage that was closed at one of these `looks` (from 1), if any is missing."""
        if data.seen is None:
            return ()
        stages = zip(looks[self.unknown :], pairwise(self.seen(data)), strict=True)
        known = list(stages)[bool(self.unknown) :]
        return tuple(Seen(look - 1, a, data.completed(model, b)) for look, (a, b) in known)

    def closing(self, data: Data) -> "Stages":
        """With one more, which has seen all of these data."""
        follow_up = np.vstack([self.follow_up, data.follow_up])
        return self._replace(
            follow_up=follow_up, complete=np.vstack([self.complete, data.complete])
        )

    def seen(self, data: Data) -> list[Patients]:
        """The patients before the first stage that is known, and after each."""
        now, clock = data.patients, data.coding.family.clock
        # A later look has seen whatever an earlier one did, even if its export had lost that.
        follow_up = np.fmax.accumulate(self.follow_up)
        complete = np.logical_or.accumulate(self.complete)
        return [now.unseen, *map(partial(clock.as_at, now), follow_up, complete)]


class Carried(NamedTuple):
    stages: Stages
    stale: np.ndarray  # for each known stage, whether its data have changed
    gained: np.ndarray  # and how many more patients it has
    returned: np.ndarray  # whether each of today's patients is back after an absence
    gone: np.ndarray  # the biomarkers of those who have just left


def carried(stages: Stages, before: Data, changes: Changes, now: Data) -> Carried:
    """The stages with today's patients. One who returns joins the first, which nothing chose."""
    stays, shape = changes.partner >= 0, (len(stages.follow_up), len(now.x))
    follow_up, complete = np.full(shape, np.nan), np.zeros(shape, bool)
    follow_up[:, changes.partner[stays]] = stages.follow_up[:, stays]
    complete[:, changes.partner[stays]] = stages.complete[:, stays]

    withdrawn, returned = stages.withdrawn, np.zeros(len(now.x), bool)
    if len(withdrawn):
        new = np.setdiff1d(np.arange(len(now.x)), changes.partner)
        keys = identities(now, new)
        back, first, _ = np.intersect1d(keys, withdrawn, return_indices=True)
        returned[new[first]], withdrawn = True, np.setdiff1d(withdrawn, back)
        follow_up[:, returned] = now.follow_up[returned]
        complete[:, returned] = now.complete[returned]
    withdrawn = np.union1d(withdrawn, identities(before, ~stays))

    were, are = ~np.isnan(stages.follow_up), ~np.isnan(follow_up)
    stale = np.any(were & changes.touched, axis=1) | returned.any()
    found = Stages(follow_up, complete, withdrawn, stages.unknown)
    return Carried(found, stale, are.sum(axis=1) - were.sum(axis=1), returned, before.x[~stays])


def retested(
    test: EfficacyTest, model: Model, data: Data, entry: Entry, state: TrialState, seen: Any
) -> Tested:
    """The stage that the look of that `entry` closed, from the `state` in which it began.

    `seen` has the patients before the stage, and after it.
    """
    analyst, before, now = data.coding.analyst(model), seen[0], data.completed(model, seen[1])
    plan = Plan.of(analyst, test, entry.look - 1, criterion=state.criteria[-1])
    patients = data.snapshot(before, now)._replace(subgroup=state.criteria[-1].subgroup)
    basis = on_host(place_knots)(analyst.layout, patients.now.x, patients.now.used)
    key = key_of(entry.settings["seed"], entry.look)
    return test.step_in_full(plan.stage, StageData(key, state.tested[-1], patients, basis))
