"""Screening candidates against an analysis."""

from typing import Any

import numpy as np
import pandas as pd

from fkjax.analyses.interim import Interim, look_of
from fkjax.analyses.loader import load
from fkjax.analyses.posterior import Posterior, fit_of
from fkjax.data.record import Coding
from fkjax.errors import InputError, warn
from fkjax.io.files import PathLike
from fkjax.model.basis import variable_values
from fkjax.monitoring.decision import WITHHELD
from fkjax.monitoring.eligibility import (
    Eligibility,
    eligibility_of,
    is_eligibility_file,
    read_eligibility,
)
from fkjax.monitoring.look import ACTIONS, STOPS
from fkjax.posterior.record import Fit
from fkjax.runtime.compiler import on_host
from fkjax.settings import adding
from fkjax.tables.options import Selection, keywords
from fkjax.tables.patients import read_patients
from fkjax.tables.table import Table
from fkjax.trial.subspace import is_member

Screener = Posterior | Eligibility


@adding(keywords(Selection, "rows_are_patients"))
def screen(analysis: Posterior | PathLike, candidates: Any, **options: Any) -> pd.DataFrame:
    """The candidates' own columns, followed by what the analysis says of each.

    `eligible` follows the interim decision: everyone, those `in_subspace`, or after a stop no one.
    After a plain fit it is `in_subspace`, which under a menu of subgroups is the one that is
    claimed or enrolled. Both are missing where a missing biomarker leaves them
    open. `outside_range` flags a patient beyond those fitted, where the curves are held constant,
    or with a level that the fit has not seen. Rows are chosen and joined as by `fit`, and the
    analysis's own `missing_codes` and `blank_as` apply too.

    Given a look's `eligibility.json`, it adds `eligible` alone.
    """
    screener = screener_of(analysis)
    return screened(screener, read_candidates(screener, candidates, Selection.given(**options)))


def screener_of(analysis: Posterior | PathLike) -> Screener:
    if isinstance(analysis, Posterior):
        return analysis
    return read_eligibility(analysis) if is_eligibility_file(analysis) else load(analysis)


def screened(screener: Screener, table: Table) -> pd.DataFrame:
    warn(*table.steps)
    if isinstance(screener, Posterior):
        found = _findings(screener, table)
    else:
        found = {"eligible": screener.of(table)}
    prefix = ""
    while any(table.has(prefix + name) for name in found):
        prefix += "fkjax_"
    if prefix:
        warn(f"{table.name} has a column named like a result, so the results start with {prefix}.")
    results = pd.DataFrame(found, table.index).add_prefix(prefix)
    return pd.concat([table.labelled(), results], axis=1)


def _findings(posterior: Posterior, table: Table) -> dict[str, Any]:
    fit, (action, alpha, margin) = fit_of(posterior), _policy(posterior)
    x = fit.patients(table)[0]
    effect = fit.effects(x, 0.95, margin)

    probability, missing = effect["prob_benefit"].to_numpy(), np.isnan(x).any(axis=1)
    members = pd.arrays.BooleanArray(np.asarray(is_member(probability, alpha)), missing)
    error = np.sqrt(alpha * (1 - alpha) / fit.convergence.ess)
    borderline = np.abs(probability - (1 - alpha)) < 2 * error
    if claim := fit.claim:  # whose formula has no Monte Carlo error
        holds = claim.holds(fit.model, fit.data.coding, x) * (claim.enrols or bool(claim.certified))
        members = pd.arrays.BooleanArray(holds == 1, np.isnan(holds))
        borderline &= False
    found: dict[str, Any] = {
        "eligible": members.copy() if action == "enrich" else np.full(len(x), action == "continue"),
        "in_subspace": members,
        "prob_benefit": probability,
        "effect": effect["mean"].to_numpy(),
        "effect_lower": effect["lower"].to_numpy(),
        "effect_upper": effect["upper"].to_numpy(),
        "borderline": pd.arrays.BooleanArray(borderline, missing.copy()),
        "outside_range": _outside_range(fit, x) | _unseen(fit, table, x),
    }
    if ratio := fit.data.coding.wording.ratio.replace(" ", "_"):
        found |= {ratio + end: np.exp(found["effect" + end]) for end in ("", "_lower", "_upper")}
    if isinstance(posterior, Interim) and look_of(posterior).extra and action == "enrich":
        found["eligible"] = eligibility_of(look_of(posterior)).of(table)  # as before this look
    return found


def read_candidates(screener: Screener, candidates: Any, selection: Selection) -> Table:
    coding, names = _needs(screener)
    return read_patients(
        candidates, selection, [coding.columns.get(n, n) for n in names], coding.codes
    )


def decimal_mark(screener: Screener, candidates: Table) -> str:
    """The one in which the candidates' biomarkers are written."""
    coding, names = _needs(screener)
    known = filter(candidates.has, [*(coding.columns.get(n, n) for n in names), *names])
    return "," if candidates.has_decimal_commas(list(known)) else "."


def _needs(screener: Screener) -> tuple[Coding, tuple[str, ...]]:
    if isinstance(screener, Posterior):
        return fit_of(screener).data.coding, screener.model.predictive_biomarkers
    return screener.coding, screener.biomarkers


def _policy(posterior: Posterior) -> tuple[str, float, float]:
    subspace = posterior.subspace()
    alpha, margin = subspace.alpha, subspace.margin
    if not isinstance(posterior, Interim):
        if problem := fit_of(posterior).convergence.problem:
            warn(problem)
        return "enrich", alpha, margin
    action = posterior.decision.action
    if action == WITHHELD:
        raise InputError("this look's decision was withheld. Run it again with more draws.")
    if action in STOPS:
        warn(f"This look said: {ACTIONS[action].lower()}. So no one is eligible to enrol.")
    if action == "efficacy":
        alpha = posterior.design.recommendation_alpha or alpha
    return action, alpha, margin


def _unseen(fit: Fit, table: Table, x: np.ndarray) -> np.ndarray:
    coding, unseen = fit.data.coding, np.zeros(len(x), bool)
    for name in set(fit.model.factors) & set(fit.model.predictive_biomarkers):
        column, j = coding.columns.get(name, name), fit.model.biomarkers.index(name)
        given = ~table[column if table.has(column) else name].absent()
        unseen |= given & ~np.isin(x[:, j], fit.data.x[:, j])
    return unseen


def _outside_range(fit: Fit, x: np.ndarray) -> np.ndarray:
    """Who lies beyond the fitted patients, in a predictive biomarker or a product of them."""
    layout, fitted, names = fit.curves.layout, fit.data.x, fit.model.biomarkers
    columns = [names.index(name) for name in fit.model.predictive_biomarkers]

    def watched(x: Any) -> np.ndarray:
        return np.vstack([x.T[columns], on_host(variable_values)(layout, x)[layout.predictive]])

    seen, values = watched(fitted), watched(x)
    return np.any(
        (values < seen.min(axis=1)[:, None]) | (values > seen.max(axis=1)[:, None]), axis=0
    )
