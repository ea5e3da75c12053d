"""Tables that describe a real trial's patients, with no model."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from fkjax.data.record import Data
from fkjax.model.spec import Model
from fkjax.wording.naming import titled

_MOST_LEVELS = 12


def baseline_by_arm(model: Model, data: Data) -> pd.DataFrame:
    groups = {name: data.x[rows] for name, rows in _arms(data).items()}
    return baseline(model, data, groups | {"All": data.x})


def baseline(model: Model, data: Data, groups: dict[str, np.ndarray]) -> pd.DataFrame:
    """`groups` has the biomarkers of each column's patients."""
    columns = {title: dict(_described(model, data, x)) for title, x in groups.items()}
    return pd.DataFrame(columns).rename_axis("At baseline").reset_index()


def outcomes_by_arm(data: Data) -> pd.DataFrame:
    def described(rows: np.ndarray) -> dict[str, str]:
        found = {"Patients": f"{rows.sum():,}"}
        if data.seen is not None:
            found["Missing, and not in the rows below"] = _count(data.missing[rows])
        outcome = data.patients.observed.take(rows & ~data.missing).outcome
        return found | data.coding.wording.outcome_rows(outcome)

    unit = data.coding.naming.unit
    table = pd.DataFrame({name: described(rows) for name, rows in _arms(data).items()})
    return table.rename_axis(f"Outcome: {titled(data.coding.measured, unit)}").reset_index()


def _arms(data: Data) -> dict[str, Any]:
    arms = data.coding.arms
    return {f"Treated ({arms.one})": data.arm == 1, f"Control ({arms.zero})": data.arm == 0}


def _described(model: Model, data: Data, x: np.ndarray) -> Iterator[tuple[str, str]]:
    yield "Patients", f"{len(x):,}"
    own, everyone = (data.coding.as_recorded(each).T for each in (x, data.enrolled))
    for name, values, whole in zip(model.biomarkers, own, everyone, strict=False):
        known = values[~np.isnan(values)]
        labels, name = data.coding.labels(name), data.coding.naming.title(name)
        if labels:
            commonest = np.argsort(-np.bincount(whole[~np.isnan(whole)].astype(int)), stable=True)
            for level in np.sort(commonest[:_MOST_LEVELS]):
                yield f"{name}: {labels[level]}", _count(known == level)
            if len(commonest) > _MOST_LEVELS:
                yield f"{name}: any other", _count(np.isin(known, commonest[_MOST_LEVELS:]))
        else:
            quartiles = np.quantile(known, [0.5, 0.25, 0.75]) if len(known) else [np.nan] * 3
            yield f"{name}: median (quartiles)", "{:.4g} ({:.4g} to {:.4g})".format(*quartiles)
        if np.isnan(whole).any():
            yield f"{name}: missing", _count(np.isnan(values))


def _count(rows: np.ndarray) -> str:
    return f"{rows.sum():,} ({rows.sum() / max(len(rows), 1):.0%})"
