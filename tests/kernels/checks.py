"""Compare draws. Every limit follows from one false-alarm rate."""

import numpy as np
from scipy import stats

FALSE_ALARM = 1e-6  # for each of the few thousand comparisons that the tests make
LIMIT = stats.norm.isf(FALSE_ALARM / 2)


def features(draws, truth, outcomes=None):
    """Named numbers that describe each draw. The misfit ties the coefficients to the noise."""
    trial, found = truth.trial, {}
    design = truth.design(trial, trial.trt.to_numpy())
    residuals = (trial.y.to_numpy() if outcomes is None else outcomes) - draws.coef @ design.T
    found["log variance"] = np.log(draws.variance)
    found["log misfit"] = np.log(np.sum(residuals**2, axis=-1) / draws.variance)
    found["terms"] = draws.included.sum(axis=-1)
    found["knots"] = draws.knots.sum(axis=(-1, -2))
    for term, name in enumerate(truth.names):
        found[f"{name} included"] = draws.included[..., term]
        found[f"{name} knots"] = draws.knots[..., term, :].sum(axis=-1)
        for knot in range(draws.knots.shape[-1]):
            found[f"{name} knot {knot}"] = draws.knots[..., term, knot]
    for column in range(draws.coef.shape[-1]):
        found[f"coefficient {column}"] = draws.coef[..., column]
    for row, loadings in enumerate(truth.effect_design(trial[:3])):
        found[f"effect {row}"] = draws.coef @ loadings
    return {name: values.astype(float) for name, values in found.items()}


def discrepancies(draws, exact, truth):
    """The features whose mean or spread differs between paired draws, with their z-scores.

    Pairs are independent of each other, but a draw may descend from its exact partner. Scaling by
    the root sum of squares, not the standard deviation, keeps the score valid for rare events.
    """
    scores, found = {}, features(draws, truth)
    for name, right in features(exact, truth).items():
        centre = np.mean([found[name], right])
        spread = np.abs(found[name] - centre) - np.abs(right - centre)
        for label, change in [(name, found[name] - right), (f"spread of {name}", spread)]:
            scores[label] = change.sum() / np.linalg.norm(change) if change.any() else 0.0
    return {label: score for label, score in scores.items() if not abs(score) < LIMIT}


def miscalibrations(draws, true, truth, outcomes, rng):
    """The features whose true value's rank among the draws is not uniform, with their p-values."""
    found, p_values = features(draws, truth, outcomes[:, None]), {}
    for name, value in features(true, truth, outcomes).items():
        below, tied = (f(found[name], value[:, None]).sum(axis=1) for f in (np.less, np.equal))
        ranks, size = below + rng.integers(tied + 1), found[name].shape[1]
        p_values[name] = stats.chisquare(np.bincount(ranks, minlength=size + 1)).pvalue
    return {name: p for name, p in p_values.items() if not p > FALSE_ALARM}
