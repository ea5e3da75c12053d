"""The clock whose looks count the outcomes that are due. Other clocks build on it."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from fkjax.clocks.calendar import GRID, Calendar, Enrolment, Projection, Standing
from fkjax.errors import InputError
from fkjax.model.patients import Patients

# The settings of a design that not every clock has.
OUTCOME_SETTINGS = "dropout", "outcome_delay"
EVENT_SETTINGS = "patients", "dropout_rate", "min_follow_up", "events_in_subgroup"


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
    outcomes: Any  # as they would be seen in the end
    previous: Float[Array, ""]  # the time of the previous look
    counted: Any = None  # whose new events make up the look's size, unless all events so far do


@dataclass(frozen=True)
class Clock:
    settings: ClassVar[tuple[str, ...]] = OUTCOME_SETTINGS
    awaits_all = True  # whether the last look has the outcome of everyone who is enrolled

    def require_suited(self, design: Any, family: str) -> None:
        for name in OUTCOME_SETTINGS + EVENT_SETTINGS:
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

    def follow_up(self, patients: Patients) -> np.ndarray:
        """How long each has been followed, where an outcome grows with that."""
        return np.zeros(len(patients.used))

    def is_new(self, patients: Patients, before: Patients) -> Any:
        """Who adds to a stage. `before` has the same rows at the previous look."""
        return patients.used & ~before.used

    def chance_to_count(self, predictor: np.ndarray, pilot: np.ndarray, share: float) -> Any:
        """Each patient's, if that `share` of them count toward the last look. `pilot` has any
        columns of their real outcomes."""
        return 1.0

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

    def project(
        self, calendar: Calendar, standing: Standing, now: Patients, choice: Enrolment, most: Any
    ) -> Projection:
        """First come the outcomes of those who wait, then up to the `most` that may be wanted."""
        share, sides = choice
        waiting, unseen = jnp.sum(sides) - standing.size, jnp.sum(sides & ~now.used, axis=1)
        new = GRID * jnp.clip(most + 1 - waiting, 0, share * calendar.candidates(standing))
        inside = waiting * unseen[0] / jnp.maximum(unseen.sum(), 1) + new
        entry = calendar.ramped(calendar.at_full_rate(standing.time) + new / share / calendar.rate)
        course = waiting + new, inside, new / share, entry + calendar.delay - standing.time
        return Projection(*(jnp.append(0, each) for each in course))

    def seen(self, outcome: Any, entry: Array, time: Array) -> Any:
        """What is known, at some time, of the outcomes that the patients will have in the end."""
        return outcome

    def as_at(self, now: Patients, follow_up: np.ndarray, complete: Any) -> Patients:
        """Today's values, as far as an earlier look saw them. It had no `follow_up` of the rest."""
        return now._replace(used=~np.isnan(follow_up))
