"""A trial's patients as arrays. A real trial's are padded, so that similar sizes compile once."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float


class Visits(NamedTuple):
    """What was seen of the patients, where some lack their outcome. That is the last visit's."""

    values: Float[Array, "n visits"]  # 0 where not seen
    seen: Bool[Array, "n visits"]
    worth: Float[Array, " n"]  # of a completed outcome, where one that needs no completing has 1
    weights: Float[Array, " n"]  # by which those who have their outcome stand for all


class Patients(NamedTuple):
    x: Float[Array, "n biomarkers"]
    arm: Float[Array, " n"]
    outcome: Any  # an array, or a record of arrays that only its family's parts look inside
    used: Bool[Array, " n"]  # other rows are padding, or are not yet due
    stratum: Any = None  # if randomisation has strata, which are also a time's risk sets
    visits: Visits | None = None  # from which the outcomes are completed, if some are missing

    @property
    def observed(self) -> "Patients":
        """Just those who have their outcome, as it was recorded."""
        if self.visits is None:
            return self
        used = self.used & self.visits.seen[:, -1]
        outcome = with_main(self.outcome, self.visits.values[:, -1])
        return self._replace(outcome=outcome, used=used, visits=None)

    @property
    def weights(self) -> Any:
        """Of the recorded outcomes, for a likelihood that can take no completed ones.

        They add up to the number of equal weights that would be as precise.
        """
        if self.visits is None:
            return self.used * 1.0
        own = self.used * self.visits.weights
        return own * (own.sum() / (own @ own + 1e-300))

    @property
    def worth(self) -> Any:
        """The power to which the likelihood is raised, so that it claims no more than was seen."""
        return 1.0 if self.visits is None else self.visits.worth.max()

    @property
    def unseen(self) -> "Patients":
        """The same rows before the first look."""
        return self._replace(used=self.used & False)

    def take(self, rows: Any) -> "Patients":
        return jax.tree.map(lambda values: values[rows], self)


class Times(NamedTuple):
    """The outcome of the survival family."""

    time: Any
    event: Any  # whether the time ends in the event, and is not censored


class Counts(NamedTuple):
    """The outcome of the count family."""

    count: Any  # type: ignore[assignment]
    exposure: Any


class Graded(NamedTuple):
    """The outcome of the ordinal family."""

    score: Any
    level: Any  # numbered from 0


def main_of(outcome: Any) -> Any:
    """The column that users call the outcome, and that is seen at earlier visits too."""
    return jax.tree.leaves(outcome)[0]


def with_main(outcome: Any, values: Any) -> Any:
    columns, record = jax.tree.flatten(outcome)
    return jax.tree.unflatten(record, [values, *columns[1:]])


def padded_size(patients: int) -> int:
    return max(512, 1 << (patients - 1).bit_length())


def pad_rows(values: np.ndarray, size: int | None = None) -> Any:
    size = padded_size(len(values)) if size is None else size
    return np.pad(values, [(0, size - len(values))] + [(0, 0)] * (values.ndim - 1))


def padded(patients: Patients, order: Any = slice(None), room: int = 0) -> Patients:
    """`order` picks the rows, and there is `room` for at least so many."""
    size = padded_size(max(len(patients.x[order]), room))
    return jax.tree.map(lambda values: pad_rows(values[order], size), patients)
