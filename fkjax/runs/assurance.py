"""The overall chance of success: operating characteristics, weighted over the scenarios."""

import numpy as np
import pandas as pd

from fkjax.study.spec import Study

MEASURES = {"assurance": "power", "false_claims": "false_claims", "expected_n": "expected_n"}


def weights_of(study: Study) -> pd.Series:
    """Of the scenarios that have one. They add up to 1."""
    weights = pd.Series(
        {n: each.weight for n, each in study.scenarios.items() if each.weight}, dtype=float
    )
    return weights / weights.sum()


def assurance(study: Study, summary: pd.DataFrame) -> pd.DataFrame:
    """A row for each method that has been run in all the weighted scenarios."""
    weights, rows = weights_of(study), []
    for method, cells in summary.groupby("method", sort=False) if len(weights) else ():
        if set(weights.index) <= set(cells["scenario"]):
            own, row = cells.set_index("scenario").loc[weights.index], {"method": method}
            for name, measure in MEASURES.items():
                row[name] = weights @ own[measure]
                row[f"{name}_se"] = np.linalg.norm(weights * own[f"{measure}_se"])
            rows.append(row)
    return pd.DataFrame(rows)
