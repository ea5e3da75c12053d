"""The effect in subgroups: by the plain comparison of the arms, and by the model."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from fkjax.errors import InputError
from fkjax.model.formula import Formula
from fkjax.model.words import EVERYONE, in_words
from fkjax.posterior.record import Fit, describe
from fkjax.settings import require_share

_MOST_LEVELS = 12


def members_of(fit: Fit, formula: Any) -> np.ndarray:
    """One whose biomarker was imputed is in no subgroup that it decides."""
    if not isinstance(formula, str):
        raise InputError(f"a subgroup is a formula, such as 'age >= 65', not {formula!r:.60}.")
    coding = fit.data.coding
    x = coding.as_recorded(fit.data.x)
    names = fit.model.biomarkers[: x.shape[1]]
    return Formula.of(coding.formula(formula, fit.model), names, coding.written).members(x)


def mean_effects(fit: Fit, members: np.ndarray) -> np.ndarray:
    """Draws of each subgroup's, in the last axis."""
    means = fit.curves.effect_rows(fit.data.x) @ (members.T / members.sum(axis=1))
    return np.asarray(fit.effect_coef @ means)


def forest(
    fit: Fit,
    subgroups: Any = None,
    level: float = 0.95,
    horizon: float | None = None,
    biomarkers: Sequence[str] | None = None,
) -> pd.DataFrame:
    """Without `subgroups`, they are the fit's own, or else the parts of the `biomarkers`."""
    if fit.draws.own_likelihood or not fit.data.testable:
        raise InputError(
            "the plain estimates need a standard model of separate patients. For the model's own, "
            "use average_effect(subgroup=)."
        )
    data, level = fit.data, require_share("level", level)
    contrast, named = data.coding.family.contrast, subgroups
    if isinstance(named, str) or not isinstance(named, Iterable | None):
        named = [named]
    groups = {EVERYONE: np.ones(len(data.x), bool)}
    for text in (named := fit.subgroups if named is None else list(named)):
        members = members_of(fit, text)
        formula = data.coding.formula(text.strip(), fit.model)
        groups[in_words(formula, data.coding.written, bare=True)] = members
    if not named:
        groups |= _parts(fit, fit.model.biomarkers if biomarkers is None else biomarkers)
    horizon = contrast.horizon(data.patients, horizon)
    rows = [
        {"patients": int(own.sum())} | contrast.textbook(data.patients.take(own), level, horizon)
        for own in groups.values()
    ]
    table = pd.DataFrame(rows, pd.Index(groups, name="subgroup"))
    modelled = describe(mean_effects(fit, np.array([*groups.values()])), level)
    table[["model", "model_lower", "model_upper"]] = modelled[["mean", "lower", "upper"]].to_numpy()
    return table


def _parts(fit: Fit, biomarkers: Sequence[str]) -> Iterator[tuple[str, np.ndarray]]:
    """Each one's levels, its sides of a cutoff, or its thirds."""
    coding = fit.data.coding
    for name, x in zip(fit.model.biomarkers, coding.as_recorded(fit.data.x).T, strict=False):
        if name not in biomarkers:
            continue
        if labels := coding.labels(name):
            levels, counts = np.unique(x[~np.isnan(x)].astype(int), return_counts=True)
            shown = np.sort(levels[np.argsort(-counts, stable=True)[:_MOST_LEVELS]])
            parts = {f"{name} = {labels[k]}": x == k for k in shown}
            parts[f"{name}: any other"] = ~np.isnan(x) & ~np.isin(x, shown)
        else:
            cuts = (
                [fit.model.cutoffs[name]] if name in fit.model.cutoffs else _thirds(x[~np.isnan(x)])
            )
            texts = [f"{cut:.12g}" for cut in cuts]
            titles = [f"{a} < {name} ≤ {b}" for a, b in pairwise(texts)]
            titles = [f"{name} ≤ {texts[0]}", *titles, f"{name} > {texts[-1]}"]
            parts = {
                t: (np.searchsorted(cuts, x) == k) & ~np.isnan(x) for k, t in enumerate(titles)
            }
        parts[f"{name} missing"] = np.isnan(x)
        yield from ((title, own) for title, own in parts.items() if own.any())


def _thirds(x: np.ndarray) -> list[float]:
    """Rounded up to a hundredth of the spread, or finer. Ties may merge them into one."""
    cuts = np.minimum(np.quantile(x, [1 / 3, 2 / 3], method="inverted_cdf"), x[x < x.max()].max())
    spread = np.ptp(np.quantile(x, [0.1, 0.9])) or np.ptp(x)
    digits = 2 - int(np.floor(np.log10(spread)))
    nearest = np.round(cuts, digits)
    return np.unique(np.round(nearest + (nearest < cuts) * 10.0**-digits, digits)).tolist()
