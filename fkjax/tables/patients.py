"""From rows as they were exported to one row for each patient: choose, recode, merge and join."""

import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fkjax.errors import InputError, counted, unknown
from fkjax.io import cells
from fkjax.tables import roles
from fkjax.tables.absentees import Measured, patients_by_name, with_absentees
from fkjax.tables.column import Column, Mask
from fkjax.tables.counts import expanded
from fkjax.tables.earlier import with_earlier
from fkjax.tables.joins import Owners, add_columns, first_rows, merge_rows, owners_of, partners
from fkjax.tables.options import EVERY_COLUMN, Selection
from fkjax.tables.table import Table, read_table

_NOT_CHOSEN, ONLY_IN = "not chosen", "only in"

Joining = Callable[[Table, Owners], Table | None]


class _File(NamedTuple):
    whole: Table
    owners: Owners  # of all its rows
    patients: Table  # those with a row that was chosen
    names: np.ndarray  # and their identifiers
    steps: list[str]


def read_patients(
    source: Any,
    selection: Selection,
    columns: Iterable[str] = (),
    inherited: Selection | None = None,
    joining: Joining | None = None,
    measured: Measured | None = None,
) -> Table:
    """`columns` are the names that will be asked for, as in `read_table`.

    Codes and blanks that are `inherited` may name columns that these data lack. `joining`
    prepares the rows of the first file for being joined by patient. Given what is `measured`, a
    patient who has no row at the chosen visit gets one, with no outcome.
    """
    names = [*columns, *selection.id, *selection.where, *filter(None, [selection.count])]
    options: Any = selection.model_dump(include={"sheet", "encoding", "decimal"})
    tables = [read_table(source, columns=names, **options)]
    if selection.join and not selection.id:
        raise InputError("joining a file needs the column that names the patient (id= / --id).")
    tables += [
        read_table(each, columns=names, **options | {"sheet": None}) for each in selection.join
    ]
    for name in [
        *selection.where,
        *selection.blank_as,
        *set(selection.missing_codes) - {EVERY_COLUMN},
    ]:
        if not any(table.has(name) for table in tables):
            known = [each for table in tables for each in table.names]
            raise InputError(f"{tables[0].name}: {unknown('column', name, known)}")
    if selection.count:
        tables[0] = expanded(tables[0], selection.count)
    if inherited and not tables[0].recoded:
        selection = selection.over(inherited)
    for table in tables[1:]:
        tables[0].notes.extend(table.notes)
    # A condition applies to the first file that has its column.
    owner = {name: next(t for t in tables if t.has(name)) for name in selection.where}
    wheres = [{n: v for n, v in selection.where.items() if owner[n] is t} for t in tables]
    if selection.id:
        return _by_identifier(tables, wheres, selection, joining, measured)
    return _by_row(tables[0], selection, measured)


def _by_row(whole: Table, selection: Selection, measured: Measured | None) -> Table:
    table = _blanks_filled(whole, selection)
    meets, chosen, steps = _choose(table, selection.where)
    unsettled = meets and not selection.settles_rows
    if measured and unsettled and (owners := patients_by_name(whole, measured.arm, meets)):
        visits = _without_codes(table, selection, lambda name: True)
        table, absent = with_absentees(table, owners.codes, meets, measured.outcome)
        table = with_earlier(table, owners.codes, visits, owners, meets, measured)
        chosen, steps = chosen | absent, steps + _absence(absent)

    def unchosen(name: str) -> dict[str, np.ndarray]:
        """Unless they may be other visits of the patients who were chosen."""
        if any(
            1 < len(owners_of(whole, (id,)).names) < len(whole) for id in roles.identifiers(whole)
        ):
            return {}
        return {_NOT_CHOSEN: whole[name].take(np.flatnonzero(~chosen)).cell_texts}

    if steps:
        table = replace(table.take(chosen), steps=(*table.steps, *steps), unchosen=unchosen)
    return replace(_without_codes(table, selection, lambda name: True), recoded=True)


