"""The criteria of earlier looks, applied to a real trial's patients."""

from typing import Any

import numpy as np

from fkjax.data.record import Data
from fkjax.errors import InputError, within
from fkjax.model.basis import variable_values
from fkjax.model.formula import Formula
from fkjax.model.patients import pad_rows
from fkjax.model.spec import Model
from fkjax.model.words import EVERYONE
from fkjax.monitoring.look import Look
from fkjax.runtime.compiler import on_host
from fkjax.trial.efficacy.base import EfficacyTest
from fkjax.trial.efficacy.menu import formula_of, with_shuffled
from fkjax.trial.enrichment import Criterion, admits
from fkjax.trial.subgroups import Formulas

_CLEAR = 3.0  # standard errors


def admitted(criterion: Criterion, x: np.ndarray) -> np.ndarray:
    return np.asarray(on_host(admits)(criterion, pad_rows(x)))[: len(x)]


def formula_text(criterion: Criterion, test: EfficacyTest) -> str | None:
    """None for a subspace, which has no formula."""
    if criterion.everyone:
        return EVERYONE
    if criterion.stated:
        return criterion.stated.each[0].text
    return test.names[int(criterion.subgroup)] if criterion.benefit is None else None


def stated(text: str, model: Model, data: Data) -> Formulas:
    return Formulas((formula_of(text, data.coding.settle(model), data.coding.written),))


def is_as_advised(
    text: str, advised: Criterion, test: EfficacyTest, model: Model, data: Data
) -> bool:
    """Whether a formula has the patients of the advice, however it is written."""
    if (advice := formula_text(advised, test)) is None:
        return False
    x = with_shuffled(data.enrolled)
    given = Formula.of(text, model.biomarkers, data.coding.written)
    own = stated(advice, model, data).each[0]
    return np.array_equal(given.on_host(x), own.on_host(x))


def as_enrolled(
    text: str, previous: Look, test: EfficacyTest, model: Model, data: Data
) -> Criterion:
    """The criterion in force, with a formula for who was really enrolled in its place."""
    *earlier, recommended = previous.onward.criteria
    if not earlier:
        raise InputError(
            "the first cohort stands for the whole population. Drop enrolled= / --enrolled."
        )
    text, x = text.strip(), with_shuffled(data.enrolled)
    with within("enrolled= / --enrolled"):
        holds = Formula.of(text, model.biomarkers, data.coding.written).members(x)
    criterion = Criterion(recommended.enrolled, bool(holds.all()), stated=stated(text, model, data))
    share = np.average(admitted(criterion, previous.fit.data.enrolled), weights=previous.weights)
    if not share:
        raise InputError(f"no earlier patient meets {text!r}. Check the units of --enrolled.")
    stay = test.still_open(earlier[-1]) & ~np.any(test.members(x) & ~holds, axis=1)
    return test.narrowed(criterion._replace(prevalence=float(share)), stay)


def crowded_by(advised: Criterion, real: Criterion, previous: Look, new: np.ndarray) -> bool:
    """Whether too many new patients meet the advice for all to have entered by the `real` one."""
    old = previous.fit.data.enrolled
    weights, inside = previous.weights * admitted(real, old), admitted(advised, new)
    share = np.average(admitted(advised, old), weights=weights)
    size = weights.sum() ** 2 / (weights @ weights)
    pooled = (share * size + inside.sum()) / (size + len(new))
    error = np.sqrt(pooled * (1 - pooled) * (1 / size + 1 / max(len(new), 1)))
    return bool(len(new) and inside.mean() - share > _CLEAR * error + 1e-9)


def without_values_of(criterion: Criterion, x: np.ndarray) -> Criterion:
    """A subspace's splines end, and may bend, at patients' values. These patients' are blurred."""
    if criterion.benefit is None or not len(x):
        return criterion
    layout, basis, *_ = criterion.benefit
    x = np.pad(x, ((0, 0), (0, len(layout.biomarkers))))
    theirs = on_host(variable_values)(layout, x)
    span = np.maximum(basis.upper - basis.lower, 1e-300)
    step = 10 ** np.floor(np.log10(span)) / 50 * np.array([v.smooth for v in layout.variables])
    ends: Any = {}
    for name, end in (("lower", basis.lower), ("upper", basis.upper)):
        blurs = (step > 0) & np.any(theirs == end[:, None], axis=1)
        ends[name] = np.where(blurs, (np.floor(end / (step + ~blurs)) + 0.5) * step, end)
    shares = (theirs - basis.lower[:, None]) / span[:, None]
    bends = np.any(np.abs(basis.knots[..., None] - shares[:, None]) < 1e-9, axis=2)
    bends &= basis.knots < 1
    ends["knots"] = np.where(bends, (np.floor(basis.knots * 200) + 0.5) / 200, basis.knots)
    return criterion._replace(benefit=criterion.benefit._replace(basis=basis._replace(**ends)))
