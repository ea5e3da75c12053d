"""Joining the rows of each patient, and the columns of two files."""

import hashlib
import secrets
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from fkjax.errors import InputError
from fkjax.io import cells, numerals
from fkjax.tables import roles
from fkjax.tables.column import Column, Conflict
from fkjax.tables.table import Table

_BETWEEN = " | "  # the parts of an identifier
_SAMPLE = 10_000  # rows in which a column's distinct values are counted
_USUAL = 0.8


class Owners(NamedTuple):
    """Whose each row is. A row without an identifier is a patient of its own."""

    codes: np.ndarray  # numbered in order of appearance
    names: np.ndarray  # of each patient; None without an identifier

    def take(self, rows: np.ndarray) -> "Owners":
        codes, kept = pd.factorize(self.codes[rows])
        return Owners(codes, self.names[kept])


def owners_of(table: Table, id: tuple[str, ...]) -> Owners:
    columns, codes = [table[name] for name in id], np.zeros(len(table), np.int64)
    nameless = np.zeros(len(table), bool)
    for column in columns:
        texts = pd.factorize(np.array([x and cells.loose(x) for x in column.texts], object))[0]
        own = texts[column.distinct[0]]
        codes = pd.factorize(codes * len(texts) + own)[0] if codes.any() else own
        nameless |= own < 0
    codes = pd.factorize(np.where(nameless, -1 - np.arange(len(codes)), codes))[0]
    first = first_rows(codes, np.arange(len(codes)))
    parts = [column.texts[column.distinct[0][first]] for column in columns]
    names = parts[0] if len(parts) == 1 else np.array(list(map(_joined, *parts)), object)
    return Owners(codes, names)


