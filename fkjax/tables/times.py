"""Times as trials store them: between two dates, between two ages, or in start and stop rows."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from fkjax.errors import InputError
from fkjax.io import dates
from fkjax.notes import Doubt
from fkjax.tables import roles
from fkjax.tables.column import Column
from fkjax.tables.joins import Owners, first_rows
from fkjax.tables.levels import is_unknown
from fkjax.tables.table import Table

# Counted from 1900, 1960 or 1970, as Excel, SAS, Stata and R do. SPSS counts seconds from 1582.
_DATE_NUMBERS = {"days": (5000, 60_000), "seconds": (4e8, 2e10), "milliseconds": (4e11, 4e12)}
_SCALE = "Time since randomisation is the only scale offered: this is no model of left truncation."


def elapsed(table: Table, start: str, stop: str) -> tuple[np.ndarray, str]:
    """From one column to the other, and a sentence that says so."""
    (since, until), unit = moments(table, start, stop)
    start, stop = table.column(start), table.column(stop)
    for row in np.flatnonzero(until < since)[:1].tolist():
        problem = (
            f"this is before its start, in {start!r}. Correct it or, if {stop!r} is a duration"
        )
        raise table[stop].refusal(row, f"{problem} already, drop start= / --start.")
    # Rounded, or equal durations would differ in their last bits and no longer tie.
    digits = 12 - int(np.log10(max(np.nanmax(np.abs(until), initial=0), 1e-12)))
    return np.round(until - since, digits), f"Time runs from {start} to {stop}, in {unit}. {_SCALE}"


def moments(table: Table, *names: str) -> tuple[list[np.ndarray], str]:
    """The columns on one scale, and its unit."""
    columns = [table[name] for name in names]
    texts = [[text for text in column.texts if text is not None] for column in columns]
    both = " and ".join(repr(each.name) for each in columns)
    if any(own and all(map(dates.has_short_year, own)) for own in texts):
        raise InputError(f"{table.name}: the dates in {both} need whole years, as in 2024-03-31.")
    written = [[text for text in own if dates.is_date(text)] for own in texts]
    pairs = zip(written, texts, strict=True)
    if not any(2 * len(a) > len(b) or not all(map(str.isdecimal, a)) for a, b in pairs):
        numbers = [table.numbers(name) for name in names]
        if len(set(map(_unit_of, numbers)) - {None}) > 1:
            raise InputError(
                f"{table.name}: {both} look like dates in two units. Give both in days."
            )
        return numbers, _unit_of(np.concatenate(numbers)) or "their own unit"
    for column in columns:
        for row in np.flatnonzero(
            pd.notna(labels := column.labels()) & ~column.labelled(dates.is_date)
        )[:1]:
            problem = "is no whole date, as the other values are. Write it as 2024-03-31."
            raise column.refusal(row, f"{labels[row]!r} {problem}")
    every = [text for own in texts for text in own]
    if len(found := dates.readings(every)) != 1:
        fault = "could have the day or the month first" if found else "include an impossible one"
        raise InputError(f"{table.name}: the dates in {both} {fault}. Write them as 2024-03-31.")
    days = dict(zip(every, found[0], strict=True))
    times = [np.array([days.get(x, np.nan) for x in c.texts])[c.distinct[0]] for c in columns]
    return times, "days"


def _unit_of(values: np.ndarray) -> str | None:
    """Of numbers that look like dates. Durations would come nearer to zero."""
    if not len(values := values[~np.isnan(values)]) or values.min() < np.ptp(values) / 2:
        return None
    fits = (
        unit for unit, (a, b) in _DATE_NUMBERS.items() if a <= values.min() <= values.max() <= b
    )
    return next(fits, None)


def origin_cautions(table: Table, name: str) -> Iterator[str]:
    """Where times that were given with no start seem to need one."""
    times, column = table[name].numbers(), table[name]
    remedy = "give the column of each patient's randomisation as start= / --start"
    found = [
        each
        for each in roles.starts(table)
        if each != column.name and _precedes(table[each], times)
    ]
    if _unit_of(times) or all(dates.is_date(text) for text in column.texts if text):
        yield Doubt(
            f"{column.name!r} runs from {np.nanmin(times):,.0f} to {np.nanmax(times):,.0f}, which "
            f"look like dates, but they are read as durations. If so, {remedy}"
            + (f" {found[0]}." if found else ".")
        )
    elif found:
        yield Doubt(
            f"{found[0]!r} looks like the start of each time in {column.name!r}, but those are "
            f"counted from 0. If it is, give --start {found[0]} (start=). {_SCALE}"
        )


def _precedes(column: Column, times: np.ndarray) -> bool:
    starts = column.loose_numbers()
    known = ~np.isnan(starts + times)
    if known.mean() < 0.9 or not np.all(starts[known] <= times[known]) or not np.ptp(starts[known]):
        return False
    # An age is below most times in days, but does not rise with them.
    return bool(np.ptp(times[known])) and np.corrcoef(starts[known], times[known])[0, 1] > 0.3


def refuse_times_of_one_ending(table: Table, time: str, ending: str) -> None:
    """Leaving out all who lack a time would choose the patients by their outcome."""
    column, blank = table[ending], table[time].absent()
    groups = pd.Series(blank).groupby(column.cell_texts, sort=False).agg(["mean", "sum"])
    for label, (share, count) in groups.iterrows():
        if count >= 5 and share >= 0.8 and groups["mean"].min() <= 0.2 and not is_unknown(label):
            name = table.column(time)
            raise InputError(
                f"{table.name}: {name!r} is missing for {count:,.0f} patients whose "
                f"{column.name!r} is {label}, and for few others. Leaving them out would choose "
                "patients by their outcome. Give each the time at which they were last seen or, if "
                f"follow-up ended at one time for all, give --blank-as {name}=TIME (blank_as=). "
                "Only if that level means unknown is it a --missing-code."
            )


def note_unjoined_rows(table: Table, start: str, stop: str) -> None:
    """Start and stop rows that have no identifier would each count as a patient."""
    since, until = table[start].cell_texts, table[stop].cell_texts
    later = pd.Series(since[pd.notna(since) & (since != "0")])
    if 0.1 < len(later) / len(table) < 0.9 and later.isin(until).mean() > 0.95 and "0" in since:
        text = "many rows start where another stops, but each counts as a patient. If they are "
        text += "parts of one patient's follow-up, name the identifier (--id)"
        table.note(start, text, doubt=True)


def to_first_event(
    table: Table, owners: Owners, names: tuple[str, str, str], read: Callable[[Table], Any]
) -> Table | None:
    """Blank all but what each patient's start and stop rows are to be joined into.

    `names` are the start, the stop and the ending. The last two come from the first event, or
    else from the last row. All others come from the first row, as they were at the start.
    It gives None if the rows are of another kind.
    """
    start, stop, ending = map(table.column, names)
    (since, until), _ = moments(table, start, stop)
    order = np.lexsort((since, owners.codes))
    order = order[~np.isnan(since + until)[order]]
    follows = owners.codes[order[1:]] == owners.codes[order[:-1]]
    if not follows.any() or np.any(follows & (since[order[1:]] == since[order[:-1]])):
        return None  # rows with one start are other endpoints, or copies
    for place in np.flatnonzero(follows & (since[order[1:]] < until[order[:-1]]))[:1]:
        problem = f"this is before the patient's row at {table.row_label(order[place])} stops."
        raise table[start].refusal(order[place + 1], f"{problem} Correct one of them.")
    codes, places = owners.codes[order], np.arange(len(order))
    time, event = read(table.take(order))
    ends = event | np.isnan(time) | ~np.append(follows, False)
    first, last = (
        order[first_rows(codes, rows)[np.unique(codes)]] for rows in (places, places[ends])
    )
    table.note(
        stop,
        "each patient's rows were joined up to a first event, with the first row's biomarkers",
    )
    if gaps := len(set(codes[1:][follows & (since[order[1:]] > until[order[:-1]])])):
        table.note(
            start, f"{gaps:,} patients have a gap between rows, which counts as time at risk"
        )
    spanned = np.isin(np.arange(len(table)), order)

    def kept(column: Column) -> Column:
        rows = last if column.name in (stop, ending) else first
        return column.blanked(spanned & ~np.isin(np.arange(len(table)), rows))

    return table.mapped(kept)
