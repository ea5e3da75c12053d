"""Patients who have no row at the chosen visit. They were randomised, and lack their outcome."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from fkjax.tables import roles
from fkjax.tables.column import Column, Mask
from fkjax.tables.joins import Owners, differ, first_rows, owners_of
from fkjax.tables.table import Table

_SLIPS = 0.1  # the share of patients whose rows may disagree by mistake


class Measured(NamedTuple):
    """The columns of an analysis that matter here."""

    arm: str
    outcome: tuple[str, ...]
    earlier: tuple[str, ...] | None = None  # that the user names; None if no visit is of use


def patients_by_name(table: Table, arm: str, conditions: Iterable[str]) -> Owners | None:
    """Whose each row is, if a column named like an identifier repeats, and keeps to one arm.

    Where the conditions plainly choose visits, the numbers may restart in each arm.
    """
    if not table.has(arm):
        return None
    sites = [name for name in roles.sites(table) if not table[name].absent().any()]
    keys = [(*sites, name) for name in roles.identifiers(table)]
    if set(conditions) <= set(roles.scheduled(table)) and not table[arm].absent().any():
        keys += [(*key, arm) for key in keys]
    for key in keys:
        owners = owners_of(table, key)
        if 1 < len(owners.names) < len(table) and not _varies(table[arm], owners.codes):
            return owners
    return None


def with_absentees(
    table: Table, patient: np.ndarray, meets: Mapping[str, Mask], outcome: tuple[str, ...]
) -> tuple[Table, Mask]:
    """A row for each such patient, and the table with what holds at other visits alone left blank.

    `meets` says which rows meet the condition on each column. A condition either chooses patients,
    or chooses among each one's rows.
    """
    everything, among_rows = np.ones(len(table), bool), choosing_rows(table, patient, meets)

    def meeting(names: list[str]) -> Mask:
        return np.asarray(np.all([everything, *(meets[name] for name in names)], axis=0))

    wanted = meeting([name for name in meets if name not in among_rows])
    chosen = meeting(list(meets))
    absent = wanted & ~np.isin(patient, patient[chosen])
    if not (absent.any() and table.has(outcome[0])):
        return table, ~everything

    # A baseline value may differ between parameters, so a row of the chosen one is preferred.
    alike = meeting([name for name in meets if name in roles.parameters(table)])
    order = np.flatnonzero(absent)[np.argsort(~alike[absent], stable=True)]
    stand_in = np.isin(np.arange(len(table)), order[np.unique(patient[order], True)[1]])
    outcomes = {table.column(name) for name in outcome if table.has(name)}

    def blanked(column: Column) -> Column:
        unknown = column.name in outcomes or column.absent()[chosen].all()
        if unknown or _varies(column, patient, alike):
            return column.blanked(stand_in)
        unlike = stand_in & ~alike
        return column.blanked(unlike) if unlike.any() and _varies(column, patient) else column

    return table.mapped(blanked), stand_in


def choosing_rows(table: Table, patient: np.ndarray, meets: Mapping[str, Mask]) -> list[str]:
    """The columns whose conditions choose among a patient's rows, and not among the patients."""
    planned = roles.planned(table)
    return [
        name
        for name, rows in meets.items()
        if len(np.intersect1d(patient[rows], patient[~rows]))
        and (name in planned or _varies(table[name], patient))
    ]


def _varies(column: Column, patient: np.ndarray, among: Mask | bool = True) -> bool:
    """Whether patients have several values in this column, blanks and a few slips aside."""
    rows = np.flatnonzero(among & ~column.absent())
    first = first_rows(patient, rows)[patient[rows]]
    later, first = rows[rows != first], first[rows != first]
    varying = np.unique(patient[later[differ(column, later, first)]])
    return len(varying) > _SLIPS * len(np.unique(patient[later]))
