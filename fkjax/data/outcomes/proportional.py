"""Whether the arms' hazards are proportional, given all else that bears on them.

The arms' plain hazard ratio drifts with time even under a true Cox model, since the frailest
patients leave first. So the trend is tested beside a flexible Cox fit of the biomarkers.
"""

from collections.abc import Iterator

import numpy as np

from fkjax.model.patients import Patients
from fkjax.model.spec import Model

_KNOTS = np.array([0.2, 0.4, 0.6, 0.8])  # quantiles
_RIDGE, _STEPS = 0.3, 25


def trend(patients: Patients, model: Model) -> float:
    """The score test's z for a log hazard ratio of the arms that changes with the rank of time."""
    time, event = patients.outcome
    strata = np.zeros(len(time), int) if patients.stratum is None else patients.stratum
    ranks = np.unique(time, return_inverse=True)[1]
    key = strata * (len(time) + 1) - ranks  # by stratum, with the longest times first
    order = np.argsort(key)
    key, strata, ranks, event = key[order], strata[order], ranks[order], event[order]
    design = np.column_stack(list(_columns(patients, model)))[order]
    design = (design - design.mean(axis=0)) / np.maximum(design.std(axis=0), 1e-12)
    opens, closes = (np.searchsorted(strata, strata, side) for side in ("left", "right"))
    ties, ends = (np.searchsorted(key, key, side) for side in ("left", "right"))

    def between(values: np.ndarray, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        totals = np.cumsum(np.concatenate([0 * values[:1], values]), axis=0)
        return np.asarray(totals[stop] - totals[start])

    def moments(coef: np.ndarray, *weights: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The score and the information, by Breslow's rule, with each event weighted so."""
        hazards = np.exp(np.clip(design @ coef, -12, 12))
        at_risk = between(hazards, opens, ends)
        means = between(design * hazards[:, None], opens, ends) / at_risk[:, None]
        for weight in weights:
            expected = hazards * between(weight / at_risk, ties, closes)
            yield (
                weight @ (design - means),
                (design.T * expected) @ design - (means.T * weight) @ means,
            )

    coef, ridge = np.zeros(design.shape[1]), _RIDGE * np.eye(design.shape[1])
    for _ in range(_STEPS):
        ((score, information),) = moments(coef, event * 1.0)
        step = np.linalg.solve(information + ridge, score - ridge @ coef)
        coef += step / max(1, np.std(design @ step))
        if np.abs(step).max() < 1e-4:
            break
    ended = np.sort(ranks[event])
    late = sum(np.searchsorted(ended, ranks, side) for side in ("left", "right")) / len(ended) - 1
    found = moments(coef, *(event * late**power for power in range(3)))
    (rest, information), (score, shared), (_, own) = found
    adjustment = np.linalg.solve(information + ridge, shared[0])
    variance = own[0, 0] - adjustment @ shared[0]
    return float((score[0] - adjustment @ rest) / np.sqrt(max(variance, 0) + 1))


def _columns(patients: Patients, model: Model) -> Iterator[np.ndarray]:
    """The arm comes first."""
    yield (arm := np.asarray(patients.arm, float))
    names = dict(enumerate(model.biomarkers))  # any others mark imputed values
    for place, values in enumerate(np.asarray(patients.x).T):
        name, distinct = names.get(place, ""), np.unique(values)
        if name in model.factors or len(distinct) <= 2:
            own = [values == level for level in distinct[1:]]
        else:
            own = [values, *(np.maximum(values, knot) for knot in np.quantile(values, _KNOTS))]
            own += [values > model.cutoffs[name]] if name in model.cutoffs else []
        yield from own
        if name in model.predictive_biomarkers:
            yield from ((each - each.mean()) * (arm - arm.mean()) for each in own)
