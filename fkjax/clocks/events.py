"""The clock whose looks count events. A patient's follow-up spans them."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fkjax.clocks.calendar import GRID, Calendar, Enrolment, Projection, Standing
from fkjax.clocks.outcomes import EVENT_SETTINGS, Clock, Course, Moment
from fkjax.errors import InputError
from fkjax.model.ordering import ascending
from fkjax.model.patients import Patients, Times

_LIFETIMES = 5  # mean ones, after which next to no events are left to come


class EventClock(Clock):
    settings = EVENT_SETTINGS
    awaits_all = False

    def require_suited(self, design: Any, family: str) -> None:
        super().require_suited(design, family)
        if not self.can_project(design):
            raise InputError(
                f"the looks of a {family} trial count events, so it needs patients and "
                "accrual_rate."
            )

    def can_project(self, design: Any) -> bool:
        return bool(design.patients and design.accrual_rate)

    def complete(self, patients: Patients) -> Any:
        return patients.used & patients.outcome.event

    def follow_up(self, patients: Patients) -> np.ndarray:
        return np.asarray(patients.outcome.time)

    def is_new(self, patients: Patients, before: Patients) -> Any:
        """Everyone who has been at risk since the previous look."""
        now, then = patients.outcome, before.outcome
        further = (now.time > then.time * (1 + 1e-6)) | now.event
        return patients.used & (~before.used | (further & ~then.event))

    def chance_to_count(self, predictor: np.ndarray, pilot: np.ndarray, share: float) -> Any:
        """Of an event, if everyone were followed for as long."""
        hazards = np.exp(predictor - predictor.max())
        if pilot.size:
            hazards *= pilot[:, 1] / np.maximum(pilot[:, 0], 1e-6 * pilot[:, 0].max())
        follow_up = np.geomspace(1e-3, 1e3, 200)[:, None] / np.median(hazards[hazards > 0])
        chances = -np.expm1(-follow_up * hazards)
        return chances[np.argmin(np.abs(chances.mean(axis=1) - share))]

    def pauses_at(self, size: Any, most: Any) -> Any:
        return most + 1

    def look_falls(self, size: Any, calendar: Calendar, course: Course) -> tuple[Moment, Array]:
        """Enrolment pauses at the event that is due, and the look waits for the newest patient."""
        entry, before, counted = course.entry, course.previous, course.counted
        inside, exits = np.arange(len(entry)) < course.enrolled, entry + course.outcomes.time
        events = course.outcomes.event & (inside if counted is None else inside & counted)
        dates = jnp.append(ascending(jnp.where(events, exits, jnp.inf)), jnp.inf)
        seen = jnp.sum(dates <= before)
        due = jnp.maximum(size, seen + 1) if counted is None else seen + size
        closing = dates.at[due - 1].get(mode="clip")
        short = jnp.isinf(closing) | (closing > calendar.max_duration)
        closing = jnp.where(jnp.isinf(closing), jnp.max(jnp.where(inside, exits, before)), closing)
        closing = jnp.minimum(closing, calendar.max_duration)
        inside &= entry <= closing
        time = jnp.maximum(closing, jnp.max(jnp.where(inside, entry, 0)) + calendar.follow_up)
        return Moment(jnp.sum(inside), jnp.maximum(time, before), short), closing

    def size_of(self, patients: Patients, due: Any) -> Any:
        return self.complete(patients).sum()

    def project(
        self, calendar: Calendar, standing: Standing, now: Patients, choice: Enrolment, most: Any
    ) -> Projection:
        """With a constant hazard in patients such as are enrolled, and another in the rest."""
        share, sides = choice
        exposure = jnp.sum(jnp.where(sides & now.used, now.outcome.time, 0), axis=1)
        events = jnp.sum(sides & self.complete(now), axis=1)
        hazard = (events + 1) / (exposure + exposure.sum() / jnp.maximum(events.sum(), 1))
        at_risk = jnp.maximum(jnp.sum(sides, axis=1) - events - calendar.dropout_rate * exposure, 0)

        def chance(side: int, span: Array) -> Array:
            leaving = hazard[side] + calendar.dropout_rate
            return -hazard[side] / leaving * jnp.expm1(-leaving * jnp.maximum(span, 0))

        places = jnp.maximum(calendar.patients - jnp.sum(sides), 0)
        reach = places / share / calendar.rate + calendar.ramp + _LIFETIMES / hazard.min()
        time = GRID**2 * jnp.clip(calendar.max_duration - standing.time, 0, reach)
        entered = jnp.minimum(places, share * calendar.candidates(standing, standing.time + time))
        later = chance(0, time[:, None] - (time[1:] + time[:-1]) / 2) @ jnp.diff(entered)
        inside = at_risk[0] * chance(0, time) + later
        return Projection(inside + at_risk[1] * chance(1, time), inside, entered / share, time)

    def seen(self, outcome: Times, entry: Array, time: Array) -> Times:
        ended = entry + outcome.time <= time
        return Times(jnp.where(ended, outcome.time, time - entry), outcome.event & ended)

    def as_at(self, now: Patients, follow_up: np.ndarray, complete: Any) -> Patients:
        """An event that the look saw stays in its stage, whatever its date is now."""
        (time, event), used, until = now.outcome, ~np.isnan(follow_up), np.nan_to_num(follow_up)
        event = event & (complete | (time < until * (1 - 1e-6))) & used
        outcome = Times(np.where(event, time, np.minimum(time, until)), event)
        return now._replace(outcome=outcome, used=used)
