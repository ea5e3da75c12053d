"""Reading and checking a count of events, with the exposure in which they came."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fkjax.data.outcomes.base import Outcomes, Reader, check_events
from fkjax.model.patients import Counts, Patients
from fkjax.model.spec import Model
from fkjax.notes import Kind, Note
from fkjax.tables.sentinels import sentinel_cautions
from fkjax.tables.table import Table

_CODE = "If it means missing, say so (missing_codes= / --missing-code)."


class CountReader(Reader):
    asks_direction = True

    @property
    def others(self) -> list[str]:
        return [*filter(None, [self.events.exposure])]

    def read(self, table: Table) -> Outcomes:
        self._refuse_events("exposure")
        count = table.numbers(self.column)
        for row in np.flatnonzero((count < 0) | (count % 1 != 0))[:1]:
            rate = "For a rate, give the events, with their exposure= / --exposure."
            problem = f"a count is a whole number from 0, not {count[row]:g}."
            raise table[self.column].refusal(row, f"{problem} {_CODE if count[row] < 0 else rate}")
        if not (name := self.events.exposure):
            origin = "No exposure was given, so all count as followed for equally long."
            return Outcomes(Counts(count, np.ones(len(count))), origin=origin)
        exposure = table.numbers(name)
        for row in np.flatnonzero(exposure <= 0)[:1]:
            problem = f"an exposure of {exposure[row]:g} cannot have a count of {count[row]:g}."
            raise table[name].refusal(row, f"{problem} Give the time itself, not its log. {_CODE}")
        return Outcomes(Counts(count, exposure), origin=f"The exposure is {table.column(name)}.")

    def unseen(self, table: Table) -> Any:
        """No event in no time says nothing."""
        name = self.events.exposure
        return bool(name) and table[name or ""].equals(0) & table[self.column].equals(0)

    def write(self, outcome: Counts, used: np.ndarray) -> dict[str, Any]:
        columns = zip([self.column, *self.others], outcome, strict=False)
        return {name: np.where(used, values, np.nan) for name, values in columns}

    def pool_visits(self, outcome: Counts, patient: np.ndarray) -> Counts:
        return Counts(*(np.bincount(patient, each) for each in outcome))

    def level(self, outcome: Counts) -> float:
        return float(np.log(outcome.count.sum() / outcome.exposure.sum()))

    def check(self, patients: Patients, model: Model) -> Iterator[Note]:
        yield from check_events(self.column, patients.arm, patients.outcome.count)
        for text in sentinel_cautions("the exposure", patients.outcome.exposure, measured=False):
            yield Note(Kind.VALUES, text)
