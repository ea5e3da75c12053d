"""Rows that are one patient's visits: as the user names them, or as the data give them away."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
from scipy.special import chdtrc

from fkjax.data.flow import ANALYSED, Flow, by_arm
from fkjax.data.record import Data
from fkjax.errors import InputError
from fkjax.model.spec import Model
from fkjax.notes import Kind, Note
from fkjax.tables.table import Table
from fkjax.tables.visits import check_visits

_GROUPS, _RARE = 15, 1e-6  # the fewest that say anything, and the p-value of their arms
_CONSEQUENCE = (
    "Each row counts as a patient in the knots and the subspace, and there is no p-value. Unless "
    "your model allows for it, every interval is too narrow. Give Terms the column that names the "
    "patient, as id=, or else rows_are_patients=True."
)


def by_patient(
    rows: Data, model: Model, table: Table, id: Sequence[str]
) -> tuple[Data, np.ndarray]:
    """One row for each patient, in order of first appearance, and each row's patient."""
    patient, labels = pd.factorize(
        np.array([*map(" / ".join, zip(*map(table.labels, id), strict=True))], object)
    )
    first = np.unique(patient, return_index=True)[1]
    fixed = {rows.coding.treatment: rows.arm} | dict(zip(model.biomarkers, rows.x.T, strict=True))
    for name, values in (fixed | {"the stratum": rows.stratum}).items():
        if (differs := values != values[first][patient]).any():
            raise InputError(
                f"{name} changes between the rows of patient {labels[patient[differs][0]]!r}. The "
                "terms need its value at randomisation. What changes later belongs in your model. "
                "If the identifiers restart at each site, give both columns as id=."
            )
    outcome = rows.coding.reader.pool_visits(rows.outcome, patient)
    x, arm, strata, ids = jax.tree.map(
        lambda a: a[first], (rows.x, rows.arm, rows.strata, rows.ids)
    )
    step = f"Joined {len(patient):,} rows into {len(first):,} patients by {' and '.join(id)}."
    own = {"x": x, "arm": arm, "strata": strata, "ids": ids, "outcome": outcome}
    flow, names = Flow((step,), {ANALYSED: by_arm(arm)}), np.array(labels, object)
    return replace(rows, **own, rows=names, flow=flow, visits=len(patient)), patient


def doubted(data: Data, table: Table | None = None) -> Data:
    """With a note, if its rows seem to be visits: by an identifier, or else by their values."""
    try:
        named = table is not None and any(check_visits(table, data.arm, data.y, data.x))
    except InputError:
        named = True
    x = np.unique(data.x, axis=0, return_inverse=True)[1].ravel()
    others = [table.fetch(k).distinct[0] for k in range(len(table.names))] if table else []
    alike = any(_go_together(data, x, key) for key in (x, *others))
    if not (named or alike):
        return data
    cause = "An identifier repeats" if named else "Rows that look alike have the same arm"
    note = Note(Kind.VISITS, f"{cause}, as for one patient's visits. {_CONSEQUENCE}")
    return replace(data, notes=(*data.notes, note))


def _go_together(data: Data, x: np.ndarray, key: np.ndarray) -> bool:
    """Whether rows with one `key` share their biomarkers `x`, and their arm more than by chance.

    Copies of a row, as in a bootstrap, count once.
    """
    rows = pd.DataFrame({"key": key, "x": x, "arm": data.arm, "y": data.y})
    rows = rows.drop_duplicates() if len(np.unique(data.y)) > 2 else rows
    groups = rows.groupby("key").agg(n=("arm", "size"), arm=("arm", "mean"), kinds=("x", "nunique"))
    if len(groups := groups[groups["n"] > 1]) < _GROUPS or (groups["kinds"] > 1).mean() > 0.1:
        return False
    share = data.arm.mean()
    spread = groups["n"] @ (groups["arm"] - share) ** 2 / (share * (1 - share))
    return bool(chdtrc(len(groups), spread) < _RARE)
