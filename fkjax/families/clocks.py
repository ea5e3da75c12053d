"""What makes a look fall: a number of outcomes, or a number of events."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from fkjax.errors import InputError
from fkjax.families import calendar as ahead
from fkjax.families.calendar import Calendar, Enrolment, Projection, Standing
from fkjax.model.ordering import ascending
from fkjax.model.target import Patients


class Moment(NamedTuple):
    """When a look falls."""

    due: Int[Array, "*trials"]  # the patients whose outcomes count, in order of entry
    time: Float[Array, "*trials"]
    short: Bool[Array, "*trials"]  # whether its size is out of reach, so that it is the last


class Course(NamedTuple):
    """A simulated trial as it would go, if enrolment ran on until the clock `pauses_at`."""

    entry: Float[Array, " capacity"]
    enrolled: Int[Array, ""]
    screened: Int[Array, ""]
    paused: Float[Array, ""]  # the time of that pause
    outcomes: Float[Array, " capacity"]  # as they would be seen in the end
    events: Any
    previous: Float[Array, ""]  # the time of the previous look
    counted: Any = None  # whose new events make up the look's size, unless all events so far do


@jax.tree_util.register_static
@dataclass(frozen=True)
class Clock:
    """Looks count the patients whose outcomes are due."""

    unit = "outcomes"
    stage = "the patients with new outcomes"
    settings: ClassVar[tuple[str, ...]] = "dropout", "outcome_delay"  # that the other lacks
    awaits_all = True  # whether the last look has the outcome of everyone who is enrolled
    sized = "patients"
    looks = "When the outcomes of {looks} patients are due"
    accrual = "{rate:g} candidates per unit of time; outcomes are due {delay:g} units after entry"

    def require_suited(self, design: Any, family: str) -> None:
        for name in (*Clock.settings, *EventClock.settings):
            if name not in self.settings and getattr(design, name):
                raise InputError(
                    f"{name} does not apply to a {family} outcome, which has "
                    f"{', '.join(self.settings)}."
                )

    def can_project(self, design: Any) -> bool:
        """Whether the design says enough of what is to come."""
        return True

    def complete(self, patients: Patients) -> Any:
        """Whose outcomes no later look can add to. A look's size is their number."""
        return patients.used

    def pauses_at(self, size: Any, most: Any) -> Any:
        """The number of outcomes due at which enrolment surely pauses for a look of this size."""
        return size

    def look_falls(
        self, size: Any, calendar: Calendar, course: Course
    ) -> tuple[Moment, Array | None]:
        """The look's moment, and when enrolment pauses for it if not as in the `course`."""
        last = jnp.maximum(course.entry[course.enrolled - 1] + calendar.delay, course.previous)
        end = jnp.where(course.screened >= calendar.max_screened, last, calendar.max_duration)
        short = (course.enrolled < size) & jnp.isfinite(end)
        due, time = jnp.where(short, course.enrolled, size), jnp.where(short, end, course.paused)
        return Moment(due, time, short), None

    def size_of(self, patients: Patients, due: Any) -> Any:
        """What a look's size counts."""
        return due

    def followed(self, patients: Patients) -> float:
        """The least time that a real trial can have run, by its outcomes."""
        return 0.0

    def project(
        self, calendar: Calendar, standing: Standing, now: Patients, choice: Enrolment, most: Any
    ) -> Projection:
        return ahead.of_outcomes(calendar, standing, now, choice, most)

    def seen(self, patients: Patients, entry: Array, time: Array) -> Patients:
        """What is known, at some time, of the outcomes that the patients will have in the end."""
        return patients

    def as_at(self, now: Patients, then: Patients) -> Patients:
        """Today's values, as far as an earlier look saw the same patients."""
        return now._replace(used=then.used)


@jax.tree_util.register_static
@dataclass(frozen=True)
class EventClock(Clock):
    """Looks count events, and a patient's follow-up spans them."""

    unit = "events"
    stage = "the patients at risk during the stage"
    settings = "patients", "dropout_rate", "min_follow_up", "events_in_subgroup"
    awaits_all, sized = False, "events"
    looks = "At {looks} events, among at most {patients} patients"
    accrual = "{rate:g} candidates per unit of time"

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
        return patients.used & patients.event

    def pauses_at(self, size: Any, most: Any) -> Any:
        return most + 1

    def look_falls(self, size: Any, calendar: Calendar, course: Course) -> tuple[Moment, Array]:
        """Enrolment pauses at the event that is due, and the look waits for the newest patient."""
        entry, enrolled, _, _, outcomes, events, before, counted = course
        inside, exits = np.arange(len(entry)) < enrolled, entry + outcomes
        events &= inside if counted is None else inside & counted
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

    def followed(self, patients: Patients) -> float:
        return float(np.max(patients.outcome))

    def project(
        self, calendar: Calendar, standing: Standing, now: Patients, choice: Enrolment, most: Any
    ) -> Projection:
        return ahead.of_events(calendar, standing, now, choice)

    def seen(self, patients: Patients, entry: Array, time: Array) -> Patients:
        ended = entry + patients.outcome <= time
        times = jnp.where(ended, patients.outcome, time - entry)
        return patients._replace(outcome=times, event=patients.event & ended)

    def as_at(self, now: Patients, then: Patients) -> Patients:
        """An event that the look saw stays in its stage, whatever its date is now."""
        event = now.event & (then.event | (now.outcome < then.outcome * (1 - 1e-6))) & then.used
        times: Any = np.where(event, now.outcome, np.minimum(now.outcome, then.outcome))
        return now._replace(outcome=times, used=then.used, event=event)
