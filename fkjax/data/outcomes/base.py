"""Reading and checking an outcome's columns: plain numbers, amounts, and events."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
import pandas as pd

from fkjax.errors import InputError
from fkjax.families.family import Family
from fkjax.io.numerals import is_number
from fkjax.model.patients import Patients
from fkjax.model.spec import Model
from fkjax.notes import Doubt, Kind, Note
from fkjax.tables.levels import code_events, note_event_levels
from fkjax.tables.options import EventColumns, several
from fkjax.tables.patients import Joining
from fkjax.tables.table import Table

CENSORING_NAME = re.compile(r"(?i)(?!.*(un|not?|non)[ _.]?(cnsr|censor)).*(cnsr|censor).*")
EVENT_NAME = re.compile(
    r"(?i)(.*[ _.])?(event|death|died|dead|dthfl|status|(?P<unsure>cens))"
    r"([ _.]?(\d+|fl(ag)?|ind(icator)?|yn|os|[pd]fs))?"
)
_TIME = re.compile(
    r"(?i)aval|(os|pfs|dfs|tte)([ _.].*)?|.*(time|surv(ival)?|days|weeks|months|years)"
)
_FEW_EVENTS = 10


class Outcomes(NamedTuple):
    values: Any  # whose first column is NaN where the outcome is missing
    meaning: str = ""  # of an event, as in "died = 1"
    origin: str = ""  # in a sentence, if a time was worked out from two columns
    family: Family | None = None  # if the outcomes have settled its levels


@dataclass(frozen=True)
class Reader:
    """Reads the user's `column`, and any others of the family's under their own names."""

    family: Family
    column: str
    events: EventColumns

    asks_direction = False  # whether the user must say which is better
    id_column: ClassVar[str | None] = None  # that a study's files have, unless it names another

    @property
    def others(self) -> list[str]:
        """The further columns that make up the outcome."""
        return [*self.family.columns[1:]]

    def read(self, table: Table) -> Outcomes:
        self._refuse_events()
        return Outcomes(self.family.outcome_of(*map(table.numbers, [self.column, *self.others])))

    def earlier(self, table: Table, name: str) -> np.ndarray:
        """The values at an earlier visit, with NaN where it was missed."""
        return table.numbers(name)

    def write(self, outcome: Any, used: np.ndarray) -> dict[str, Any]:
        """The columns from which `read` would take these outcomes."""
        columns = zip([self.column, *self.others], jax.tree.leaves(outcome), strict=True)
        return {name: np.where(used, values, np.nan) for name, values in columns}

    def write_earlier(self, values: np.ndarray, seen: np.ndarray) -> dict[str, Any]:
        return self.write(values, seen)

    def unseen(self, table: Table) -> Any:
        """Who lacks an outcome, though no cell of it is blank."""
        return False

    def joining(self) -> Joining | None:
        """What prepares a patient's rows for being joined, if they may be parts of one outcome."""
        return None

    def pool_visits(self, outcome: Any, patient: np.ndarray) -> Any:
        """One outcome for each patient who has several."""
        return jax.tree.map(lambda y: np.bincount(patient, y) / np.bincount(patient), outcome)

    def level(self, outcome: Any) -> float:
        """What the intercept has to reach."""
        return 0.0

    def check_enrolled(self, table: Table) -> None:
        """Before those who lack an outcome are left out: refuse, or add to the table's notes."""

    def check(self, patients: Patients, model: Model) -> Iterator[Note]:
        """Refuse outcomes that cannot be fitted, and caution where they could mislead."""
        return iter(())

    def check_beside(self, table: Table, meaning: str, origin: str) -> Iterator[Note]:
        """Caution where another column shows a misreading. The last two are as in `Outcomes`."""
        return iter(())

    def _check_prior(self, model: Model, size: float, what: str) -> Iterator[Note]:
        if self.family.likelihood.prior_too_tight(model, size):
            yield Note(
                Kind.PRIOR_SCALE,
                f"A coefficient variance of {model.coef_variance:g} is far too tight for {what}. "
                "It can hide an effect, or show one where there is none. Leave it out to scale the "
                "prior to the data.",
            )

    def _refuse_events(self, *allowed: str) -> None:
        for name, value in self.events._asdict().items():
            if value is not None and name not in allowed:
                flag = "level" if name == "outcome_levels" else name.replace("_", "-")
                of_events = "event_level" in allowed and name in ("event", "censored")
                raise InputError(
                    f"{name}= / --{flag} does not apply to the {self.family.name} family. "
                    f"{'Name the event with --event-level, or set' if of_events else 'Set'} the "
                    "family (family= / --family)."
                )