def _by_identifier(
    tables: list[Table],
    wheres: list[dict[str, Any]],
    selection: Selection,
    joining: Joining | None,
    measured: Measured | None,
) -> Table:
    files = [
        _reduce(table, where, selection, None if place else joining, measured)
        for place, (table, where) in enumerate(zip(tables, wheres, strict=True))
    ]
    table, names, steps = files[0].patients, files[0].names, files[0].steps
    for file, where in zip(files[1:], wheres[1:], strict=True):
        if measured and measured.earlier is not None and file.whole.has(measured.arm):
            table, names = _with_the_rest(table, names, files[0], file, measured, wheres[0])
        places = partners(names, file.names)
        if not (found := places >= 0).any():
            raise InputError(
                f"no patient of {table.name} (such as {names[0]!r}) is among those of "
                f"{file.whole.name} (such as {file.names[0]!r}). Check the identifier."
            )
        table = add_columns(table, file.patients, places, selection.id)
        for name, values in wheres[0].items():
            if file.whole.has(name) and len(values) == 1 and (count := table[name].faulty().sum()):
                text = f"for {count:,} of those chosen, {file.whole.name} has another value"
                table.note(name, f"{text}. Correct the one that is wrong", doubt=True)
        steps += file.steps
        steps.append(
            f"Joined {file.whole.name}: it has {found.sum():,} of {len(found):,} patients."
        )
        if where and measured and file.whole.has(measured.outcome[0]):
            # One who has no row at all in the file of outcomes lacks theirs, and is not unchosen.
            found |= partners(names, file.owners.names) < 0
        if where:
            table, names = table.take(found), names[found]

    def checksum() -> str:
        digests = " ".join(each.checksum() for each in tables)
        return hashlib.sha256(digests.encode()).hexdigest() if tables[1:] else digests

    return replace(
        table,
        steps=tuple(steps),
        recoded=True,
        checksum=cache(checksum),
        unchosen=lambda column: _unchosen(files, names, column),
    )


def _with_the_rest(
    table: Table, names: np.ndarray, first: _File, joined: _File, measured: Measured, where: Any
) -> tuple[Table, np.ndarray]:
    """With a blank row for each who was randomised, and has none at all in the file of outcomes.

    The conditions on that file must either choose rows, or be ones that they are seen to meet.
    """
    theirs, planned = joined.patients, roles.planned(first.whole)
    others = {name: x for name, x in where.items() if first.whole.column(name) not in planned}
    if not (first.whole.has(measured.outcome[0]) and all(map(theirs.has, others))):
        return table, names
    known = (partners(joined.names, each) >= 0 for each in (first.owners.names, names))
    new = ~np.any([*known, theirs[measured.arm].absent()], axis=0)
    for name, values in others.items():
        new &= np.any([theirs[name].equals(value) for value in values], axis=0)
    if not new.any() or new.all():
        return table, names
    rows = np.append(np.arange(len(table)), np.full(new.sum(), -1))
    return table.take(rows), np.append(names, joined.names[new])


def _reduce(
    table: Table,
    where: Mapping[str, Sequence[str]],
    selection: Selection,
    joining: Joining | None,
    measured: Measured | None,
) -> _File:
    owners, rows = owners_of(table, selection.id), table
    meets, chosen, steps = _choose(_blanks_filled(table, selection), where)
    absent = np.zeros(len(table), bool)
    if measured and meets:
        rows, absent = with_absentees(table, owners.codes, meets, measured.outcome)
        chosen, steps = chosen | absent, steps + _absence(absent)
    rows, theirs = (rows.take(chosen), owners.take(chosen)) if where else (table, owners)
    # A code must not disagree with a value, and a blank is one only if all the patient's are.
    flags = {table.column(name) for name in selection.blank_as if table.has(name)}
    plain = _without_codes(rows, selection, lambda name: name not in flags)
    # In start and stop rows, though, each row's blank has its meaning.
    spans = joining(_blanks_filled(plain, selection), theirs) if joining else None
    merged = merge_rows(plain if spans is None else spans, theirs)
    merged = _without_codes(_blanks_filled(merged, selection), selection, flags.__contains__)
    if measured and absent.any():  # whatever a blank means, these have no outcome
        lacking = np.isin(np.arange(len(merged)), theirs.codes[absent[chosen]])
        merged = merged.mapped(lambda column: column.blanked(lacking), measured.outcome[0])
    if measured and meets:
        visits = _without_codes(_blanks_filled(table, selection), selection, lambda name: True)
        whose = pd.unique(owners.codes[chosen])
        merged = with_earlier(merged, whose, visits, owners, meets, measured)
    if len(merged) < len(rows):
        by = " and ".join(map(table.column, selection.id))
        steps.append(f"Joined {len(rows):,} rows into {len(merged):,} patients by {by}.")
    return _File(table, owners, merged, theirs.names, steps)