def first_rows(codes: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Each patient's first among `rows`, or -1."""
    first = np.full(codes.max(initial=-1) + 1, len(codes))
    np.minimum.at(first, codes[rows], rows)
    return np.where(first < len(codes), first, -1)


def merge_rows(table: Table, owners: Owners) -> Table:
    """One row for each patient. Where their rows disagree, reading that cell is refused."""
    codes = owners.codes
    if len(owners.names) == len(table):
        return table

    def conflict(column: Column, a: int, b: int) -> InputError:
        shown = " and ".join(
            f"{column.take(np.array([row])).texts[0]!r} at {column.place(row)}" for row in (a, b)
        )
        advice = telling_apart(
            table, np.flatnonzero(codes == codes[a]), len(owners.names), column.name
        )
        return InputError(
            f"{table.name}: the rows of patient {owners.names[codes[a]]!r} disagree in "
            f"{column.name!r}: {shown}. {advice}"
        )

    def texts(column: Column, patient: int) -> np.ndarray:
        return column.take(np.flatnonzero(codes == patient)).texts

    def merge(column: Column) -> Column:
        filled = np.flatnonzero(~column.absent())
        first = first_rows(codes, filled)
        later = filled[filled != first[codes[filled]]]
        clash = first_rows(codes, later[differ(column, later, first[codes[later]])])
        faults = np.full(len(first), None)
        for patient in np.flatnonzero(clash >= 0).tolist():
            error = partial(conflict, column, first[patient], clash[patient])
            faults[patient] = Conflict(error, partial(texts, column, patient))
        return replace(column.take(first), faults=faults)

    return replace(table.mapped(merge), rows=table.rows[first_rows(codes, np.arange(len(codes)))])


def telling_apart(table: Table, rows: np.ndarray, patients: int, *known: str) -> str:
    """Advice that names the columns in which one patient's rows differ, the coarsest first.

    It offers only a value of the schedule that most `patients` have. Any other may be an outcome.
    """
    own, head = table.take(rows), table.take(np.arange(min(len(table), _SAMPLE)))
    found = {j: [x for x in dict.fromkeys(own.fetch(j).texts) if x] for j in range(len(own.names))}
    places = [j for j in found if len(found[j]) > 1 and table.names[j] not in known]
    places.sort(key=lambda j: len(head.fetch(j).distinct[1]))
    sites = [name for name in roles.sites(table) if table.names.index(name) in places]
    site = sites[0] if sites else "SITE"
    restart = f"numbers restart at each site, name both columns (--id {site} --id NUMBER)."
    if not places:
        return f"No other column tells these rows apart. Correct them or, if {restart}"
    if start := _start_of_rows(own):
        name = next(iter(roles.identifiers(table)), "COL")
        return (
            f"These are start and stop rows. For the time to each patient's first event, give --id "
            f"{name} --start {start} (id= and start=)."
        )
    listed = ", ".join(repr(table.names[j]) for j in places[:8])
    advice = "Keep the one that the plan calls for, and never choose by an outcome or an event."
    planned = [table.fetch(j) for j in places if table.names[j] in roles.scheduled(table)]
    usual = [
        f"{column.name}={text}"
        for column in planned[::-1]
        for text, count in zip(
            column.texts, np.bincount(column.distinct[0] % len(column.texts)), strict=False
        )
        if text and count >= _USUAL * patients
    ]
    for example in usual[-1:]:
        advice = (
            "Choose among them with where= / --where, as in "
            f"--where {example if example.replace('=', '').isalnum() else repr(example)}."
        )
    return f"These rows are told apart by {listed}. {advice}" + f" Or, if {restart}" * bool(sites)


def _start_of_rows(own: Table) -> str | None:
    """The column in which one of a patient's rows starts where another stops."""
    starts, stops = (
        {n: set(own[n].texts) - {None} for n in f(own)} for f in (roles.starts, roles.stops)
    )
    return next(
        (a for a in starts for b in stops if len(starts[a]) > 1 and starts[a] & stops[b]), None
    )


def partners(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """The place of each of our patients among theirs, or -1."""
    named = [names[pd.notna(names)] for names in (ours, theirs)]
    keys = [pd.Index(names, dtype=object) for names in named]
    if (keys[1].get_indexer(keys[0]) < 0).any():
        keys = [pd.Index(list(map(_loose, names)), dtype=object) for names in named]
    places = np.full(len(ours), -1)
    known = np.append(np.flatnonzero(pd.notna(theirs)), -1)
    places[pd.notna(ours)] = known[keys[1].get_indexer(keys[0])]
    return places


def add_columns(table: Table, other: Table, places: np.ndarray, id: tuple[str, ...]) -> Table:
    """A column that both have must agree, and the second fills its gaps."""
    added = [j for j, name in enumerate(other.names) if not table.has(name)]
    keys = set(map(table.column, id))

    def reconciled(j: int) -> Column:
        if not other.has(name := table.names[j]):
            return table.fetch(j)
        ours = table.fetch(j)  # whose spelling of an identifier stands
        return _reconciled(
            ours, other[name].take(np.where(ours.absent() | (name not in keys), places, -1))
        )

    names = [other.names[j] for j in added]
    joined = replace(table, fetch=reconciled, earlier=table.earlier or other.earlier)
    return joined.extended(names, lambda place: other.fetch(added[place]).take(places))


def with_crossed(table: Table, names: Sequence[str]) -> Table:
    """With one more column, whose labels join those of these columns."""
    parts = [table[name].cell_texts for name in names]
    labels = pd.Series(list(map(_joined, *parts)), dtype=object)
    crossed = Column(_BETWEEN.join(names), labels, table.source, table.rows)
    return table.extended([crossed.name], lambda _: crossed)


def _reconciled(ours: Column, theirs: Column) -> Column:
    a, b = ours.cell_texts, theirs.cell_texts

    def conflict(row: int) -> InputError:
        return ours.refusal(
            row,
            f"{a[row]!r} disagrees with {b[row]!r} in {theirs.source.name}, "
            f"{theirs.place(row)}. Correct one, or rename the column in one file.",
        )

    def texts(row: int) -> list[str | None]:
        own = ours.faults[row].texts() if ours.faults is not None and ours.faults[row] else ()
        return [a[row], b[row], *own]

    gaps = pd.isna(a) & pd.notna(b)
    faults = np.full(len(a), None) if ours.faults is None else ours.faults.copy()
    if theirs.faults is not None:
        faults[gaps] = theirs.faults[gaps]
    for row in np.flatnonzero(pd.notna(a) & pd.notna(b) & (a != b) & ~theirs.faulty()).tolist():
        x, y = numerals.meaning(a[row]), numerals.meaning(b[row])
        close = isinstance(x, float) and isinstance(y, float) and abs(x - y) <= 1e-6 * abs(x)
        codes = {cells.label(column.series.iloc[row]) for column in (ours, theirs)}
        if x != y and not close and len(codes) > 1:  # one file may label what the other codes
            faults[row] = Conflict(partial(conflict, row), partial(texts, row))
    if gaps.any() and ours.source.mark != theirs.source.mark:  # so read them by their own
        b[gaps] = [numerals.parse(text, ".") or text for text in b[gaps]]
    return replace(ours.filled(gaps, b[gaps]), faults=faults)


def differ(column: Column, rows: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Whether the values differ in more than their spelling."""
    if column.series.dtype.kind in "iubf":
        values = column.series.array
        return np.asarray(values[rows] != values[others], bool)
    codes = column.distinct[0]
    if not (unequal := codes[rows] != codes[others]).any():
        return unequal
    same = column.identity()
    meanings = pd.factorize(np.array([x and same(x) for x in column.texts], object))[0]
    return meanings[codes[rows]] != meanings[codes[others]]


def _joined(*parts: str | None) -> str | None:
    return None if None in parts else _BETWEEN.join(map(str, parts))


def _loose(name: str) -> str:
    return _BETWEEN.join(map(cells.loose, name.split(_BETWEEN)))


def new_salt() -> str:
    return secrets.token_hex(16)


def salted(digests: np.ndarray, salt: str) -> np.ndarray:
    """Digests that only a trial with the same salt has."""
    key = bytes.fromhex(salt)
    found = (hashlib.blake2b(int(x).to_bytes(6), digest_size=6, key=key).digest() for x in digests)
    return np.array(list(map(int.from_bytes, found)), np.int64)


def digests(labels: Sequence[np.ndarray]) -> np.ndarray:
    """A number for each row of these columns' labels, of 48 bits so that a float holds it."""
    rows = (tuple(cells.loose(str(label)) for label in row) for row in zip(*labels, strict=True))
    found = (hashlib.blake2b(repr(row).encode(), digest_size=6).digest() for row in rows)
    return np.array(list(map(int.from_bytes, found)))