class AmountReader(Reader):
    def level(self, outcome: Any) -> float:
        return float(outcome.mean())

    def check(self, patients: Patients, model: Model) -> Iterator[Note]:
        name, outcome = self.column, patients.outcome
        if len(np.unique(outcome)) == 2:
            yield Note(
                Kind.LIKELIHOOD,
                f"The outcome {name!r} has two values, but the model is Gaussian: effects are "
                "rough differences in means and their probabilities are not exact. For a logistic "
                "model, use --family binary (family='binary').",
            )
        size = np.sqrt(np.mean(outcome**2))
        what = f"{name!r}, whose values are about {size:.3g} in size"
        yield from self._check_prior(model, size, what)

    def check_beside(self, table: Table, meaning: str, origin: str) -> Iterator[Note]:
        name, timed = self.column, _TIME.fullmatch(self.column) is not None
        for place, other in enumerate(table.names):
            censors = CENSORING_NAME.fullmatch(other) is not None
            if other == name or not (censors or (timed and EVENT_NAME.fullmatch(other))):
                continue
            codes = len(set(table.fetch(place).texts) - {None})
            if 1 < codes <= (9 if censors else 2) and (timed or table.numbers(name).min() >= 0):
                text = (
                    f"The column {other!r} suggests that {name!r} is a time, and that some are "
                    "censored. A Gaussian fit takes them all for events, which can show a false "
                    f"effect. Use --family survival --{'censored' if censors else 'event'} {other}."
                )
                yield Note(Kind.LIKELIHOOD, Doubt(text))


class EventReader(Reader):
    asks_direction = True  # an event is as often good as bad

    def read(self, table: Table) -> Outcomes:
        self._refuse_events("event_level")
        values, label = code_events(table, self.column, self.events.event_level)
        return Outcomes(values, f"{table.column(self.column)} = {label}")

    def earlier(self, table: Table, name: str) -> np.ndarray:
        """It may be a score, or say whether the event had happened by then."""
        column, levels = table[name], several(self.events.event_level)
        happened = np.any([np.zeros(len(table), bool), *map(column.equals, levels)], axis=0)
        if not levels and not np.all(column.where(is_number) | column.absent()):
            return code_events(table, name, None)[0]
        if happened.any() or not column.where(is_number).any():
            return np.where(pd.isna(column.labels()), np.nan, happened)
        return table.numbers(name)

    def write(self, outcome: Any, used: np.ndarray) -> dict[str, Any]:
        if self.events.event_level is None:
            return super().write(outcome, used)
        return {self.column: labelled(outcome, used, self.events.event_level)}

    def level(self, outcome: Any) -> float:
        return float(np.log(outcome.mean() / (1 - outcome.mean())))

    def check_enrolled(self, table: Table) -> None:
        note_event_levels(table, self.column, self.events.event_level, "no event")

    def check(self, patients: Patients, model: Model) -> Iterator[Note]:
        for value, what in ((1, "events"), (0, "patients without the event")):
            yield from check_events(self.column, patients.arm, patients.outcome == value, what)
        level = self.level(patients.outcome)
        yield from self._check_prior(model, abs(level), f"log odds of {level:.2g}")


def labelled(happened: Any, used: Any, level: Any) -> np.ndarray:
    """A column in which `level` marks an event."""
    level = several(level)[0]
    labels = np.where(happened, level, f"not {level}").astype(object)
    return np.where(used, labels, np.array(None))


def check_events(name: str, arm: Any, counted: Any, what: str = "events") -> Iterator[Note]:
    if not counted.any():
        raise InputError(
            f"there are no {what} in {name!r} among the patients analysed, so the arms cannot be "
            "compared. Check how the event is coded. If a blank is one of the two outcomes, say "
            "which (blank_as= / --blank-as)."
        )
    for code, label in enumerate(["control", "treated"]):
        if (count := int(np.sum(counted[arm == code]))) < _FEW_EVENTS:
            yield Note(
                Kind.VALUES,
                f"The {label} arm has {f'only {count}' if count else 'no'} {what}, so the size of "
                "the effects rests on the prior.",
            )
