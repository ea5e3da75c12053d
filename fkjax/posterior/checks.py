"""Data that a fit cannot use, or that would mislead without a word of warning."""

from collections.abc import Callable, Iterator

import numpy as np

from fkjax.errors import InputError
from fkjax.model.spec import Model, layout_of
from fkjax.notes import Kind, Note, notes_of
from fkjax.posterior.data import Data

_SMALL_ARM = 10
_COLLINEAR = 0.995
_HUGE = 1e30


def check_data(data: Data, model: Model, locate: Callable[[int], str]) -> list[Note]:
    """Raise if the data cannot be fitted, else list the cautions. `locate` names a row."""
    _refuse(data, model)
    values = [*_biomarkers(data, model), *_outliers(data, model, locate), *_size(data, model)]
    outcome = data.coding.family.check(data.coding.outcome, data.patients, model)
    return [*notes_of(Kind.VALUES, _arms(data)), *outcome, *notes_of(Kind.VALUES, values)]


def require_reachable_level(data: Data, model: Model) -> None:
    """What the intercept's prior cannot reach, the treatment's terms take up as an effect."""
    family = data.coding.family
    if family.prior_too_tight(model, abs(level := family.level(data.outcome))):
        raise InputError(
            f"{data.coding.outcome!r} averages {level:.3g} on the model's scale, which a "
            f"coef_variance of {model.coef_variance:g} puts out of the prior's reach, so a "
            "decision could rest on a false effect. Give the outcome as the study simulated it, "
            "such as a change from baseline, or leave coef_variance out."
        )


def _refuse(data: Data, model: Model) -> None:
    coding = data.coding
    for code, label in enumerate([coding.arms.zero, coding.arms.one]):
        if (size := np.sum(data.arm == code)) < 2:
            raise InputError(
                f"the arm {label!r} of {coding.treatment!r} has {size} complete "
                f"row{'s' * int(size != 1)}. A comparison needs at least 2 in each arm."
            )
    for name, values in _columns(data, model):
        if values.min() == values.max():
            remedy = "Check the column." if name == coding.outcome else "Leave it out of the model."
            raise InputError(f"{name!r} is constant among the patients analysed. {remedy}")
        if not 1 / _HUGE < np.abs(values).max() < _HUGE:
            raise InputError(
                f"{name!r} reaches {np.abs(values).max():.3g}, too extreme to compute with. "
                "Change its unit, or blank the codes that stand for missing values."
            )
    for name, cutoff in model.cutoffs.items():
        values = data.x[:, model.biomarkers.index(name)]
        if not values.min() <= cutoff < values.max():
            raise InputError(
                f"the cutoff {cutoff:g} does not split {name!r}, which runs from "
                f"{values.min():g} to {values.max():g}."
            )


def _arms(data: Data) -> Iterator[str]:
    for code, label in enumerate([data.coding.arms.zero, data.coding.arms.one]):
        if (size := np.sum(data.arm == code)) < _SMALL_ARM:
            yield f"The arm {label!r} has only {size} patients, so the effects rest on the prior."


def _biomarkers(data: Data, model: Model) -> Iterator[str]:
    names, x = model.biomarkers, data.x
    for name in set(model.splines) & set(names):
        if len(np.unique(x[:, names.index(name)])) == 2:
            yield f"The spline variable {name!r} has only two values. Give it as binary instead."
    labels = [*names, data.coding.treatment]
    correlation = np.atleast_2d(np.corrcoef(np.column_stack([x, data.arm]), rowvar=False))
    for i, j in zip(*np.nonzero(np.triu(np.abs(correlation) > _COLLINEAR, 1)), strict=True):
        yield (
            f"{labels[i]!r} and {labels[j]!r} are nearly identical (correlation "
            f"{correlation[i, j]:.3f}), so the data cannot tell their terms apart. Drop one."
        )


def _outliers(data: Data, model: Model, locate: Callable[[int], str]) -> Iterator[str]:
    for name, values in _columns(data, model):
        low, high = _bulk(values)
        distance = np.maximum(values - high, low - values)
        is_outcome = name == data.coding.outcome
        far = np.sum(distance > (1.5 if is_outcome else 4) * (high - low))
        if high > low and far:
            worst = int(distance.argmax())
            more = f" and as wild in {far - 1:,} more row{'s' * int(far > 2)}" * int(far > 1)
            wording = data.coding.family.wording
            harm = wording.wild_values if is_outcome else "stretch its curve's last piece"
            yield (
                f"{name!r} is {values[worst]:g} at {locate(worst)}{more}, while "
                f"{np.mean(distance <= 0):.0%} of its values lie between {low:g} and {high:g}. "
                f"Such values are used as they are, and can {harm}. Check them."
            )


def _bulk(values: np.ndarray) -> tuple[float, float]:
    """The majority's range if a gulf parts it from the rest, as from a code for missing values.

    Otherwise the central 90%, which skew and a mass at zero leave meaningful.
    """
    ordered = np.sort(values)
    gap = np.diff(ordered).argmax()
    most = max(np.split(ordered, [gap + 1]), key=len)
    if len(np.unique(most)) > 2 and ordered[gap + 1] - ordered[gap] > 4 * np.ptp(most):
        return most[0], most[-1]
    return np.quantile(values, 0.05, method="higher"), np.quantile(values, 0.95, method="lower")


def _size(data: Data, model: Model) -> Iterator[str]:
    layout = layout_of(model)
    binary = [layout.variables[index].binary for index in layout.term_variable]
    coefficients = layout.columns - sum(binary) * (layout.candidates + layout.degree - 1)
    if coefficients > len(data.x):
        yield (
            f"The model has up to {coefficients} coefficients for {len(data.x)} patients, so the "
            "prior shapes the answer. Use fewer variables or candidate knots."
        )


def _columns(data: Data, model: Model) -> list[tuple[str, np.ndarray]]:
    """Those whose sizes count."""
    outcome = [(data.coding.outcome, data.outcome)] * bool(data.coding.family.wording.wild_values)
    return [*outcome, *zip(model.biomarkers, data.x.T, strict=True)]
