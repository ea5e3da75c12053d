"""A long file's visits before the chosen one, put in order and made into columns."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fkjax.errors import listed, unknown
from fkjax.io.numerals import is_number, meaning
from fkjax.tables import roles
from fkjax.tables.absentees import Measured, choosing_rows
from fkjax.tables.column import Column, Mask
from fkjax.tables.joins import Owners, merge_rows
from fkjax.tables.options import NO_VISITS
from fkjax.tables.table import Earlier, Table
from fkjax.tables.visits import ARM_SUFFIX

_SCREENING = re.compile(r"(?i).*(screen|run.?in|enrol).*")
_BASELINE = re.compile(r"(?i)(?!.*(post|after))(.*(base|randomi[sz]|pre.?(treat|dose)).*|bl|pre)")
_UNSCHEDULED = re.compile(
    r"(?i).*(unsched|unplanned|early|terminat|discont|withdr|end.?point|locf|last|retest"
    r"|minimum|maximum|worst).*|uns.*|et"
)
_NUMBER = r"(?:(?<![\w-])-)?\d+(?:\.\d+)?"
_DAYS = {"d(ays?)?": 1, "w(ks?|eeks?)?": 7, "m(os?|onths?)?": 30.4375, "y(rs?|ears?)?": 365.25}
_RARE = 0.5  # of the chosen visit's patients: a visit that has fewer is not on the schedule
_ASK = (
    "Name the visits before the outcome's, in order (earlier= / --earlier LABEL, repeated), or "
    f"give --earlier {NO_VISITS}."
)


def with_earlier(
    patients: Table,
    whose: np.ndarray,
    whole: Table,
    owners: Owners,
    meets: Mapping[str, Mask],
    measured: Measured,
) -> Table:
    """The `patients` with a column for each earlier visit. `whose` has their codes in `owners`."""
    named, outcome = measured.earlier, measured.outcome[0]
    if named is None or not whole.has(outcome) or named == (NO_VISITS,):
        return patients
    chosen = _choosing_visits(whole, choosing_rows(whole, owners.codes, meets))
    if not chosen or (named and all(map(whole.has, named))):
        return patients
    column, others = whole[chosen[0]], [rows for name, rows in meets.items() if name not in chosen]
    texts = pd.Series(column.texts).str.replace(ARM_SUFFIX, "", regex=True)
    labels = texts.to_numpy()[column.distinct[0]]
    usable = np.all([~whole[outcome].absent(), pd.notna(labels), *others], axis=0)
    counts = pd.Series(owners.codes[usable]).groupby(labels[usable], sort=False).nunique()
    own = [*dict.fromkeys(labels[meets[chosen[0]] & pd.notna(labels)])]
    own = [x for x in own if x in counts.index] or own  # others may be chosen for their biomarkers
    if named:
        visits = _as_named(column, named, [*counts.index.difference(own)])
    else:
        visits = _as_found(whole, column.name, labels, counts, own)
    titles = (f"{column.name} {label}" if is_number(label) else label for label in visits.names)
    names = tuple(f"{whole.column(outcome)} at {title}" for title in titles)

    def at_visit(place: int) -> Column:
        rows = usable & (labels == visits.names[place])
        merged = merge_rows(whole.take(rows), owners.take(rows))[outcome]
        return merged.take(pd.Index(pd.unique(owners.codes[rows])).get_indexer(whose))

    return replace(patients.extended(names, at_visit), earlier=visits._replace(names=names))


def _choosing_visits(table: Table, names: list[str]) -> list[str]:
    """Of the conditions that choose among a patient's rows, those that choose a time."""
    others = {*roles.parameters(table), *roles.flags(table), *roles.derivations(table)}
    rest = [name for name in names if name not in others]
    return [name for name in rest if name in roles.visits(table)] or rest * (len(rest) == 1)


def _as_named(column: Column, named: tuple[str, ...], labels: list[str]) -> Earlier:
    known = {meaning(label): label for label in labels}
    wanted = [re.sub(ARM_SUFFIX, "", column.text_of(label)) for label in named]
    for label in (label for label in wanted if meaning(label) not in known):
        return Earlier(problem=str(unknown(f"earlier visit in {column.name!r}", label, labels)))
    return Earlier(tuple(dict.fromkeys(known[meaning(label)] for label in wanted)))


def _as_found(
    table: Table, column: str, labels: np.ndarray, counts: pd.Series, own: list[str]
) -> Earlier:
    usual = counts >= _RARE * counts.reindex(own).fillna(0).sum()
    rest = [label for label in counts.index if label not in own]
    planned = [label for label in rest if usual[label] and not _UNSCHEDULED.fullmatch(label)]
    opening = sorted(filter(_SCREENING.fullmatch, planned))
    opening += sorted(x for x in planned if _BASELINE.fullmatch(x) and x not in opening)
    later = [label for label in planned if label not in opening]
    candidates = [*own, *later]
    for times in (_by_label(candidates), *_by_columns(table, labels, candidates)) if own else ():
        if not later or (times is not None and len(set(times)) == len(candidates)):
            order = dict(zip(candidates, times or (), strict=False))
            before = [label for label in later if order[label] < min(map(order.__getitem__, own))]
            unused = tuple(x for x in rest if x not in planned and _UNSCHEDULED.fullmatch(x))
            return Earlier((*opening, *sorted(before, key=order.__getitem__)), unused)
    doubt = f"the order of the visits in {column!r} is in doubt ({listed(tuple(candidates))})."
    return Earlier(problem=f"{doubt} {_ASK}")


def _by_label(labels: list[str]) -> list[Any] | None:
    """The numbers in labels that are otherwise alike, or else the days that their units give."""
    numbers = [tuple(map(float, re.findall(_NUMBER, label))) for label in labels]
    patterns = [re.sub(rf"{_NUMBER}|[\s_.-]", "", label).casefold() for label in labels]
    if len(set(patterns)) == 1:
        return numbers
    days = [
        own[0] * length
        for own, pattern in zip(numbers, patterns, strict=True)
        for unit, length in _DAYS.items()
        if len(own) == 1 and re.fullmatch(unit, pattern)
    ]
    return days if len(days) == len(labels) else None


def _by_columns(table: Table, labels: np.ndarray, candidates: list[str]) -> list[Any]:
    """Their medians in each column that numbers the visits, or has the day of the study."""
    columns = (table[name].series for name in (*roles.visits(table), *roles.study_days(table)))
    medians = (pd.to_numeric(x, errors="coerce").groupby(labels).median() for x in columns)
    return [[*x[candidates]] for x in medians if x.reindex(candidates).notna().all()]
