"""The textbook comparisons of two arms' means and odds, within any strata."""

from typing import Any

import numpy as np

from fkjax.model.patients import Patients


def with_limits(
    name: str, estimate: Any, error: Any, level: float, df: float = np.inf
) -> dict[str, float]:
    from scipy.special import stdtrit

    reach = error * stdtrit(min(df, 1e9), (1 + level) / 2)
    return {name: estimate, f"{name}_lower": estimate - reach, f"{name}_upper": estimate + reach}


def mean_difference(patients: Patients, level: float) -> dict[str, float]:
    """Welch's, unless there are strata."""
    if patients.stratum is not None and np.ptp(patients.stratum):
        return with_limits("plain", *_within_strata(patients), level=level)
    arms = [patients.outcome[patients.arm == each] for each in (0, 1)]
    if min(sizes := np.array([*map(len, arms)])) < 2 or not any(map(np.ptp, arms)):
        return with_limits("plain", np.nan, np.nan, level)
    parts = np.array([each.var(ddof=1) for each in arms]) / sizes
    df = parts.sum() ** 2 / np.sum(parts**2 / (sizes - 1))
    return with_limits("plain", arms[1].mean() - arms[0].mean(), parts.sum() ** 0.5, level, df)


def _within_strata(patients: Patients) -> tuple[float, float]:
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


def log_odds_ratio(patients: Patients, level: float) -> dict[str, float]:
    """Mantel and Haenszel's, with the error of Robins, Breslow and Greenland.

    In one stratum these are Woolf's, and there is no estimate if a cell is empty.
    """
    stratum = np.zeros(len(patients.arm), int) if patients.stratum is None else patients.stratum
    arm, event = patients.arm, patients.outcome  # which is a fraction, if it was completed
    kinds = [(1 - arm) * (1 - event), (1 - arm) * event, arm * (1 - event), arm * event]
    cells = np.maximum([np.bincount(stratum, each) for each in kinds], 0) * patients.worth
    sizes = np.maximum(cells.sum(axis=0), 1e-9)
    for_it, against = cells[0] * cells[3] / sizes, cells[1] * cells[2] / sizes
    if not (for_it.any() and against.any()):
        return with_limits("plain", np.nan, np.nan, level)
    agreeing = (cells[0] + cells[3]) / sizes
    parts = agreeing / for_it.sum() + (1 - agreeing) / against.sum()
    variance = parts @ (for_it / for_it.sum() + against / against.sum()) / 2
    return with_limits("plain", np.log(for_it.sum() / against.sum()), np.sqrt(variance), level)
