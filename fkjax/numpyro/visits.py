"""Rows that are one patient's visits: as the user names them, or as the data give them away."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd

from fkjax.data.flow import ANALYSED, Flow, by_arm
from fkjax.data.record import Data
from fkjax.errors import InputError
from fkjax.model.spec import Model
from fkjax.notes import Kind, Note
from fkjax.tables.table import Table
from fkjax.tables.visits import check_visits

_BEYOND_CHANCE = 40  # further rows that agree with a twin in their arm, where none disagrees
_CONSEQUENCE = (
    "Each row counts as a patient in the knots and the subspace, and there is no p-value. Give "
    "Terms the column that names the patient, as id=."
)


def by_patient(rows: Data, model: Model, table: Table, id: str) -> tuple[Data, np.ndarray]:
    """One row for each patient, in order of first appearance, and each row's patient."""
    patient, labels = pd.factorize(table.labels(id))
    first = np.unique(patient, return_index=True)[1]
    fixed = {rows.coding.treatment: rows.arm} | dict(zip(model.biomarkers, rows.x.T, strict=True))
    for name, values in (fixed | {"the stratum": rows.stratum}).items():
        if (differs := values != values[first][patient]).any():
            raise InputError(
                f"{name} changes between the rows of patient {labels[patient[differs][0]]!r}. The "
                "terms need its value at randomisation. What changes later belongs in your model."
            )
    outcome, event = rows.coding.family.pool_visits(rows.outcome, rows.event, patient)
    x, arm, strata, ids = jax.tree.map(
        lambda a: a[first], (rows.x, rows.arm, rows.strata, rows.ids)
    )
    step = f"Joined {len(patient):,} rows into {len(first):,} patients by {table.column(id)}."
    own = {"x": x, "arm": arm, "strata": strata, "ids": ids, "outcome": outcome, "event": event}
    flow, names = Flow((step,), {ANALYSED: by_arm(arm)}), np.array(labels, object)
    return replace(rows, **own, rows=names, flow=flow, visits=len(patient)), patient


def doubted(data: Data, table: Table | None = None) -> Data:
    """With a note, if its rows seem to be visits: by an identifier, or else by their values."""
    try:
        named = table is not None and any(check_visits(table, data.arm, data.outcome, data.x))
    except InputError:
        named = True
    rows = pd.DataFrame(data.x).assign(arm=data.arm, y=data.outcome, all=0).drop_duplicates()
    twins = rows.groupby([*range(data.x.shape[1]), "all"])["arm"].agg(["size", "nunique"])
    alike = twins["nunique"].max() == 1 and (twins["size"] - 1).sum() >= _BEYOND_CHANCE
    if not (named or alike):
        return data
    cause = "An identifier repeats" if named else "Rows with the same biomarkers have the same arm"
    note = Note(Kind.VISITS, f"{cause}, as for one patient's visits. {_CONSEQUENCE}")
    return replace(data, notes=(*data.notes, note))