def _absence(absent: Mask) -> list[str]:
    text = f"The outcome is missing for {counted(absent.sum(), 'patient')} with no such row."
    return [text] * bool(absent.any())


def _choose(
    table: Table, where: Mapping[str, Sequence[str]]
) -> tuple[dict[str, Mask], Mask, list[str]]:
    """The rows that meet each column's condition, those that meet all, and that in words."""
    chosen, each, conditions = np.ones(len(table), bool), {}, list[str]()
    for name, values in where.items():
        column, meets = table[name], np.zeros(len(table), bool)
        for value in values:
            if not (found := column.equals(value) if value.strip() else column.absent()).any():
                if not value.strip():
                    raise InputError(f"{table.name} has no row where {column.name} is blank.")
                choices = list(dict.fromkeys(filter(None, column.texts)))
                problem = unknown("value (where= / --where)", value, choices)
                raise InputError(f"{table.name}, column {column.name!r}: {problem}")
            meets |= found
        each[column.name] = meets
        chosen &= meets
        conditions.append(f"{column.name} = {' or '.join(x.strip() or 'blank' for x in values)}")
    condition = " and ".join(conditions)
    if not chosen.any():
        raise InputError(f"{table.name} has no row where {condition}.")
    step = f"Kept {chosen.sum():,} of the {len(table):,} rows of {table.name}, where {condition}."
    return each, chosen, [step] * bool(where)


def _without_codes(table: Table, selection: Selection, among: Any) -> Table:
    """Codes for every column spare the identifier, which may well be 999."""
    if not (codes := selection.missing_codes):
        return table
    spared = {table.column(name) for name in selection.id if table.has(name)}

    def blank(column: Column) -> Column:
        own = [
            code
            for n in codes
            if table.has(n) and table.column(n) == column.name
            for code in codes[n]
        ]
        own += codes.get(EVERY_COLUMN, ()) * (column.name not in spared)
        for code in own if among(column.name) else ():
            column = column.blanked(column.equals(code) & ~column.faulty())
        return column

    return table.mapped(blank)


def _blanks_filled(table: Table, selection: Selection) -> Table:
    for name, value in selection.blank_as.items():
        if table.has(name):
            table = table.mapped(lambda c, x=value: c.filled(c.where(cells.is_blank), x), name)  # type: ignore[misc]
    return table


def _unchosen(files: list[_File], kept: np.ndarray, name: str) -> dict[str, np.ndarray]:
    """The first label that each patient who is left out has in a column, in any file."""
    groups: dict[str, tuple[np.ndarray, np.ndarray]] = {}
    for file in files:
        everyone = file.owners.names
        if file is files[0] and len(everyone) == len(kept):
            continue
        own = everyone[pd.notna(everyone) & (partners(everyone, kept) < 0)]
        reason = _NOT_CHOSEN if file is files[0] else f"{ONLY_IN} {file.whole.name}"
        groups[reason], kept = (own, np.full(len(own), None)), np.append(kept, own)
    for file in files:
        for own, labels in groups.values() if file.whole.has(name) else ():
            column, places = file.whole[name], partners(own, file.owners.names)
            rows = np.flatnonzero(np.isin(file.owners.codes, places))
            first = first_rows(file.owners.codes, rows[~column.take(rows).absent()])
            found = column.take(np.append(first, -1)[places])
            labels[:] = np.where(pd.isna(labels), found.cell_texts, labels)
    return {reason: labels for reason, (_, labels) in groups.items() if len(labels)}
