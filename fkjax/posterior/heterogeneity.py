"""A test of whether the effect varies at all. Its null is a constant effect, of any size.

Each patient adds a term to the score for an interaction of the arm with a subgroup. Under the null
those terms have mean zero, and their signs are flipped at random. `docs/fitting.md` has the method.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from fkjax.compiler import on_host
from fkjax.data.record import Data
from fkjax.families.gram import baseline_design
from fkjax.model.basis import place_knots
from fkjax.model.layout import Layout
from fkjax.model.padding import padded
from fkjax.model.target import Patients
from fkjax.trial.efficacy.dictionary import dictionary_of, features
from fkjax.trial.inputs import Analyst

FLIPS = 9999
_MOST_TERMS = 1000  # beyond which patients are flipped in groups
_SHARPNESS, _TREND = 3.0, 0.3  # as in the randomisation test; the weight of a steady rise or fall


class Heterogeneity(NamedTuple):
    """Each variable's p-value allows for their number, and the overall one is the least."""

    overall: float
    by_variable: dict[str, float]


def heterogeneity(
    analyst: Analyst, data: Data, seed: int, flips: int = FLIPS
) -> Heterogeneity | None:
    from scipy.special import logsumexp

    layout, rng = analyst.layout, np.random.default_rng((seed, 0))
    if not len(layout.predictive):
        return None
    score, terms = _scores(analyst, data)
    if len(terms) > _MOST_TERMS:
        terms = np.add.reduceat(
            rng.permutation(terms), np.arange(_MOST_TERMS) * len(terms) // _MOST_TERMS
        )
    signs = rng.integers(2, size=(flips, len(terms)), dtype=np.int8) * np.float32(2) - 1
    sums, p_values = np.vstack([score, signs @ terms.astype(np.float32)]), {}
    for name, (rows, log_weights) in _contrasts(layout).items():
        spread = np.linalg.norm(terms @ rows.T, axis=0)
        z = sums @ rows.T / np.where(spread > 1e-6 * np.linalg.norm(terms), spread, np.inf)
        found = np.round(logsumexp(_SHARPNESS * np.abs(z) + log_weights, axis=1), 4)
        p_values[name] = 1 - np.searchsorted(np.sort(found), found) / len(found)
    least = np.min([*p_values.values()], axis=0)
    adjusted = {name: float(np.mean(least <= p[0])) for name, p in p_values.items()}
    return Heterogeneity(
        min(adjusted.values()), {k: p for k, p in adjusted.items() if k is not None}
    )


def _scores(analyst: Analyst, data: Data) -> tuple[np.ndarray, np.ndarray]:
    """The score for each feature's interaction with the arm, and each patient's term in it.

    What the constant effect, the baseline and the strata could take up is projected out.
    """
    from scipy import sparse

    order, count = np.lexsort([data.stratum, data.outcome, *data.x.T, data.arm]), len(data.x)
    *columns, residuals, weights = (
        x[..., :count] for x in _null_fit(analyst, padded(data.patients, order))
    )
    (baseline, inside), arm, strata = columns, data.arm[order], data.stratum[order]
    own = sparse.csr_array((np.ones(count), (strata, np.arange(count))))
    totals = np.maximum(own @ weights, 1e-12)

    def within(rows: np.ndarray) -> np.ndarray:
        """Less their mean in each stratum."""
        return np.asarray(rows - ((rows * weights) @ own.T / totals)[..., strata])

    baseline, arm = within(baseline), within(arm)
    residuals = residuals - weights * (own @ residuals / totals)[strata]
    design = np.vstack([baseline, arm])
    solved, interactions = (
        _solved(design, weights),
        within(inside * _centred(arm, baseline, weights)),
    )
    residuals = residuals - weights * (design.T @ (solved @ residuals))
    interactions -= (interactions * weights) @ design.T @ solved
    leverage = np.minimum(weights * (np.sum(design * solved, axis=0) + 1 / totals[strata]), 0.9)
    variances = residuals**2 / (1 - leverage)
    if not analyst.family.quadratic:  # a subgroup with few events has residuals that are too small
        variances = (variances + weights) / 2
    return interactions @ residuals, (interactions * np.sqrt(variances)).T


def _centred(arm: np.ndarray, baseline: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """So that what the splines miss of the baseline cannot pass for an interaction."""
    return np.asarray(arm - (arm * weights) @ baseline.T @ _solved(baseline, weights))


def _solved(design: np.ndarray, weights: np.ndarray) -> np.ndarray:
    ridge = 1e-4 * weights.mean() * np.eye(len(design))  # as some slots are empty
    return np.linalg.solve((design * weights) @ design.T + ridge, design)


@on_host
def _null_fit(analyst: Analyst, patients: Patients) -> tuple[Any, ...]:
    """The baseline's design, the features, and a constant effect's residuals and weights."""
    family, layout = analyst[:2]
    baseline = baseline_design(layout, place_knots(layout, patients.x, patients.used), patients)
    fitted = family.residuals(jnp.vstack([baseline, patients.arm]), patients)
    return baseline, features(layout, patients.x, patients.used), *fitted


def _contrasts(layout: Layout) -> dict[Any, tuple[np.ndarray, np.ndarray]]:
    """Sums of features, with their log weights: for each variable and, under None, for pairs."""
    products, sums, log_weights = dictionary_of(layout)
    variables = [{v for v, _ in product} for product in products]
    owners = [set().union(*(variables[k] for k in np.flatnonzero(row))) for row in sums]
    found: dict[Any, tuple[np.ndarray, np.ndarray]] = {}
    for v in [*layout.predictive.tolist(), None]:
        own = np.array([len(each) > 1 if v is None else each == {v} for each in owners])
        if not own.any():
            continue
        rows, weights = sums[own], np.exp(log_weights[own]) / np.exp(log_weights[own]).sum()
        if v is not None and layout.variables[v].smooth:
            trend = [each == {v} for each in variables]
            rows, weights = np.vstack([rows, trend]), np.append((1 - _TREND) * weights, _TREND)
        found[v if v is None else layout.variables[v].name] = rows, np.log(weights)
    return found
