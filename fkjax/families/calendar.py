"""A trial's pace and its caps, and the course that is expected of it from a look on."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from fkjax.model.target import Patients

_GRID: Any = np.linspace(0, 1, 65)
_LIFETIMES = 5  # mean ones, after which next to no events are left to come


class Calendar(NamedTuple):
    """A design's settings for time. A cap that it lacks is infinite."""

    rate: Any  # of candidates, once accrual is in full swing
    ramp: Any  # the time that it takes to get there, in a straight line from none
    delay: Any  # from entry to outcome
    follow_up: Any  # that a look waits for
    dropout: Any
    dropout_rate: Any
    patients: Any
    max_duration: Any
    max_screened: Any

    @property
    def closes(self) -> Any:
        """When enrolment must end, for the last patient to count."""
        return self.max_duration - self.delay - self.follow_up

    def at_full_rate(self, time: Any) -> Array:
        """How long the candidates who have come by this time would take with no ramp."""
        return jnp.where(time < self.ramp, time**2 / (2 * self.ramp + 1e-300), time - self.ramp / 2)

    def ramped(self, time: Any) -> Array:
        """The inverse of `at_full_rate`."""
        return jnp.where(2 * time < self.ramp, jnp.sqrt(2 * self.ramp * time), time + self.ramp / 2)

    def candidates(self, standing: "Standing", until: Any = np.inf) -> Array:
        """How many more can be screened by some time."""
        span = self.at_full_rate(jnp.minimum(until, self.closes)) - self.at_full_rate(standing.time)
        return jnp.maximum(jnp.minimum(self.rate * span, self.max_screened - standing.screened), 0)


class Standing(NamedTuple):
    """How far a trial has come at a look."""

    size: Any  # its outcomes that are due, or its events
    screened: Any
    time: Any


class Enrolment(NamedTuple):
    """One choice of whom to enrol from now on."""

    share: Float[Array, ""]  # of the candidates
    sides: Bool[Array, "2 n"]  # the patients so far who are such, and those who are not


class Projection(NamedTuple):
    """What is expected from now on, at a number of moments up to the furthest that can come."""

    size: Array  # outcomes that are due, or events
    inside: Array  # those that are seen in patients such as are enrolled
    screened: Array
    time: Array

    def at(self, size: Array) -> "Projection":
        return Projection(*(jnp.interp(size, self.size, each) for each in self))


def of_outcomes(
    calendar: Calendar, standing: Standing, patients: Patients, enrolment: Enrolment, most: Any
) -> Projection:
    """First come the outcomes of those who wait, and then up to the `most` that may be wanted."""
    share, sides = enrolment
    waiting, unseen = jnp.sum(sides) - standing.size, jnp.sum(sides & ~patients.used, axis=1)
    new = _GRID * jnp.clip(most + 1 - waiting, 0, share * calendar.candidates(standing))
    inside = (1 - calendar.dropout) * (waiting * unseen[0] / jnp.maximum(unseen.sum(), 1) + new)
    entry = calendar.ramped(calendar.at_full_rate(standing.time) + new / share / calendar.rate)
    course = waiting + new, inside, new / share, entry + calendar.delay - standing.time
    return Projection(*(jnp.append(0, each) for each in course))


def of_events(
    calendar: Calendar, standing: Standing, patients: Patients, enrolment: Enrolment
) -> Projection:
    """With a constant hazard in patients such as are enrolled, and another in the rest."""
    share, sides = enrolment
    seen = sides & patients.used
    exposure = jnp.sum(jnp.where(seen, patients.outcome, 0), axis=1)
    events = jnp.sum(seen & patients.event, axis=1)
    hazard = (events + 1) / (exposure + exposure.sum() / jnp.maximum(events.sum(), 1))
    at_risk = jnp.maximum(jnp.sum(sides, axis=1) - events - calendar.dropout_rate * exposure, 0)

    def chance(side: int, span: Array) -> Array:
        leaving = hazard[side] + calendar.dropout_rate
        return -hazard[side] / leaving * jnp.expm1(-leaving * jnp.maximum(span, 0))

    places = jnp.maximum(calendar.patients - jnp.sum(sides), 0)
    reach = places / share / calendar.rate + calendar.ramp + _LIFETIMES / hazard.min()
    time = _GRID**2 * jnp.clip(calendar.max_duration - standing.time, 0, reach)
    entered = jnp.minimum(places, share * calendar.candidates(standing, standing.time + time))
    later = chance(0, time[:, None] - (time[1:] + time[:-1]) / 2) @ jnp.diff(entered)
    inside = at_risk[0] * chance(0, time) + later
    return Projection(inside + at_risk[1] * chance(1, time), inside, entered / share, time)
