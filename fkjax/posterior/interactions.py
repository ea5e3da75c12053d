"""Scores for the arm's interactions with subgroups, at a fit of a constant effect."""

from typing import Any

import numpy as np

from fkjax.contrasts.prognosis import trends
from fkjax.data.record import Data
from fkjax.likelihoods.gram import baseline_design
from fkjax.model.basis import place_knots
from fkjax.model.layout import Layout
from fkjax.model.patients import Patients, pad_rows, padded
from fkjax.runtime.compiler import on_host
from fkjax.trial.efficacy.dictionary import features
from fkjax.trial.inputs import Analyst

_PER_COLUMN = 10  # the patients, or events, that pay for a column of the baseline


def interaction_scores(analyst: Analyst, data: Data) -> tuple[np.ndarray, np.ndarray, set[int]]:
    """Each feature's score, each patient's part in it, and the clearly prognostic biomarkers.

    What the constant effect, the baseline and the strata could take up is projected out.
    """
    from scipy import sparse

    keys = data.stratum, *reversed(data.outcome_columns.values()), *data.x.T, data.arm
    order, count, likelihood = np.lexsort(keys), len(data.x), analyst.family.likelihood
    patients, arm, strata = padded(data.patients, order), data.arm[order], data.stratum[order]
    lines, curves, inside = (each[:, :count] for each in _columns(analyst.layout, patients))
    own = sparse.csr_array((np.ones(count), (strata, np.arange(count))))

    def fit(baseline: np.ndarray) -> list[np.ndarray]:
        """A constant effect's residuals and weights. The design is padded to compile seldom."""
        design = pad_rows(np.vstack([baseline, arm]).T, len(patients.x)).T
        design = pad_rows(design, max(32, 1 << len(baseline).bit_length()))
        return [each[:count] for each in on_host(likelihood.residuals)(design, patients)]

    def within(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Less their mean in each stratum."""
        means = (rows * weights) @ own.T / np.maximum(own @ weights, 1e-12)
        return np.asarray(rows - means[..., strata])

    intercept, candidates = curves[:1], np.vstack([lines, curves[1:]])
    # A line must earn its place by Akaike's rule, and the many other columns by Schwarz's.
    prices = np.where(np.arange(len(candidates)) < len(lines), 2, np.log(count))
    rows = within(np.vstack([candidates, fit(intercept)[0], arm]), np.ones(count))
    most = int(likelihood.effective_size(data.outcome)) // _PER_COLUMN
    baseline = np.vstack([intercept, candidates[_chosen(rows, prices, most)]])
    residuals, weights = fit(baseline)
    totals = np.maximum(own @ weights, 1e-12)

    baseline, treated = within(baseline, weights), within(arm, weights)
    residuals = residuals - weights * (own @ residuals / totals)[strata]
    design = np.vstack([baseline, treated])
    solved = _solved(design, weights)
    interactions = within(inside * _centred(treated, baseline, weights), weights)
    residuals = residuals - weights * (design.T @ (solved @ residuals))
    interactions -= (interactions * weights) @ design.T @ solved
    leverage = np.minimum(weights * (np.sum(design * solved, axis=0) + 1 / totals[strata]), 0.9)
    variances = residuals**2
    if not likelihood.quadratic:  # a subgroup with few events has residuals that are too small
        variances = (variances / (1 - leverage) + weights) / 2
    terms = interactions * np.sqrt(variances / (1 - leverage))

    clear = _chosen(rows * _precision(arm, weights, variances) ** 0.5, np.log(count), most)
    owners = _owners(analyst.layout)
    return interactions @ residuals, terms.T, {k for c in clear for k in owners[c]}


def _precision(arm: np.ndarray, weights: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """That of each patient's arm. A slope pooled by it is independent of the arms' difference."""
    arm = arm.astype(int)
    return (np.bincount(arm, weights) / np.maximum(np.bincount(arm, variances), 1e-20))[arm]


def _owners(layout: Layout) -> list[tuple[int, ...]]:
    """The biomarkers of each line, and then of each column of the model's own baseline."""
    lines: list[tuple[int, ...]] = [(k,) for k in layout.measured.tolist()]
    slots = zip(layout.variables, np.diff(layout.starts), strict=False)
    return lines + [each.biomarkers for each, count in slots for _ in range(count)]


def _chosen(rows: np.ndarray, prices: Any, most: int) -> list[int]:
    """Forward selection by least squares, given the arm, while a chi-square exceeds its price.

    The `rows` are the candidates, then what they are to fit, and then the arm.
    """
    rows, last = rows[:-1].copy(), rows[-1]
    floor = 1e-9 * np.sum(rows**2, axis=1) + 1e-20  # below which a row is spanned already
    chosen: list[int] = []
    while len(chosen) < min(most, len(rows) - 1):
        rows -= np.outer(rows @ last / max(last @ last, 1e-20), last)
        squares = np.sum(rows**2, axis=1)
        squares[squares <= floor] = np.inf
        worth = len(last) * (rows[:-1] @ rows[-1]) ** 2 / squares[:-1] / squares[-1] / prices
        if worth.max() <= 1:
            break
        chosen.append(int(worth.argmax()))
        last = rows[chosen[-1]].copy()
    return chosen


def _centred(arm: np.ndarray, baseline: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """So that what the fit misses of the baseline cannot pass for an interaction."""
    return np.asarray(arm - (arm * weights) @ baseline.T @ _solved(baseline, weights))


def _solved(design: np.ndarray, weights: np.ndarray) -> np.ndarray:
    ridge = 1e-4 * weights.mean() * np.eye(len(design))  # as some slots are empty
    return np.linalg.solve((design * weights) @ design.T + ridge, design)


@on_host
def _columns(layout: Layout, patients: Patients) -> tuple[Any, ...]:
    """The biomarkers' lines, the model's own baseline, and the features."""
    curves = baseline_design(layout, place_knots(layout, patients.x, patients.used), patients)
    return trends(layout, patients), curves, features(layout, patients.x, patients.used)
