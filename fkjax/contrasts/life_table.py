"""Censored times compared between the arms, with no model of the biomarkers."""

from typing import Any

import numpy as np
import scipy

from fkjax.model.patients import Patients

_AT_RISK = 0.1  # of each arm, up to the default horizon


def kaplan_meier(time: Any, event: Any) -> tuple[np.ndarray, ...]:
    """The times of events and, at each, the number at risk, the events, and the curve after it."""
    times, events = np.unique(time[event], return_counts=True)
    at_risk = len(time) - np.searchsorted(np.sort(time), times)
    return times, at_risk, events, np.cumprod(1 - events / at_risk)


def restricted_mean(time: Any, event: Any, horizon: float) -> tuple[float, float]:
    """The area under the curve up to the horizon, and its variance. NaN if it ends sooner."""
    times, at_risk, events, curve = kaplan_meier(time, event & (time <= horizon))
    if not len(time) or (time.max() < horizon and (not len(curve) or curve[-1] > 0)):
        return np.nan, np.nan
    areas = np.append(1, curve) * np.diff([0, *times, horizon])
    beyond = np.cumsum(areas[::-1])[::-1][1:]
    return areas.sum(), np.sum(beyond**2 * events / (at_risk * np.maximum(at_risk - events, 1)))


def usual_horizon(patients: Patients) -> float:
    """A round time, up to which enough of each arm is followed."""
    time, arm = patients.outcome.time, patients.arm
    longest = min(np.quantile(time[arm == each], 1 - _AT_RISK) for each in (0, 1)) or time.max()
    digits = 1 - int(np.floor(np.log10(longest)))
    return float(round(np.floor(longest * 10.0**digits) / 10.0**digits, digits))


def log_hazard_ratio(patients: Patients) -> tuple[float, float]:
    """Cox's estimate for the arm alone, with Efron's rule and any strata, and its error."""
    arm, (time, event), stratum = patients.arm, patients.outcome, patients.stratum
    stratum, odds = np.zeros(len(arm)) if stratum is None else stratum, []
    for own in (stratum == each for each in np.unique(stratum[event])):
        times = np.sort(time[own & event])
        first, beyond = (np.searchsorted(times, times, side) for side in ("left", "right"))
        gone, sizes = (np.arange(len(times)) - first) / (beyond - first), []
        for side in (own & (arm == 0), own & (arm == 1)):
            ended = np.sort(time[side & event])
            tied = np.searchsorted(ended, times, "right") - np.searchsorted(ended, times)
            sizes.append(side.sum() - np.searchsorted(np.sort(time[side]), times) - gone * tied)
        with np.errstate(divide="ignore"):
            odds.append(np.log(sizes[1]) - np.log(sizes[0]))
    offsets = np.concatenate([[], *odds])

    def score(effect: float) -> float:
        return float(arm[event].sum() - scipy.special.expit(offsets + effect).sum())

    if not score(-15) > 1e-3 > -1e-3 > score(15):  # which says that the estimate is infinite
        return np.nan, np.nan
    shares = scipy.special.expit(offsets + (effect := scipy.optimize.brentq(score, -15, 15)))
    return effect, np.sum(shares * (1 - shares)) ** -0.5
