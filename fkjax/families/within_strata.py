"""The arms compared within strata, with no model of the biomarkers: an estimate and its error."""

from typing import Any

import numpy as np

from fkjax.model.target import Patients


def mean_difference(patients: Patients) -> tuple[float, float]:
    """By least squares. The error allows the arms their own variances, as Welch's does."""
    strata = np.unique(patients.stratum, return_inverse=True)[1]
    sizes = np.bincount(strata)

    def centred(values: Any) -> np.ndarray:
        return np.asarray(values - (np.bincount(strata, values) / sizes)[strata])

    arm, outcome = centred(patients.arm), centred(patients.outcome)
    if not (spread := arm @ arm) or len(arm) < len(sizes) + 2:
        return np.nan, np.nan
    estimate = arm @ outcome / spread
    free = np.maximum(1 - 1 / sizes[strata] - arm**2 / spread, 1e-12)
    return estimate, np.sqrt(np.sum((arm * (outcome - estimate * arm)) ** 2 / free)) / spread


def log_odds_ratio(patients: Patients) -> tuple[float, float]:
    """Mantel and Haenszel's, with the error of Robins, Breslow and Greenland."""
    cells = np.zeros((4, patients.stratum.max() + 1))
    np.add.at(cells, ((2 * patients.arm + patients.outcome).astype(int), patients.stratum), 1)
    sizes = np.maximum(cells.sum(axis=0), 1)
    for_it, against = cells[0] * cells[3] / sizes, cells[1] * cells[2] / sizes
    if not (for_it.any() and against.any()):
        return np.nan, np.nan
    agreeing = (cells[0] + cells[3]) / sizes
    parts = agreeing / for_it.sum() + (1 - agreeing) / against.sum()
    variance = parts @ (for_it / for_it.sum() + against / against.sum()) / 2
    return np.log(for_it.sum() / against.sum()), np.sqrt(variance)
