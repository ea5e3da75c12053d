"""Noticing visits that would pass for separate patients, or for one another."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fkjax.errors import InputError
from fkjax.notes import Doubt
from fkjax.tables import roles
from fkjax.tables.joins import Owners, owners_of, telling_apart
from fkjax.tables.table import Table

_PLAIN = 0.9  # the share of the repeated identifiers that must keep to one arm
_BEYOND_CHANCE = 12  # further rows that agree in their arm
ARM_SUFFIX = r"(_arm_\d+| \(Arm \d+:.*\))$"


def check_visits(
    table: Table, arm: np.ndarray | None, y: np.ndarray, x: np.ndarray
) -> Iterator[str]:
    """Refuse what are plainly one patient's visits, and caution where they may be.

    Numbers that restart at each site have other arms or biomarkers, and a bootstrap's copies have
    the same outcome.
    """
    arms = np.zeros(len(y)) if arm is None else arm
    frame = pd.DataFrame({"arm": arms, "y": _kinds(y), "x": _kinds(x)})
    for name in roles.identifiers(table):
        own = owners_of(table, (name,))
        if len(own.names) in (1, len(table)):
            continue
        # Where biomarkers single each patient out, it matters not whether the numbers restart.
        rows, keys = frame.assign(id=own.codes).drop_duplicates(), ["id", "arm", "x"]
        twins = rows.duplicated(keys)
        if twins.mean() > 0.3 and rows["x"].nunique() > max(_BEYOND_CHANCE, (~twins).sum() / 4):
            first = rows.loc[twins.idxmax(), keys]
            raise _refusal(table, name, own, frame.assign(id=own.codes)[keys].eq(first).all(axis=1))
        sites = [s for s in roles.sites(table) if s != name and not table[s].absent().any()]
        yield from _check_repeats(
            table, name, owners_of(table, (*sites, name)), frame, arm is not None
        )


def _check_repeats(
    table: Table, name: str, owners: Owners, frame: pd.DataFrame, has_arms: bool
) -> Iterator[str]:
    every = frame.assign(id=owners.codes)
    rows = every.drop_duplicates()
    repeats = rows[rows.duplicated("id", keep=False)]
    kinds = repeats.groupby("id").nunique()
    if (kinds["arm"] > 1).sum() > (1 - _PLAIN) * len(kinds):
        return
    alike = (kinds["arm"] == 1) & (kinds["y"] > 1)
    many = has_arms and len(repeats) - len(kinds) >= _BEYOND_CHANCE
    if alike.any() and (many or (frame["x"].nunique() > 1 and (kinds["x"] == 1).mean() >= _PLAIN)):
        raise _refusal(table, name, owners, owners.codes == alike.idxmax())
    if alike.any() or (len(rows) < len(every) and _differ_elsewhere(table, every)):
        yield Doubt(
            f"{name!r} names {len(owners.names):,} patients, but {len(table):,} rows count as "
            f"patients. If some are visits, give --id {name} and choose a visit with --where."
        )


def mixed_visits(table: Table, name: str) -> Iterator[str]:
    """Joining a patient's rows takes a column's value from whichever visit has one."""
    column = table[name]
    for visit in roles.visits(table)[:1]:
        labels = column.source.frame.get(visit)
        if labels is not None and table[visit].faulty().any():
            # REDCap names each event after its arm too.
            own = labels.iloc[column.rows].astype(str).str.replace(ARM_SUFFIX, "", regex=True)
            if len(counts := own.value_counts()) > 1:
                listing = ", ".join(f"{label!r} for {n:,}" for label, n in counts.head().items())
                yield Doubt(
                    f"{name!r} comes from different visits: {visit!r} is {listing}. Choose one "
                    "with where= / --where."
                )


def spanning_rows(table: Table) -> str:
    """Advice for a table that has no complete row."""
    for name in roles.identifiers(table):
        if 2 < (patients := len(owners_of(table, (name,)).names)) < len(table):
            return (
                f" Its {patients:,} patients each span several rows, by {name!r}. Join them with "
                f"--id {name} (id={name!r})."
            )
    return ""


def repeated_rows(table: Table, analysed: Sequence[str]) -> list[int]:
    """Unless chance could explain them, because no column otherwise tells all patients apart."""
    codes = pd.DataFrame({name: table[name].distinct[0] for name in analysed})
    if not (suspects := codes.duplicated(keep=False).to_numpy()).any():
        return []
    frame, repeated = table.frame, np.zeros(len(table), bool)
    repeated[suspects] = frame[suspects].astype(str).duplicated()
    columns = (values.dropna().astype(str) for _, values in frame[~repeated].items())
    if repeated.any() and any(c.is_unique and len(c) > (~repeated).sum() / 2 for c in columns):
        return np.flatnonzero(repeated).tolist()
    return []


def _kinds(values: np.ndarray) -> np.ndarray:
    if not values.size:
        return np.zeros(len(values))
    return np.unique(values, axis=0, return_inverse=True)[1].ravel()  # NumPy 2.0.0 adds an axis


def _differ_elsewhere(table: Table, rows: pd.DataFrame) -> bool:
    """Whether copies differ in a column that is no mere row number, as visits would."""
    own = table.take((rows == rows.loc[rows.duplicated().idxmax()]).all(axis=1).to_numpy())
    return any(
        len(own.fetch(j).distinct[1]) > 2 and len(table.fetch(j).distinct[1]) <= len(table)
        for j in range(len(table.names))
    )


def _refusal(table: Table, name: str, owners: Owners, example: Any) -> InputError:
    rows = np.flatnonzero(example)
    return InputError(
        f"{table.name} has several rows for a patient, which would each count as one: {name!r} is "
        f"{table[name].take(rows).texts[0]!r} at {table.row_label(rows[0])} and at "
        f"{table.row_label(rows[1])}, with the same arm and other outcomes ({len(table):,} rows, "
        f"{len(owners.names):,} identifiers). {telling_apart(table, rows, len(owners.names))} If "
        "every row is a different patient, say so (rows_are_patients=True / --rows-are-patients)."
    )
