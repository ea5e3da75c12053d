"""Keeping patients who lack a variable that is only adjusted for."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fkjax.data.record import Coding
from fkjax.model.spec import Model

MISSING_LEVEL = "(missing)"


def imputable(model: Model) -> Sequence[str]:
    predictive = model.predictive_biomarkers
    return [name for name in model.biomarkers if name not in predictive]


def impute(x: np.ndarray, model: Model, coding: Coding) -> tuple[np.ndarray, Coding]:
    """A factor gains a level. Any other gets its median over both arms, and an indicator."""
    x, imputed, factors, indicators = x.copy(), {}, dict(coding.factors), []
    for j, name in enumerate(model.biomarkers):
        if not (absent := np.isnan(x[:, j])).any():
            continue
        if name in factors:
            factors[name] = tuple(dict.fromkeys([*factors[name], MISSING_LEVEL]))
            value = factors[name].index(MISSING_LEVEL)
        else:
            value = np.quantile(x[~absent, j], 0.5, method="lower")
            indicators.append(absent)
        x[absent, j], imputed[name] = value, (j, float(value))
    return np.column_stack([x, *indicators]), replace(coding, factors=factors, imputed=imputed)
