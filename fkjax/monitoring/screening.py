"""Screening candidates against an analysis."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from fkjax.errors import InputError, warn
from fkjax.io.coding import Level
from fkjax.io.files import PathLike
from fkjax.io.patients import read_patients
from fkjax.io.selection import Selection, selection_of
from fkjax.io.table import Table
from fkjax.model.basis import variable_values
from fkjax.monitoring.interim import Interim
from fkjax.monitoring.loading import load
from fkjax.monitoring.look import ACTIONS, STOPS
from fkjax.posterior.deciding import WITHHELD
from fkjax.posterior.posterior import Posterior, fit_of
from fkjax.posterior.record import Fit
from fkjax.trial.subspace import is_member


def screen(
    analysis: Posterior | PathLike,
    candidates: Any,
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    id: str | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    join: Any = None,
    missing_codes: Any = None,
    blank_as: Mapping[str, Level] | None = None,
) -> pd.DataFrame:
    """The candidates' own columns, followed by what the analysis says of each.

    `eligible` follows the interim decision: everyone, those `in_subspace`, or after a stop no one.
    After a plain fit it is `in_subspace`. Both are missing where a missing biomarker leaves them
    open. `outside_range` flags a patient beyond those fitted, where the curves are held constant,
    or with a level that the fit has not seen. Rows are chosen and joined as by `fit`, and the
    analysis's own `missing_codes` and `blank_as` apply too.
    """
    posterior = analysis if isinstance(analysis, Posterior) else load(analysis)
    fit, (action, alpha, margin) = fit_of(posterior), _policy(posterior)
    selection = selection_of(
        id=id, where=where, join=join, missing_codes=missing_codes, blank_as=blank_as
    )
    table = read_candidates(
        fit, candidates, selection, sheet=sheet, encoding=encoding, decimal=decimal
    )
    for step in table.steps:
        warn(step)
    x = fit.patients(table)[0]
    effect = fit.effects(x, 0.95, margin)

    probability, missing = effect["prob_benefit"].to_numpy(), np.isnan(x).any(axis=1)
    members = pd.arrays.BooleanArray(np.asarray(is_member(probability, alpha)), missing)
    error = np.sqrt(alpha * (1 - alpha) / fit.convergence.ess)
    borderline = np.abs(probability - (1 - alpha)) < 2 * error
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
    if ratio := fit.data.coding.family.wording.ratio.replace(" ", "_"):
        found |= {ratio + end: np.exp(found["effect" + end]) for end in ("", "_lower", "_upper")}
    prefix = ""
    while any(table.has(prefix + name) for name in found):
        prefix += "fkjax_"
    if prefix:
        warn(f"{table.name} has a column named like a result, so the results start with {prefix}.")
    results = pd.DataFrame(found, table.index).add_prefix(prefix)
    return pd.concat([table.labelled(), results], axis=1)


def read_candidates(fit: Fit, candidates: Any, selection: Selection, **options: Any) -> Table:
    return read_patients(candidates, selection, _needed(fit), fit.data.coding.codes, **options)


def decimal_mark(fit: Fit, candidates: Table) -> str:
    """The one in which the candidates' biomarkers are written."""
    names = [*_needed(fit), *fit.model.predictive_biomarkers]
    return "," if candidates.has_decimal_commas(list(filter(candidates.has, names))) else "."


def _needed(fit: Fit) -> list[str]:
    renamed = fit.data.coding.columns
    return [renamed.get(name, name) for name in fit.model.predictive_biomarkers]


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
    """In a biomarker that the effect depends on, or in a product of them."""
    layout, fitted, names = fit.curves.layout, fit.data.x, fit.model.biomarkers
    columns = [names.index(name) for name in fit.model.predictive_biomarkers]

    def watched(x: Any) -> np.ndarray:
        with jax.enable_x64(True):
            return np.vstack(
                [x.T[columns], np.asarray(variable_values(layout, x))[layout.predictive]]
            )

    seen, values = watched(fitted), watched(x)
    return np.any(
        (values < seen.min(axis=1)[:, None]) | (values > seen.max(axis=1)[:, None]), axis=0
    )
