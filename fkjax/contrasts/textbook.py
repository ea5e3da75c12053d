"""The textbook comparisons of two arms' means and odds, within any strata."""

from typing import Any

import numpy as np
import scipy

from fkjax.model.patients import Patients


def with_limits(
    name: str, estimate: Any, error: Any, level: float, df: float = np.inf
) -> dict[str, float]:
    reach = error * scipy.special.stdtrit(min(df, 1e9), (1 + level) / 2)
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


def log_rate_ratio(patients: Patients, level: float) -> dict[str, float]:
    """Mantel and Haenszel's, with a sandwich error."""
    (count, exposure), (cell, weights) = patients.observed.outcome, _cells(patients)
    events, times = (_by_cell(cell, weights * each) for each in (count, exposure))
    # An event counts by the other arm's share of the time at risk in its stratum.
    parts = times[:, ::-1] / np.maximum(times.sum(axis=1, keepdims=True), 1e-300)
    rates, totals = events / np.maximum(times, 1e-300), np.sum(parts * events, axis=0)
    with np.errstate(all="ignore"):
        pulls = (parts / totals).ravel()[cell] * (count - rates.ravel()[cell] * exposure)
    return _log_ratio(totals, pulls, cell, weights, level)


def common_log_odds_ratio(patients: Patients, levels: int, level: float) -> dict[str, float]:
    """Liu and Agresti's: Mantel and Haenszel's over all the cuts, with a sandwich error."""
    (cell, weights), above = _cells(patients), patients.outcome.level > np.c_[: levels - 1]
    sizes = _by_cell(cell, weights)
    high = np.array([_by_cell(cell, weights * each) for each in above])
    whole = np.maximum(sizes.sum(axis=1, keepdims=True), 1e-300)
    others_high, others_low = (each[..., ::-1] / whole for each in (high, sizes - high))
    totals = np.sum(high * others_low, axis=(0, 1))
    with np.errstate(all="ignore"):
        slopes = (others_low / totals + others_high / totals[::-1]).reshape(levels - 1, -1)
        shares = (high / np.maximum(sizes, 1e-300)).reshape(levels - 1, -1)
        pulls = np.sum(slopes[:, cell] * (above - shares[:, cell]), axis=0)
    return _log_ratio(totals, pulls, cell, weights, level)


def _cells(patients: Patients) -> tuple[np.ndarray, np.ndarray]:
    """Each patient's stratum and arm as one number, and their weight."""
    stratum = 0 if patients.stratum is None else patients.stratum
    return np.asarray(2 * stratum + patients.arm, int), np.asarray(patients.weights)


def _by_cell(cell: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.bincount(cell, values, (cell.max() | 1) + 1).reshape(-1, 2)


def _log_ratio(totals: Any, pulls: Any, cell: Any, weights: Any, level: float) -> dict[str, float]:
    """Of the treated's total to the controls', with each patient's pull on it."""
    sizes = np.bincount(cell, weights > 0)[cell]
    if not (totals.all() and pulls.any()):
        return with_limits("plain", np.nan, np.nan, level)
    error = np.sqrt(np.sum((weights * pulls) ** 2 * sizes / np.maximum(sizes - 1, 1)))
    return with_limits("plain", np.log(totals[1] / totals[0]), error, level)
