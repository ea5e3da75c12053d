"""Reading and checking a time to an event, which may be censored."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from fkjax.data.outcomes.base import (
    CENSORING_NAME,
    EVENT_NAME,
    Outcomes,
    Reader,
    check_events,
    labelled,
)
from fkjax.data.outcomes.proportional import trend
from fkjax.errors import InputError
from fkjax.model.patients import Patients, Times
from fkjax.model.spec import Model
from fkjax.notes import Doubt, Kind, Note, notes_of
from fkjax.tables.levels import code_events, note_event_levels, refuse_bare_flag
from fkjax.tables.patients import Joining
from fkjax.tables.table import Table
from fkjax.tables.times import (
    elapsed,
    note_unjoined_rows,
    origin_cautions,
    refuse_times_of_one_ending,
    to_first_event,
)

_YES, _NO = re.compile("(?i)1|true|y(es)?"), re.compile("(?i)0|not (true|y(es)?)")
_ALIVE = re.compile(r"(?i)(.*[ _.])?(alive|surviv(ed|or|ing)|event.?free)")
_FAILED = re.compile(
    r"(?i)(.*[ _.])?(delta|evt|fail(ed|ure)?|relapsed?|progress(ed|ion)|recurrence)"
)
_CLEAR = 3.0  # standard errors of a trend in the hazard ratio


class TimeReader(Reader):
    id_column = "id"  # a censored time grows from look to look, so it cannot find its patient

    @property
    def others(self) -> list[str]:
        return self.events.columns

    def read(self, table: Table) -> Outcomes:
        column, events = self.column, self.events
        self._refuse_events("event", "censored", "event_level", "start")
        if len(events.ending) != 1:
            raise InputError(
                "a time to event needs one column that says how it ended: event= / --event (1 for "
                "an event), or censored= / --censored (0 for an event, as in ADaM's CNSR)."
            )
        name, start = table.column(events.ending[0]), events.start
        times, origin = elapsed(table, start, column) if start else (table.numbers(column), "")
        if (negative := times < 0).any():
            problem = (
                f"a time cannot be negative ({times[negative][0]:g}). If it means missing, say so "
                "(missing_codes= / --missing-code)."
            )
            raise table[column].refusal(int(negative.argmax()), problem)
        if events.event is not None or events.event_level is not None:
            event, label = code_events(table, name, events.event_level)
        else:
            event, label = _uncensored(table, name)
        outcome = Times(np.where(np.isnan(event), np.nan, times), event == 1)
        return Outcomes(outcome, f"{name} = {label}", origin)

    def write(self, outcome: Times, used: np.ndarray) -> dict[str, Any]:
        events, ending = self.events, (outcome.event ^ bool(self.events.censored)) * 1
        if events.event_level is not None:
            ending = labelled(outcome.event, used, events.event_level)
        start = {events.start: np.zeros(len(ending), int)} if events.start else {}
        return {self.column: np.where(used, outcome.time, np.nan), events.ending[0]: ending} | start

    def joining(self) -> Joining:
        def join(table: Table, owners: Any) -> Table | None:
            names: Any = self.events.start, self.column, self.events.event or self.events.censored
            if len(owners.names) == len(table) or not all(x and table.has(x) for x in names):
                return None
            return to_first_event(table, owners, names, lambda rows: self.read(rows).values)

        return join

    def pool_visits(self, outcome: Times, patient: np.ndarray) -> Times:
        """The shortest time that ends in an event, or else the longest."""
        time, event = outcome
        order = np.lexsort((np.where(event, time, -time), ~event, patient))
        chosen = order[np.unique(patient[order], return_index=True)[1]]
        return Times(time[chosen], event[chosen])

    def check_enrolled(self, table: Table) -> None:
        column, events = self.column, self.events
        if events.start:
            note_unjoined_rows(table, events.start, column)
        for name in events.ending:
            refuse_bare_flag(table.take(~table[column].absent()), name, events.event_level)
            refuse_times_of_one_ending(table, column, name)
            otherwise = "censored (so a competing event makes the ratio cause-specific)"
            note_event_levels(table, name, events.event_level, otherwise)

    def check(self, patients: Patients, model: Model) -> Iterator[Note]:
        time, event = patients.outcome
        yield from check_events(self.column, patients.arm, event)
        if not np.ptp(time):
            raise InputError(
                f"every time in {self.column!r} is {time[0]:g}, so the events have no order. "
                "Check the column, or fit whether they happened with the binary family."
            )
        if abs(z := trend(patients, model)) > _CLEAR:
            yield Note(
                Kind.LIKELIHOOD,
                "The hazards are clearly not proportional: the arms' ratio "
                f"{'rises' if z > 0 else 'falls'} with time (z = {z:.1f}). Effects are averages "
                "over the follow-up, so see the Kaplan-Meier curves.",
            )

    def check_beside(self, table: Table, meaning: str, origin: str) -> Iterator[Note]:
        yield from notes_of(Kind.VALUES, () if origin else origin_cautions(table, self.column))
        column, _, label = meaning.rpartition(" = ")
        named = EVENT_NAME.fullmatch(column)
        of_events = (named and not named["unsure"]) or _FAILED.fullmatch(column)
        if (CENSORING_NAME.fullmatch(column) or _ALIVE.fullmatch(column)) and _YES.fullmatch(label):
            marks, flag = "censoring", "censored"
        elif of_events and _NO.fullmatch(label):
            marks, flag = "the event", "event"
        else:
            return
        text = (
            f"The event was read as {meaning}, but by its name that column marks {marks}. If so, "
            f"events and censoring are swapped: give it as {flag}= / --{flag}."
        )
        yield Note(Kind.VALUES, Doubt(text))


def _uncensored(table: Table, column: str) -> tuple[np.ndarray, str]:
    """ADaM numbers the reasons for censoring from 1."""
    labels = {label for label in table.labels(column) if label is not None}
    zero = table[column].value_labels().get("0", "")  # of codes that have labels
    if re.search(r"(?i)^cens|alive|no event", zero):
        raise InputError(
            f"{table.name}: in {column!r}, 0 is labelled {zero!r}, but as censored= / --censored "
            "it would be the event. Give the column as event= / --event, with its --event-level."
        )
    if not (zero or all(label.isdecimal() for label in labels)):
        censored, label = code_events(table, column, None)
        return 1 - censored, f"not {label}"
    codes = table[column].numbers()
    if len(labels) > 2 or zero:
        event = f"0 ({zero})" if zero else "0"
        table.note(column, f"{event} was read as an event, and every other number as censored")
    return np.where(np.isnan(codes), np.nan, codes == 0), "0"
