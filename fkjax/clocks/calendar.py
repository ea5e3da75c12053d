"""A trial's pace and its caps, and the course that is expected of it from a look on."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

GRID: Any = np.linspace(0, 1, 65)  # the moments of a projection, as shares of its length


class Calendar(NamedTuple):
    """A design's settings for time. A cap that it lacks is infinite."""

    rate: Any  # of candidates, once accrual is in full swing
    ramp: Any  # the time that it takes to get there, in a straight line from none
    delay: Any  # from entry to outcome
    follow_up: Any  # that a look waits for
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
    inside: Array  # those in patients such as are enrolled
    screened: Array
    time: Array

    def at(self, size: Array) -> "Projection":
        return Projection(*(jnp.interp(size, self.size, each) for each in self))
