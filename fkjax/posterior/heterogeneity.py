"""A test of whether the effect varies at all. Its null is a constant effect, of any size.

Each patient adds a term to the score for an interaction of the arm with a subgroup. Under the null
those terms have mean zero, and their signs are flipped at random. `docs/fitting.md` has the method.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from fkjax.data.record import Data
from fkjax.model.layout import Layout
from fkjax.posterior.interactions import interaction_scores
from fkjax.trial.efficacy.dictionary import dictionary_of
from fkjax.trial.inputs import Analyst

FLIPS = 9999
_MOST_TERMS = 1000  # beyond which patients are flipped in groups
_SHARPNESS = 3.0  # as in the randomisation test
_TREND, _SIDES, _WINDOWS = 0.5, 0.15, 0.35  # their weights in a continuous variable's statistic
_PAIRS = 0.5  # the weight of all pairs together, where a variable has 1
_PROGNOSTIC = 0.25  # what the prognostic variables share besides, for each variable that there is
_MOST_Z = 100.0  # which no flip reaches, and which keeps the statistic finite


class Heterogeneity(NamedTuple):
    """Each variable's p-value allows for their number, and is at least the overall one."""

    overall: float
    by_variable: dict[str, float]
    pairs: float  # of the subgroups of two variables, or 1 if there are none


class _Contrasts(NamedTuple):
    features: np.ndarray  # those that have a part in them
    rows: np.ndarray  # sums of those features
    weights: np.ndarray


def heterogeneity(
    analyst: Analyst, data: Data, seed: int, flips: int = FLIPS
) -> Heterogeneity | None:
    layout, rng = analyst.layout, np.random.default_rng((seed, 0))
    if not len(layout.predictive):
        return None
    score, terms, prognostic = interaction_scores(analyst, data)
    if len(terms) > _MOST_TERMS:
        terms = np.add.reduceat(
            rng.permutation(terms), np.arange(_MOST_TERMS) * len(terms) // _MOST_TERMS
        )
    signs = rng.integers(2, size=(flips, len(terms)), dtype=np.int8) * np.float32(2) - 1
    sums, found = np.vstack([score, signs @ terms.astype(np.float32)]).T.copy(), {}
    least_spread = 1e-6 * np.linalg.norm(terms)
    emphasis = _emphasis(layout, prognostic)
    for name, (used, rows, weights) in _contrasts(layout).items():
        spread = np.linalg.norm(terms[:, used] @ rows.T, axis=0)
        z = rows / np.where(spread > least_spread, spread, np.inf)[:, None] @ sums[used]
        evidence = weights @ np.exp(_SHARPNESS * np.minimum(np.abs(z), _MOST_Z))
        found[name] = emphasis.get(name, 1) * evidence
    total, most = np.sum([*found.values()], axis=0), np.max([*found.values()], axis=0)
    overall = _share_from(total[0], total)
    adjusted = {name: max(_share_from(each[0], most), overall) for name, each in found.items()}
    by_variable = {name: p for name, p in adjusted.items() if name is not None}
    return Heterogeneity(overall, by_variable, adjusted.get(None, 1.0))


def _emphasis(layout: Layout, prognostic: set[int]) -> dict[str | None, float]:
    """A variable that changes the effect nearly always shows in the pooled arms too."""
    variables = [layout.variables[v] for v in layout.predictive]
    likely = [each.name for each in variables if prognostic.issuperset(each.biomarkers)]
    return {name: 1 + _PROGNOSTIC * len(variables) / len(likely) for name in likely}


def _share_from(observed: float, statistics: np.ndarray) -> float:
    """Those that are as large, but for rounding."""
    return float(np.mean(statistics >= observed * (1 - 1e-4)))


@cache
def _contrasts(layout: Layout) -> dict[str | None, _Contrasts]:
    """For each variable and, under None, for pairs."""
    products, sums, _ = dictionary_of(layout)
    variables = [{v for v, _ in product} for product in products]
    owners = [set().union(*(variables[k] for k in np.flatnonzero(row))) for row in sums]
    # A subgroup has the same |z| as the rest of the patients, so one of the two is enough.
    is_rest = sums[:, products.index(frozenset())] != 0
    found: dict[str | None, _Contrasts] = {}
    for v in [*layout.predictive.tolist(), None]:
        if v is None:
            rows = sums[[len(each) > 1 for each in owners]]
        else:
            rows = sums[np.array([each == {v} for each in owners]) & ~is_rest]
        if not len(rows):
            continue
        weights = np.full(len(rows), (_PAIRS if v is None else 1) / len(rows))
        if v is not None and layout.variables[v].smooth:
            side = np.count_nonzero(rows, axis=1) == 1
            weights = np.append(
                np.where(side, _SIDES / side.sum(), _WINDOWS / (~side).sum()), _TREND
            )
            rows = np.vstack([rows, [each == {v} for each in variables]])
        used = np.flatnonzero(rows.any(axis=0))
        found[v if v is None else layout.variables[v].name] = _Contrasts(
            used, rows[:, used], weights
        )
    return found
