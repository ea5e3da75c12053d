"""Patients who have no row at the chosen visit. They were randomised, and lack their outcome."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from fkjax.tables import roles
from fkjax.tables.column import Column, Mask
from fkjax.tables.joins import first_rows, owners_of
from fkjax.tables.table import Table


class Measured(NamedTuple):
    """The columns of an analysis that matter here."""

    arm: str
    outcome: tuple[str, ...]


def patients_by_name(table: Table, arm: str, conditions: Iterable[str]) -> np.ndarray | None:
    """Whose each row is, if a column named like an identifier repeats, and keeps to one arm.

    Where the conditions plainly choose visits, the numbers may restart in each arm.
    """
    if not table.has(arm):
        return None
    keys = [name for name in roles.sites(table) if not table[name].absent().any()]
    if set(conditions) <= set(roles.scheduled(table)) and not table[arm].absent().any():
        keys.append(arm)
    for name in roles.identifiers(table):
        codes = owners_of(table, (*keys, name)).codes
        patients = codes.max() + 1
        if 1 < patients < len(table) and _varying(table[arm], codes) < patients / 10:
            return codes
    return None


def with_absentees(
    table: Table, patient: np.ndarray, meets: Mapping[str, Mask], outcome: tuple[str, ...]
) -> tuple[Table, Mask]:
    """A row for each such patient, and the table with what holds at other visits alone left blank.

    `meets` says which rows meet the condition on each column. A condition either chooses patients,
    or chooses among each one's rows.
    """
    everything = np.ones(len(table), bool)
    planned = {*roles.scheduled(table), *roles.derivations(table)}

    def chooses_rows(name: str) -> bool:
        split = len(np.intersect1d(patient[meets[name]], patient[~meets[name]])) > 0
        return bool(split and (name in planned or _varying(table[name], patient)))

    def meeting(names: list[str]) -> Mask:
        return np.asarray(np.all([everything, *(meets[name] for name in names)], axis=0))

    wanted = meeting([name for name in meets if not chooses_rows(name)])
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
        if unknown or _varying(column, patient, alike):
            return column.blanked(stand_in)
        unlike = stand_in & ~alike
        return column.blanked(unlike) if unlike.any() and _varying(column, patient) else column

    return table.mapped(blanked), stand_in


def _varying(column: Column, patient: np.ndarray, among: Mask | bool = True) -> int:
    """The number of patients who have two values in this column, blanks aside."""
    rows, values = np.flatnonzero(among & ~column.absent()), column.distinct[0]
    differs = values[rows] != values[first_rows(patient, rows)[patient[rows]]]
    return len(np.unique(patient[rows[differs]]))
