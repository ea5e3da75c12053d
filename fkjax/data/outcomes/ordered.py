"""Reading and checking an outcome that has ordered levels."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fkjax.data.outcomes.base import Outcomes, Reader
from fkjax.errors import InputError, listed
from fkjax.families.family import Family, ordinal
from fkjax.io.cells import fold, label, means_unknown
from fkjax.io.numerals import is_number, meaning, numbers_in
from fkjax.model.patients import Graded, Patients
from fkjax.model.spec import Model
from fkjax.notes import Note
from fkjax.tables.levels import code_levels
from fkjax.tables.table import Table

MAX_LEVELS = 30
_OPTION = "outcome_levels= / --level"


def with_levels(labels: Sequence[str], utilities: Sequence[float], codes: Any = None) -> Family:
    """The scores are the `utilities`; or else the levels' own numbers, if those rise; or ranks."""
    if not 2 <= len(labels) <= MAX_LEVELS:
        raise InputError(
            f"an ordinal outcome has from 2 to {MAX_LEVELS} levels, not {len(labels):,}. For "
            "more, use the gaussian family."
        )
    if len(set(map(meaning, labels))) < len(labels):
        raise InputError(f"a level is given twice ({listed(tuple(labels))}). Name each once.")
    if len(utilities):
        steps = np.diff(utilities)
        if len(utilities) != len(labels):
            raise InputError(
                f"there are {len(utilities)} utilities for {len(labels)} levels. Give one for "
                f"each, and list the levels, with any that does not occur ({_OPTION})."
            )
        if not (np.isfinite(steps).all() and steps.any() and steps.min() * steps.max() >= 0):
            raise InputError("the utilities must rise with the levels, or fall with them.")
        return ordinal(labels, utilities, utilities=True)
    numbers = codes or numbers_in(labels)
    return ordinal(labels, numbers if numbers and min(np.diff(numbers)) > 0 else range(len(labels)))


def require_direction(utilities: Sequence[float], lower_is_better: bool | None) -> None:
    if len(utilities) and (falls := utilities[-1] < utilities[0]) != bool(lower_is_better):
        side, flag = ("lower", "true") if falls else ("higher", "false")
        raise InputError(
            f"by these utilities, {side} levels are better. Say so: --{side}-is-better, or "
            f"lower_is_better = {flag}."
        )


class OrderedReader(Reader):
    asks_direction = True

    @property
    def others(self) -> list[str]:
        return []

    def read(self, table: Table) -> Outcomes:
        self._refuse_events("outcome_levels")
        family = self.family if self.family.levels else self._settled(table)
        labels, scores = self.events.outcome_levels or family.levels, family.likelihood.values or ()
        if len(labels) != len(family.levels):
            raise InputError(
                f"the study has {len(scores)} levels, and {_OPTION} has {len(labels)}."
            )
        level = code_levels(table, self.column, labels)
        origin = f"From the lowest, the levels are {', '.join(labels)}"
        if numbers_in(labels) != scores:
            kind = "utilities" if family.utilities else "scores"
            origin += f", with the {kind} {', '.join(f'{x:g}' for x in scores)}"
        return Outcomes(
            Graded(np.array(scores)[level.astype(int)], level), "", f"{origin}.", family
        )

    def earlier(self, table: Table, name: str) -> np.ndarray:
        """Numbers that are not all among the levels are used as they are."""
        labels, column = self.events.outcome_levels or self.family.levels, table[name]
        known = np.any([column.absent(), *map(column.equals, labels)], axis=0)
        if not known.all() and np.all(column.where(is_number) | column.absent()):
            return table.numbers(name)
        level = np.nan_to_num(code_levels(table, name, labels), nan=-1).astype(int)
        return np.append(self.family.likelihood.values or (), np.nan)[level]

    def write(self, outcome: Graded, used: np.ndarray) -> dict[str, Any]:
        labels = np.array([*(self.events.outcome_levels or self.family.levels), None], object)
        column = labels[np.where(used, outcome.level, -1).astype(int)]
        return {self.column: pd.to_numeric(column) if numbers_in(labels[:-1]) else column}

    def write_earlier(self, values: np.ndarray, seen: np.ndarray) -> dict[str, Any]:
        level = np.argmax(values[:, None] == np.array(self.family.likelihood.values), axis=1)
        return self.write(Graded(values, level), seen)

    def pool_visits(self, outcome: Graded, patient: np.ndarray) -> Graded:
        score, level = super().pool_visits(outcome, patient)
        return Graded(score, np.round(level))

    def check_enrolled(self, table: Table) -> None:
        column = table[self.column]
        for name in self.events.outcome_levels or ():
            lost = fold(name) in ("none", "null") and not column.equals(name).any()
            if label(name) is None or (lost and column.absent().any()):
                raise InputError(
                    f"{table.name}: no patient has the level {name!r} in {column.name!r}, and "
                    f"{column.absent().sum():,} have none. That word is often read as missing, as "
                    "by pandas.read_csv. Give fkjax the file itself, or say what a blank means "
                    f"(blank_as= / --blank-as {column.name}={name}), or rename the level."
                )

    def check(self, patients: Patients, model: Model) -> Iterator[Note]:
        if not np.ptp(patients.outcome.score):
            raise InputError(f"every patient has the same score in {self.column!r}. Check it.")
        return iter(())

    def _settled(self, table: Table) -> Family:
        """The levels are those that were named, those of an ordered factor, or the numbers seen."""
        utilities, column = self.family.likelihood.values or (), table[self.column]
        if labels := self.events.outcome_levels:
            return with_levels(labels, utilities)
        source = column.source.frame.get(column.name)
        if getattr(getattr(source, "dtype", None), "ordered", False):
            return with_levels([str(label(x)) for x in source.dtype.categories], utilities)  # type: ignore[union-attr]
        found = table.labels(self.column)
        if not column.where(is_number).all():
            raise InputError(
                f"{table.name}: column {column.name!r} has the labels "
                f"{listed(tuple(dict.fromkeys(found))):.300}. List them in order, from the lowest "
                f"({_OPTION})."
            )
        codes, first = np.unique(column.numbers(), return_index=True)
        for name in filter(means_unknown, found[first]):
            remedy = "If it stands for a missing value, give it as a --missing-code"
            table.note(self.column, f"{name!r} counts as a level. {remedy}", doubt=True)
        return with_levels(list(found[first]), utilities, codes.tolist())
